"""The best answer of types 2 and 3, whose utility is strictly concave in each slot's power.

They need no anchor. In the window, e(h) = e_min(h) + share(h) x demand(ρ(h) + ν), where `share` is the part
of the slot inside the window and ν is the multiplier of type 2's energy bounds.
"""

import numpy as np

from feedermarket.agents.aggregators.kinds import covered, power_bounds
from feedermarket.agents.aggregators.slopes import add_coupled, packed
from feedermarket.agents.aggregators.utility import demand, demand_slope, marginal, satisfaction
from feedermarket.kernels import kernel
from feedermarket.messages.arrays import Floats, Ints, Records

NEAR_KW = 1e-7
"""Newton's method stops this near to an energy bound. A last, linear step closes the gap."""

NEWTON_LIMIT = 100
"""Far more steps than are needed: they approach the root from one side, and soon quadratically."""

PRICE, KAPPA, SHARE, LEAST, ROOM, USE, FULL, EMPTY = range(8)
"""The rows of `cells`, one appliance's window. USE, up to ROOM, is the power above e_min while the window
is open. It is at ROOM for ν up to FULL, and zero from EMPTY."""


@kernel
def _use_at(cells: Floats, count: int, saturation: float, shift: float) -> float:
    total = 0.0
    for cell in range(count):
        use = demand(cells[PRICE, cell] + shift, cells[KAPPA, cell], saturation, cells[ROOM, cell])
        cells[USE, cell] = use
        total += cells[SHARE, cell] * use
    return total


@kernel
def _meet_total(
    cells: Floats, count: int, saturation: float, target: float, too_much: bool, inside: Ints, own: Floats
) -> int:
    """Set USE so that its total is `target`. Returns how many cells are between their bounds, and lists
    them in `inside` with their slopes in `own`."""
    below, above = (0.0, np.inf) if too_much else (-np.inf, 0.0)
    for cell in range(count):
        cells[FULL, cell] = cells[KAPPA, cell] * marginal(cells[ROOM, cell], saturation) - cells[PRICE, cell]
        cells[EMPTY, cell] = cells[KAPPA, cell] - cells[PRICE, cell]
        for row in (FULL, EMPTY):
            corner = cells[row, cell]
            if below < corner < above:
                if _use_at(cells, count, saturation, corner) > target:
                    below = corner
                else:
                    above = corner

    free = 0
    for cell in range(count):
        if cells[FULL, cell] < above and cells[EMPTY, cell] > below:
            inside[free] = cell
            free += 1
        else:
            cells[USE, cell] = cells[ROOM, cell] if cells[FULL, cell] >= above else 0.0
            target -= cells[SHARE, cell] * cells[USE, cell]
    if free == 0:
        return 0

    # Between two corners the total is convex and falling, so Newton's steps from the left never overshoot.
    shift, step = below, 0.0
    for _ in range(NEWTON_LIMIT):
        excess, falling = -target, 0.0
        for place in range(free):
            cell = inside[place]
            use = demand(cells[PRICE, cell] + shift, cells[KAPPA, cell], saturation, cells[ROOM, cell])
            cells[USE, cell] = use
            own[place] = cells[SHARE, cell] * demand_slope(use, cells[KAPPA, cell], saturation)
            excess += cells[SHARE, cell] * use
            falling += own[place]
        step = excess / falling
        if excess < NEAR_KW:
            break
        shift += step
    for place in range(free):
        cell = inside[place]
        use = cells[USE, cell] - step * own[place] / cells[SHARE, cell]
        cells[USE, cell] = min(max(use, 0.0), cells[ROOM, cell])
    return free


@kernel
def _answer_type_2(
    cells: Floats, count: int, saturation: float, lowest: float, highest: float, inside: Ints, own: Floats
) -> tuple[int, bool]:
    """Set USE for a total power between two bounds. Returns as `_meet_total`, and whether one binds."""
    for cell in range(count):
        lowest, highest = lowest - cells[LEAST, cell], highest - cells[LEAST, cell]
    total = _use_at(cells, count, saturation, 0.0)
    if not lowest <= total <= highest:
        too_much = total > highest
        return _meet_total(
            cells, count, saturation, highest if too_much else lowest, too_much, inside, own
        ), True
    free = 0
    for cell in range(count):
        if 0 < cells[USE, cell] < cells[ROOM, cell]:
            inside[free] = cell
            own[free] = cells[SHARE, cell] * demand_slope(cells[USE, cell], cells[KAPPA, cell], saturation)
            free += 1
    return free, False


@kernel
def _answer_type_3(
    appliance: np.void,
    kind: np.void,
    age: int,
    count: int,
    nominal_kw: Floats,
    prices: Floats,
    plan_kw: Floats,
    falling: Floats,
) -> None:
    """Set the plan of the next `count` slots, and add their slopes to `falling`."""
    kappa, window_slots, saturation = appliance["kappa"], appliance["window_slots"], kind["saturation"]
    for cell in range(count):
        least, _, most = power_bounds(kind, nominal_kw[cell], window_slots, age + cell)
        share = covered(window_slots, age + cell)
        use = demand(prices[cell], kappa, saturation, np.inf)
        plan_kw[cell] = power = min(least + share * use, most)
        if least < power < most:
            falling[cell] += share * demand_slope(use, kappa, saturation)


@kernel
def answer_in_windows(
    appliances: Records,
    kinds: Records,
    nominal_kw: Floats,
    preference: Floats,
    used_kwh: Floats,
    live: Ints,
    spans: Ints,
    slot: int,
    hours: float,
    prices: Floats,
    priced_until: Ints,
    load_kw: Floats,
    steepest: Floats,
    slope: Floats,
    plans_kw: Floats,
) -> None:
    """Add the answers inside windows to `load_kw`, `steepest` and `slope`, which have a row for each member.

    A member's appliances are `live[spans[row, 0]:spans[row, 1]]`. Those that wake after `priced_until`
    make their nominal run. A `slope` with no columns is not wanted. `plans_kw` has a row for every
    appliance, and takes as many slots of its plan as it has columns.
    """
    horizon = prices.shape[1]
    cells, own, inside = np.empty((8, horizon)), np.empty(horizon), np.empty(horizon, np.int64)
    plan_kw, uncoupled = np.empty(horizon), np.empty(horizon)
    for row in range(len(spans)):
        member_slope = slope[row]
        uncoupled[:] = 0.0
        for place in range(spans[row, 0], spans[row, 1]):
            index = live[place]
            appliance = appliances[index]
            kind_row, window_slots = appliance["kind"], appliance["window_slots"]
            kind = kinds[kind_row]
            first = max(appliance["wake"], slot)
            count, start, age = appliance["end"] - first, first - slot, first - appliance["wake"]
            nominal, price, falling = nominal_kw[kind_row, first:], prices[row, start:], uncoupled[start:]

            if appliance["wake"] > priced_until[row]:
                for cell in range(count):
                    plan_kw[cell] = power_bounds(kind, nominal[cell], window_slots, age + cell)[1]
            elif kind["type"] == 3:
                _answer_type_3(appliance, kind, age, count, nominal, price, plan_kw, falling)
            else:
                for cell in range(count):
                    least, _, most = power_bounds(kind, nominal[cell], window_slots, age + cell)
                    share = covered(window_slots, age + cell)
                    cells[PRICE, cell], cells[SHARE, cell] = price[cell], share
                    cells[LEAST, cell], cells[ROOM, cell] = least, (most - least) / share
                    cells[KAPPA, cell] = appliance["kappa"] * preference[kind_row, first + cell]
                lowest = (appliance["least_kwh"] - used_kwh[index]) / hours
                highest = (kind["most_kwh"] - used_kwh[index]) / hours
                free, bound = _answer_type_2(cells, count, kind["saturation"], lowest, highest, inside, own)
                for cell in range(count):
                    plan_kw[cell] = cells[LEAST, cell] + cells[SHARE, cell] * cells[USE, cell]
                for cell in range(free):
                    inside[cell] += start
                    steepest[row, inside[cell]] += own[cell]
                if len(member_slope) > 0:
                    add_coupled(member_slope, horizon, inside, own, free, 0.0 if bound else np.inf)

            load = load_kw[row, start:]
            for cell in range(count):
                load[cell] += plan_kw[cell]
            for cell in range(min(count, plans_kw.shape[1] - start)):
                plans_kw[index, start + cell] = plan_kw[cell]
        _add_diagonal(uncoupled, steepest[row], member_slope)


@kernel
def answer_after_windows(
    appliances: Records,
    kinds: Records,
    spans: Ints,
    slot: int,
    prices: Floats,
    priced_until: Ints,
    load_kw: Floats,
    steepest: Floats,
    slope: Floats,
    plans_kw: Floats,
) -> None:
    """The same for the slots after windows, where `spans` index `appliances`, in order of falling κ'."""
    horizon = prices.shape[1]
    uncoupled = np.empty(horizon)
    for row in range(len(spans)):
        uncoupled[:] = 0.0
        cheapest = np.inf
        for ahead in range(horizon):
            cheapest = min(cheapest, prices[row, ahead])
        for index in range(spans[row, 0], spans[row, 1]):
            appliance = appliances[index]
            kappa = appliance["outside_kappa"]
            if kappa <= max(cheapest, 0.0):
                break
            if appliance["wake"] > priced_until[row]:
                continue
            kind = kinds[appliance["kind"]]
            for ahead in range(max(appliance["end"] - slot, 0), horizon):
                power = demand(prices[row, ahead], kappa, kind["saturation"], kind["rated_kw"])
                load_kw[row, ahead] += power
                if 0 < power < kind["rated_kw"]:
                    uncoupled[ahead] += demand_slope(power, kappa, kind["saturation"])
                if ahead < plans_kw.shape[1]:
                    plans_kw[index, ahead] = power
        _add_diagonal(uncoupled, steepest[row], slope[row])


@kernel
def _add_diagonal(diagonal: Floats, steepest: Floats, slope: Floats) -> None:
    horizon = len(diagonal)
    for ahead in range(horizon):
        steepest[ahead] += diagonal[ahead]
        if len(slope) > 0:
            slope[packed(ahead, ahead, horizon)] += diagonal[ahead]


@kernel
def add_utility_rates(
    appliances: Records,
    kinds: Records,
    nominal_kw: Floats,
    preference: Floats,
    slot: int,
    plans_kw: Floats,
    rates: Floats,
) -> None:
    """Add the utility of the plans to each member's element of `rates`, in price x kW."""
    for index in range(len(appliances)):
        appliance = appliances[index]
        kind_row, window_slots = appliance["kind"], appliance["window_slots"]
        kind = kinds[kind_row]
        for ahead in range(plans_kw.shape[1]):
            power, when = plans_kw[index, ahead], slot + ahead
            if power == 0:
                continue
            if when < appliance["end"]:
                age = when - appliance["wake"]
                least, _, _ = power_bounds(kind, nominal_kw[kind_row, when], window_slots, age)
                share = covered(window_slots, age)
                weight, use = share * appliance["kappa"] * preference[kind_row, when], (power - least) / share
            else:
                weight, use = appliance["outside_kappa"], power
            rates[appliance["member"]] += weight * satisfaction(use, kind["saturation"])
