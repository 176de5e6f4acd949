"""The kernels that find the appliances' best answers to prices, in closed form.

They work on the uses and cells of `appliances.py`. Prices are (members, steps), with a row for each member
that is asked, and a member's appliances run from `spans[row, 0]` up to `spans[row, 1]`. An appliance whose
`priced_from` is after its member's `priced_until` answers no price. `lengths` are the steps' lengths in
slots, `roots` are their square roots, and `hours` is the length of a slot.

The kernels add to each member's totals, which are named as in a `Response`. `falling` is a diagonal slope,
and `utility` is in price x kW. A `slope` or a `utility` with no columns is not computed.
"""

import numpy as np

from feedermarket.agents.aggregators.utility import (
    LOG,
    demand,
    demand_slope,
    marginal,
    meet_line,
    satisfaction,
)
from feedermarket.kernels import inner_kernel, kernel
from feedermarket.messages.arrays import Floats, Ints, Records

FAR_LEVEL = 100.0
"""A level beyond this many rated powers has lost digits, and is found again from a nearer reference price."""

_SHIFTABLE_WORK = np.dtype(
    [(name, "f8") for name in ("price", "anchor", "least", "most", "length", "starts", "fills")]
)
"""Work space for a type 1 cell, which leaves e_min at the level `starts` and reaches e_max at `fills`."""

TIE = 1e-9
"""Prices that differ by less than this share of their size are equal but for the rounding of a mean."""

NEAR_KW = 1e-7
"""Newton's method stops this near to an energy bound, and a last linear step closes the gap."""

NEWTON_LIMIT = 100
"""A cap on Newton's steps, far above need: they approach the root from one side, and soon quadratically."""

_ELASTIC_WORK = np.dtype(
    [(name, "f8") for name in ("price", "kappa", "open", "room", "use", "full", "empty")]
)
"""Work space for a type 2 or 3 cell. `use` is its power above e_min in the `open` slots of its step. It
equals `room` for a multiplier ν up to `full`, and is zero from `empty` on."""


@kernel
def _packed(row: int, column: int, step_count: int) -> int:
    """Return the place of an element with row <= column in a packed upper triangle."""
    return row * step_count - row * (row + 1) // 2 + column


@inner_kernel
def _add_coupled(
    slope: Floats, step_count: int, steps: Ints, own: Floats, roots: Floats, count: int, slack: float
) -> None:
    """Add the slope of an appliance whose steps share one multiplier: diag(d) - v vᵀ / (Σ w d + slack).

    d is the first `count` elements of `own`, which belong to the ascending `steps`. w is the steps' lengths,
    and v = d √w. `slack` is how far the total energy yields to the multiplier, and is zero at a bound.
    """
    total = slack
    for cell in range(count):
        total += own[cell] * roots[steps[cell]] * roots[steps[cell]]
    for first in range(count):
        root = roots[steps[first]]
        share = own[first] * root * root / total
        row = _packed(steps[first], 0, step_count)
        slope[row + steps[first]] += own[first] * (1 - share)
        for second in range(first + 1, count):
            slope[row + steps[second]] -= share / root * own[second] * roots[steps[second]]


@inner_kernel
def _power(work: Records, cell: int, level: float) -> float:
    rising = min(work[cell]["least"] + max(level - work[cell]["starts"], 0.0), work[cell]["most"])
    return work[cell]["most"] if level >= work[cell]["fills"] else rising


@inner_kernel
def _find_level(
    work: Records, use: np.void, guess: int, reference: float, reach: float, hours: float, inside: Ints
) -> tuple[float, int, float]:
    """Return the best level, the number of cells between their bounds (listed in `inside`), and the slack."""
    count, kappa, saturation, span_kwh = use["steps"], use["kappa"], use["saturation"], use["span_kwh"]
    for cell in range(count):
        offset = reach * (work[cell]["price"] - reference)
        work[cell]["starts"] = offset + (work[cell]["least"] - work[cell]["anchor"])
        work[cell]["fills"] = offset + (work[cell]["most"] - work[cell]["anchor"])

    full_price = kappa * marginal(span_kwh, saturation)  # Below this price, E_max is wanted.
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
    """Write the best plan of each type 1 appliance, whose utility depends on its total energy alone.

    With the reach τ = rated power / proximal weight, the plan is x(h) = clip(anchor(h) + τ (μ - ρ(h))), where
    ρ(h) includes the cost of delay. μ is the marginal value at which the plan's energy is the energy wanted.
    The energy is piecewise linear in μ, so a search over its corners finds a piece with a closed form.

    τ may be 1e7 kW for each unit of price, and μ then has too few digits. So the unknown is the *level* τ (μ
    - reference), in kW, for a reference price close to μ.
    """
    step_count = prices.shape[1]
    work, own, inside = (
        np.empty(step_count, _SHIFTABLE_WORK),
        np.empty(step_count),
        np.empty(step_count, np.int64),
    )
    for row in range(len(spans)):
        member_slope = slope[row]
        for index in range(spans[row, 0], spans[row, 1]):
            use = uses[index]
            # max(..., 0) tells the compiler that an index is not negative, which spares it a test.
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
                _add_coupled(member_slope, step_count, inside, own, roots, free, slack)


@kernel
def fill_cheapest_first(
    uses: Records,
    cells: Records,
    plan_kw: Floats,
    lengths: Floats,
    hours: float,
    tariffs: Floats,
    priced_until: Ints,
) -> None:
    """Write the best plan of every member's type 1 appliances at a tariff, with no anchor.

    This is a continuous knapsack. Steps fill in order of price, for as long as the energy is wanted at that
    price. Among steps that tie, the earliest fills first.
    """
    prices = np.empty(len(lengths))
    for index in range(len(uses)):
        use = uses[index]
        if use["priced_from"] > priced_until[use["member"]]:
            continue
        count, start, stored = use["steps"], use["step"], use["cell"]
        surplus_kwh = use["surplus_kwh"]
        for cell in range(count):
            prices[cell] = tariffs[use["member"], start + cell] + cells[stored + cell]["delay"]
            plan_kw[stored + cell] = cells[stored + cell]["least_kw"]
            surplus_kwh += hours * lengths[start + cell] * plan_kw[stored + cell]
        if use["cells"] > count:
            plan_kw[stored + count] = use["tail_kw"]

        for _ in range(count):
            cheapest, cell = prices[:count].min(), 0
            while prices[cell] > cheapest + TIE * max(abs(cheapest), 1.0):
                cell += 1
            wanted_kwh = demand(cheapest, use["kappa"], use["saturation"], use["span_kwh"]) - surplus_kwh
            bounds, step_hours = cells[stored + cell], hours * lengths[start + cell]
            room_kwh = step_hours * (bounds["most_kw"] - bounds["least_kw"])
            if wanted_kwh < room_kwh:
                plan_kw[stored + cell] += max(wanted_kwh, 0.0) / step_hours
                break
            plan_kw[stored + cell], prices[cell] = bounds["most_kw"], np.inf
            surplus_kwh += room_kwh


@inner_kernel
def _use_at(work: Records, count: int, saturation: float, shift: float) -> float:
    """Set each cell's `use` for the multiplier `shift`, and return the total in kW x slots."""
    total = 0.0
    for cell in range(count):
        use = demand(work[cell]["price"] + shift, work[cell]["kappa"], saturation, work[cell]["room"])
        work[cell]["use"] = use
        total += work[cell]["open"] * use
    return total


@inner_kernel
def _bracket(
    work: Records, count: int, saturation: float, target: float, too_much: bool, hint: float
) -> tuple[float, float]:
    """Return the neighbouring corners of ν between which the total use passes `target`.

    The total never rises with ν, even by rounding. So the order of the search changes only its length, and it
    can begin with the corners around `hint`.
    """
    below, above = (0.0, np.inf) if too_much else (-np.inf, 0.0)
    left, right = -np.inf, np.inf
    for cell in range(count):
        work[cell]["full"] = (
            work[cell]["kappa"] * marginal(work[cell]["room"], saturation) - work[cell]["price"]
        )
        work[cell]["empty"] = work[cell]["kappa"] - work[cell]["price"]
        for corner in (work[cell]["full"], work[cell]["empty"]):
            left = max(left, corner if corner <= hint else -np.inf)
            right = min(right, corner if corner > hint else np.inf)
    for turn in range(-1, count):
        for corner in (left, right) if turn < 0 else (work[turn]["full"], work[turn]["empty"]):
            if below < corner < above:
                if _use_at(work, count, saturation, corner) > target:
                    below = corner
                else:
                    above = corner
        if below == left and above == right:
            break
    return below, above


@inner_kernel
def _meet_total(
    work: Records,
    count: int,
    saturation: float,
    target: float,
    below: float,
    above: float,
    inside: Ints,
    own: Floats,
) -> tuple[int, float]:
    """Set the cells' `use` to total `target`. Return how many are between their bounds, and a hint at ν.

    Those cells are listed in `inside`, and the slopes of their `use` in `own`.
    """
    free, free_slots = 0, 0.0
    for cell in range(count):
        if work[cell]["full"] < above and work[cell]["empty"] > below:
            inside[free] = cell
            free, free_slots = free + 1, free_slots + work[cell]["open"]
        else:
            work[cell]["use"] = work[cell]["room"] if work[cell]["full"] >= above else 0.0
            target -= work[cell]["open"] * work[cell]["use"]
    if free == 0:
        return 0, below
    if free == 1:
        only = work[inside[0]]
        only["use"] = min(max(target / free_slots, 0.0), only["room"])
        own[0] = demand_slope(only["use"], only["kappa"], saturation)
        return 1, (below + above) / 2

    # Between two corners the total is convex and falling, so Newton's steps from the left never overshoot.
    # Under the logarithm they are taken on 1 / Σ (1 + use), which is nearly straight and just as safe.
    shift, step = below, 0.0
    for _ in range(NEWTON_LIMIT):
        excess, falling = -target, 0.0
        for place in range(free):
            cell = inside[place]
            use = demand(work[cell]["price"] + shift, work[cell]["kappa"], saturation, work[cell]["room"])
            work[cell]["use"] = use
            own[place] = demand_slope(use, work[cell]["kappa"], saturation)
            excess += work[cell]["open"] * use
            falling += work[cell]["open"] * own[place]
        step = excess / falling
        if excess < NEAR_KW:
            break
        shift += step * (1 + excess / (free_slots + max(target, 0.0))) if saturation == LOG else step
    for place in range(free):
        cell = inside[place]
        work[cell]["use"] = min(max(work[cell]["use"] - step * own[place], 0.0), work[cell]["room"])
    return free, shift


@kernel
def answer_in_windows(
    uses: Records,
    cells: Records,
    spans: Ints,
    plan_kw: Floats,
    lengths: Floats,
    roots: Floats,
    hours: float,
    prices: Floats,
    priced_until: Ints,
    load_kw: Floats,
    steepest: Floats,
    slope: Floats,
) -> None:
    """Write the best plan of each type 2 or 3 appliance inside its own window.

    The utility is strictly concave in each step's power, so no anchor is needed. The plan is e(h) = e_min(h)
    + share(h) demand(ρ(h) + ν). Here `share` is the part of the step inside the appliance's window, and ν is
    the multiplier of type 2's energy bounds.
    """
    step_count = prices.shape[1]
    work, own, inside = (
        np.empty(step_count, _ELASTIC_WORK),
        np.empty(step_count),
        np.empty(step_count, np.int64),
    )
    for row in range(len(spans)):
        member_slope = slope[row]
        for index in range(spans[row, 0], spans[row, 1]):
            use = uses[index]
            # max(..., 0) tells the compiler that an index is not negative, which spares it a test.
            count, start, stored, saturation = (
                use["steps"],
                max(use["step"], 0),
                max(use["cell"], 0),
                use["saturation"],
            )
            if use["priced_from"] > priced_until[row]:
                for cell in range(count):
                    load_kw[row, start + cell] += plan_kw[stored + cell]
                continue

            lowest = -use["surplus_kwh"] / hours
            for cell in range(count):
                bounds, length = cells[stored + cell], lengths[start + cell]
                work[cell]["price"], work[cell]["kappa"] = prices[row, start + cell], bounds["kappa"]
                work[cell]["open"] = length * bounds["share"]
                work[cell]["room"] = (bounds["most_kw"] - bounds["least_kw"]) / bounds["share"]
                lowest -= length * bounds["least_kw"]
            total = _use_at(work, count, saturation, 0.0)
            target = min(max(total, lowest), lowest + use["span_kwh"] / hours)
            free = 0
            if target != total:
                below, above = _bracket(work, count, saturation, target, total > target, use["hint"])
                free, use["hint"] = _meet_total(work, count, saturation, target, below, above, inside, own)
            else:
                for cell in range(count):
                    if 0 < work[cell]["use"] < work[cell]["room"]:
                        inside[free] = cell
                        own[free] = demand_slope(work[cell]["use"], work[cell]["kappa"], saturation)
                        free += 1

            for cell in range(count):
                bounds = cells[stored + cell]
                plan_kw[stored + cell] = power = bounds["least_kw"] + bounds["share"] * work[cell]["use"]
                load_kw[row, start + cell] += power
            if use["cells"] > count:
                plan_kw[stored + count] = use["tail_kw"]
            for place in range(free):
                own[place] *= cells[stored + inside[place]]["share"]
                inside[place] = step = start + inside[place]
                steepest[row, step] += own[place]
                if len(member_slope) > 0 and target == total:
                    member_slope[_packed(step, step, step_count)] += own[place]
            if len(member_slope) > 0 and target != total and free > 1:
                _add_coupled(member_slope, step_count, inside, own, roots, free, 0.0)


@kernel
def answer_after_windows(
    appliances: Records,
    kinds: Records,
    spans: Ints,
    edges: Ints,
    prices: Floats,
    priced_until: Ints,
    load_kw: Floats,
    falling: Floats,
    utility: Floats,
) -> None:
    """Add the use of types 2 and 3 after their windows, which follows from each step's price alone.

    A member's `appliances` are in order of falling κ'. No plan is kept for this use.
    """
    for row in range(len(spans)):
        cheapest = np.inf
        for step in range(prices.shape[1]):
            cheapest = min(cheapest, prices[row, step])
        for index in range(spans[row, 0], spans[row, 1]):
            appliance = appliances[index]
            kappa, kind = appliance["outside_kappa"], kinds[appliance["kind"]]
            if kappa <= max(cheapest, 0.0):
                break
            if appliance["priced_from"] > priced_until[row]:
                continue
            for step in range(prices.shape[1]):
                slots = min(edges[step + 1], appliance["until"]) - max(edges[step], appliance["end"])
                if slots > 0 and prices[row, step] < kappa:
                    share = slots / (edges[step + 1] - edges[step])
                    power = demand(prices[row, step], kappa, kind["saturation"], kind["rated_kw"])
                    load_kw[row, step] += share * power
                    if 0 < power < kind["rated_kw"]:
                        falling[row, step] += share * demand_slope(power, kappa, kind["saturation"])
                    if utility.shape[1] > 0:
                        utility[row, step] += share * kappa * satisfaction(power, kind["saturation"])


@kernel
def answer_steady(
    stocks: Records,
    kappas: Floats,
    kinds: Records,
    spans: Ints,
    nominal_kw: Floats,
    prices: Floats,
    priced_until: Ints,
    load_kw: Floats,
    falling: Floats,
    utility: Floats,
) -> None:
    """Add the use of type 3 appliances that are always on, which follows from each step's price alone.

    A stock's `kappas` rise, so once one appliance is at e_max, all the later ones are too.
    """
    for row in range(len(spans)):
        for index in range(spans[row, 0], spans[row, 1]):
            stock = stocks[index]
            kind, first, stop = kinds[stock["kind"]], stock["first"], stock["stop"]
            saturation = kind["saturation"]
            for step in range(prices.shape[1]):
                power_kw, price = nominal_kw[stock["kind"], step], prices[row, step]
                least_kw = kind["least_share"] * power_kw
                room_kw = kind["most_share"] * power_kw - least_kw
                place, partial_kappa, used_kw, slope, worth = first, 0.0, 0.0, 0.0, 0.0
                if priced_until[row] < 0:
                    room_kw = power_kw - least_kw
                else:
                    at_most = marginal(room_kw, saturation)
                    while place < stop and kappas[place] * at_most < price:
                        kappa = kappas[place]
                        place, partial_kappa = place + 1, partial_kappa + kappa
                        if kappa > price:
                            use = demand(price, kappa, saturation, room_kw)
                            used_kw += use
                            slope += demand_slope(use, kappa, saturation)
                            if utility.shape[1] > 0:
                                worth += kappa * satisfaction(use, saturation)
                falling[row, step] += slope
                load_kw[row, step] += (stop - first) * least_kw + used_kw + (stop - place) * room_kw
                load_kw[row, step] += stock["others"] * power_kw
                if utility.shape[1] > 0:
                    worth += stock["others_kappa"] * satisfaction(power_kw - least_kw, saturation)
                    full_worth = (stock["kappa"] - partial_kappa) * satisfaction(room_kw, saturation)
                    utility[row, step] += worth + full_worth
