"""The best answer of type 1 appliances, whose utility depends on their total energy alone.

With reach τ = rated power / stiffness, the plan is x(h) = clip(anchor(h) + τ (μ - ρ(h))), for the one
marginal value μ at which the plan's energy is the energy wanted at μ. The energy is piecewise linear in μ,
so a search over its corners finds the piece, and the piece has a closed form. ρ(h) includes the
cost of delay.

τ may be 1e7 kW per unit of price, where μ itself has too few digits. So the unknown is the *level*
τ (μ - reference), in kW, for a reference price close to μ.
"""

import numpy as np

from feedermarket.agents.aggregators.slopes import add_coupled
from feedermarket.agents.aggregators.utility import demand, demand_slope, marginal, meet_line
from feedermarket.kernels import inner_kernel, kernel
from feedermarket.messages.arrays import Floats, Ints, Records

FAR_LEVEL = 100.0
"""A level of more rated powers than this has lost digits, and is found again from a nearer reference."""

WORK = np.dtype([(name, "f8") for name in ("price", "anchor", "least", "most", "length", "starts", "fills")])
"""One appliance's cells. The last two are the levels at which it leaves e_min and reaches e_max."""


@inner_kernel
def _power(work: Records, cell: int, level: float) -> float:
    rising = min(work[cell]["least"] + max(level - work[cell]["starts"], 0.0), work[cell]["most"])
    return work[cell]["most"] if level >= work[cell]["fills"] else rising


@inner_kernel
def _find_level(
    work: Records, use: np.void, guess: int, reference: float, reach: float, hours: float, inside: Ints
) -> tuple[float, int, float]:
    """The level, how many cells it leaves between their bounds (listed in `inside`), and the slack."""
    count, kappa, saturation, span_kwh = use["steps"], use["kappa"], use["saturation"], use["span_kwh"]
    for cell in range(count):
        offset = reach * (work[cell]["price"] - reference)
        work[cell]["starts"] = offset + (work[cell]["least"] - work[cell]["anchor"])
        work[cell]["fills"] = offset + (work[cell]["most"] - work[cell]["anchor"])

    full_price = kappa * marginal(span_kwh, saturation)  # Below it E_max is wanted, as it mostly is.
    below, above, below_kwh = -np.inf, np.inf, 0.0
    for turn in range(-1, count):
        tried = work[guess if turn < 0 else turn]
        for corner in (tried["starts"], tried["fills"]):
            if below < corner < above:
                total = 0.0
                for cell in range(count):
                    total += work[cell]["length"] * _power(work, cell, corner)
                planned_kwh = use["surplus_kwh"] + hours * total
                price = reference + corner / reach
                if planned_kwh < (
                    span_kwh if price < full_price else demand(price, kappa, saturation, span_kwh)
                ):
                    below, below_kwh = corner, planned_kwh
                else:
                    above = corner

    free, free_hours = 0, 0.0
    for cell in range(count):
        if work[cell]["starts"] < above and work[cell]["fills"] > below:
            inside[free] = cell
            free, free_hours = free + 1, free_hours + hours * work[cell]["length"]
    if free == 0:
        return below, 0, 0.0
    best_kwh = span_kwh
    if reference + above / reach >= full_price:
        best_kwh = meet_line(
            reference + below / reach, below_kwh, 1 / (free_hours * reach), kappa, saturation
        )
    slack = demand_slope(best_kwh, kappa, saturation) / hours if 0 < best_kwh < span_kwh else 0.0
    level = below + (min(max(best_kwh, 0.0), span_kwh) - below_kwh) / free_hours
    return min(max(level, below), above), free, slack


@kernel
def answer_shiftable(
    uses: Records,
    cells: Records,
    spans: Ints,
    anchor_kw: Floats,
    plan_kw: Floats,
    lengths: Floats,
    roots: Floats,
    hours: float,
    prices: Floats,
    priced_until: Ints,
    proximal_weight: Floats,
    load_kw: Floats,
    dual_residual: Floats,
    steepest: Floats,
    slope: Floats,
    drift: Floats,
) -> None:
    """Write each appliance's plan, and add it to the last five arrays, which have a row for each member.

    A member's appliances are `uses[spans[row, 0]:spans[row, 1]]`. Those priced from after `priced_until`
    keep their plan. `lengths` are the steps', in slots of `hours`. A `slope` with no columns is not wanted.
    """
    horizon = prices.shape[1]
    work, own, inside = np.empty(horizon, WORK), np.empty(horizon), np.empty(horizon, np.int64)
    for row in range(len(spans)):
        member_slope = slope[row]
        for index in range(spans[row, 0], spans[row, 1]):
            use = uses[index]
            # Once the compiler knows that these are not negative, it indexes without testing for that.
            count, start, stored = use["steps"], max(use["step"], 0), max(use["cell"], 0)
            if use["priced_from"] > priced_until[row]:
                for cell in range(count):
                    load_kw[row, start + cell] += plan_kw[stored + cell]
                continue

            # The price of the dearest step that the anchor uses is likely to be near μ.
            guess, dearest = 0, -np.inf
            for cell in range(count):
                bounds = cells[stored + cell]
                price = prices[row, start + cell] + bounds["delay"]
                work[cell]["least"], work[cell]["most"] = bounds["least_kw"], bounds["most_kw"]
                work[cell]["price"], work[cell]["anchor"] = price, anchor_kw[stored + cell]
                work[cell]["length"] = lengths[start + cell]
                if (anchor_kw[stored + cell] > bounds["least_kw"]) & (price > dearest):
                    guess, dearest = cell, price

            reach, reference = use["rated_kw"] / proximal_weight[row], work[guess]["price"]
            for _ in range(2):
                level, free, slack = _find_level(work, use, guess, reference, reach, hours, inside)
                if free == 0 or abs(level) <= FAR_LEVEL * use["rated_kw"]:
                    break
                guess, reference = inside[0], reference + level / reach

            moved_kw = 0.0
            for cell in range(count):
                power = _power(work, cell, level)
                plan_kw[stored + cell] = power
                load_kw[row, start + cell] += power
                steepest[row, start + cell] += reach
                moved_kw = max(moved_kw, abs(power - work[cell]["anchor"]))
            if use["cells"] > count:
                plan_kw[stored + count] = use["tail_kw"]
            dual_residual[row] = max(dual_residual[row], moved_kw / reach)
            # One free step at an energy bound can move neither with the price nor with the anchor.
            if len(member_slope) > 0 and free > (slack == 0):
                moved, free_slots = 0.0, slack / reach
                for cell in range(free):
                    own[cell] = plan_kw[stored + inside[cell]] - work[inside[cell]]["anchor"]
                    moved += work[inside[cell]]["length"] * own[cell]
                    free_slots += work[inside[cell]]["length"]
                for cell in range(free):
                    drift[row, start + inside[cell]] -= own[cell] - moved / free_slots
                    inside[cell] += start
                    own[cell] = reach
                add_coupled(member_slope, horizon, inside, own, roots, free, slack)
