"""The best answer of type 1 appliances, whose utility depends on their total energy alone.

With reach τ = rated power / stiffness, the plan is x(h) = clip(anchor(h) + τ (μ - ρ(h))), for the one
marginal value μ at which the plan's energy is the energy wanted at μ. The energy is piecewise linear in μ,
so a search over its corners finds the piece, and the piece has a closed form.

τ may be 1e7 kW per unit of price, where μ itself has too few digits. So the unknown is the *level*
τ (μ - reference), in kW, for a reference price close to μ.
"""

import numpy as np

from feedermarket.agents.aggregators.kinds import power_bounds
from feedermarket.agents.aggregators.slopes import add_coupled
from feedermarket.agents.aggregators.utility import demand, demand_slope, meet_line
from feedermarket.kernels import kernel
from feedermarket.messages.arrays import Floats, Ints, Records

FAR_LEVEL = 100.0
"""A level of more rated powers than this has lost digits, and is found again from a nearer reference."""

PRICE, ANCHOR, LEAST, MOST, STARTS, FILLS = range(6)
"""The rows of `cells`, one appliance's window. The last two are the levels at which it leaves e_min and
reaches e_max."""


@kernel
def _power(cells: Floats, cell: int, level: float) -> float:
    rising = cells[LEAST, cell] + max(level - cells[STARTS, cell], 0.0)
    return cells[MOST, cell] if level >= cells[FILLS, cell] else min(rising, cells[MOST, cell])


@kernel
def _total(cells: Floats, count: int, level: float) -> float:
    total = 0.0
    for cell in range(count):
        total += _power(cells, cell, level)
    return total


@kernel
def _marginal_cell(cells: Floats, count: int) -> int:
    """The dearest slot that the anchor uses, whose price is likely to be near μ."""
    dearest, price = 0, -np.inf
    for cell in range(count):
        if cells[ANCHOR, cell] > cells[LEAST, cell] and cells[PRICE, cell] > price:
            dearest, price = cell, cells[PRICE, cell]
    return dearest


@kernel
def _find_level(
    cells: Floats,
    count: int,
    guess: int,
    reference: float,
    reach: float,
    hours: float,
    utility: tuple[float, float, float, float],
    inside: Ints,
) -> tuple[float, int, float]:
    """The level, how many cells it leaves between their bounds (listed in `inside`), and the slack.

    `utility` is κ, the saturation, the energy used so far less E_min, and E_max less E_min.
    """
    kappa, saturation, surplus_kwh, span_kwh = utility
    for cell in range(count):
        offset = reach * (cells[PRICE, cell] - reference)
        cells[STARTS, cell] = offset + (cells[LEAST, cell] - cells[ANCHOR, cell])
        cells[FILLS, cell] = offset + (cells[MOST, cell] - cells[ANCHOR, cell])

    below, above, below_kwh = -np.inf, np.inf, 0.0
    for turn in range(-1, count):
        for row in (STARTS, FILLS):
            corner = cells[row, guess if turn < 0 else turn]
            if below < corner < above:
                planned_kwh = surplus_kwh + hours * _total(cells, count, corner)
                if planned_kwh < demand(reference + corner / reach, kappa, saturation, span_kwh):
                    below, below_kwh = corner, planned_kwh
                else:
                    above = corner

    free = 0
    for cell in range(count):
        if cells[STARTS, cell] < above and cells[FILLS, cell] > below:
            inside[free] = cell
            free += 1
    if free == 0:
        return below, 0, 0.0
    best_kwh = meet_line(reference + below / reach, below_kwh, 1 / (free * hours * reach), kappa, saturation)
    slack = demand_slope(best_kwh, kappa, saturation) / hours if 0 < best_kwh < span_kwh else 0.0
    level = below + (min(max(best_kwh, 0.0), span_kwh) - below_kwh) / (free * hours)
    return min(max(level, below), above), free, slack


@kernel
def answer_shiftable(
    appliances: Records,
    kinds: Records,
    nominal_kw: Floats,
    used_kwh: Floats,
    origin: Ints,
    anchor_kw: Floats,
    plan_kw: Floats,
    live: Ints,
    spans: Ints,
    slot: int,
    hours: float,
    prices: Floats,
    stiffness: Floats,
    load_kw: Floats,
    distance: Floats,
    steepest: Floats,
    slope: Floats,
    drift: Floats,
) -> None:
    """Write each appliance's plan, and add it to the last five arrays, which have a row for each member.

    A member's appliances are `live[spans[row, 0]:spans[row, 1]]`. An appliance's plan and anchor for
    slot h are at `origin + h`. A `slope` with no columns is not wanted.
    """
    horizon = prices.shape[1]
    cells, own, inside = np.empty((6, horizon)), np.empty(horizon), np.empty(horizon, np.int64)
    for row in range(len(spans)):
        member_slope = slope[row]
        for place in range(spans[row, 0], spans[row, 1]):
            index = live[place]
            appliance = appliances[index]
            kind = kinds[appliance["kind"]]
            first = max(appliance["wake"], slot)
            count, start, stored = appliance["end"] - first, first - slot, origin[index] + first
            for cell in range(count):
                nominal, age = nominal_kw[appliance["kind"], first + cell], first + cell - appliance["wake"]
                least, _, most = power_bounds(kind, nominal, appliance["window_slots"], age)
                cells[LEAST, cell], cells[MOST, cell] = least, most
                cells[PRICE, cell], cells[ANCHOR, cell] = prices[row, start + cell], anchor_kw[stored + cell]

            reach = kind["rated_kw"] / stiffness[row]
            floor_kwh = appliance["least_kwh"]
            span_kwh = kind["most_kwh"] - floor_kwh
            utility = (appliance["kappa"], kind["saturation"], used_kwh[index] - floor_kwh, span_kwh)
            guess = _marginal_cell(cells, count)
            reference = cells[PRICE, guess]
            level, free, slack = _find_level(cells, count, guess, reference, reach, hours, utility, inside)
            if free > 0 and abs(level) > FAR_LEVEL * kind["rated_kw"]:
                guess, reference = inside[0], reference + level / reach
                level, free, slack = _find_level(
                    cells, count, guess, reference, reach, hours, utility, inside
                )

            moved_kw = 0.0
            for cell in range(count):
                power = _power(cells, cell, level)
                plan_kw[stored + cell] = power
                load_kw[row, start + cell] += power
                steepest[row, start + cell] += reach
                moved_kw = max(moved_kw, abs(power - cells[ANCHOR, cell]))
            distance[row] = max(distance[row], moved_kw / reach)
            if len(member_slope) > 0 and free > 0:
                shared_kw = 0.0
                for cell in range(free):
                    own[cell] = plan_kw[stored + inside[cell]] - cells[ANCHOR, inside[cell]]
                    shared_kw += own[cell] / (free + slack / reach)
                for cell in range(free):
                    drift[row, start + inside[cell]] -= own[cell] - shared_kw
                    inside[cell] += start
                    own[cell] = reach
                add_coupled(member_slope, horizon, inside, own, free, slack)
