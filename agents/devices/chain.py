"""The exact answer to prices of a *chain*: a device with one state, such as a charge or a temperature.

With controls x_j, the state s after each step of L slots, the price ρ, and k = proximal weight / rated power,
the problem is

    minimise  Σ_t  L_t [ Σ_j (cost_j - sign_j ρ_t) x_jt + k/2 (x_jt - anchor_jt)²  +  w/2 (s_t - target)² ]
    where     s_t = retention_t s_(t-1) + stretch_t Σ_j gain_j x_jt + inflow_t,   x and s between bounds.

The costate μ is the value of one more unit of state. Each control is a *ramp*, which is a clipped linear
function of μ. So the best state to arrive at is a rising polyline in μ, level beyond its ends. A forward pass
builds that polyline for each step, and a backward pass from μ = 0 reads off the optimum.

A device with two controls is a battery, whose charging c and discharging d share its rating: c + d ≤ P. As μ
rises, d may give way to c along that edge before either moves alone. This *swap* is a third ramp.

If a bound on the state is out of reach, the polyline shrinks to its nearest point, and so the bound yields.
"""

from typing import NamedTuple

import numpy as np

from feedermarket.kernels import inlined_kernel, kernel
from feedermarket.messages.arrays import Bools, Floats, Ints

LEAST_WEIGHT = 1e-9
"""The least proximal weight, as a share of the largest price or of 1 per MWh. Below it, rounding errors would
decide the controls."""

SCRATCH_ROWS = 7
"""The number of rows in the work space of `take_back`."""


LEAVES, REACHES, LEAST, MOST = range(4)
"""The fields of a ramp: the costates at which it leaves its least kW and reaches its most, and those kW."""

CHARGE, DISCHARGE, SWAP = range(3)
"""A battery's ramps. The power of the swap is subtracted from charging and added to discharging."""


class Chains(NamedTuple):
    """The data of some chains over one window, with a row for each device. Costs are in price x kW.

    `sign`, `gain`, `cost`, `least_kw` and `most_kw` are (devices, controls). `retention`, `stretch`,
    `inflow`, `lowest` and `highest` are (devices, steps). The module's docstring has the problem that they
    state.
    """

    owner: Ints
    """The row of prices that each device hears, and of the totals that it adds to."""
    rated_kw: Floats
    sign: Floats
    """A control has +1 if it injects power, and -1 if it draws power.

    An inverter's reactive power has 0, comes last, and has the inverter's rating as its `most_kw`. Only
    `inverter_chain.py` solves such a chain.
    """
    gain: Floats
    """The state that one kW of a control adds in one slot."""
    cost: Floats
    least_kw: Floats
    most_kw: Floats
    weight: Floats
    """The weight w of the squared gap between the state and `target`."""
    target: Floats
    state: Floats
    """The state at the start of the window."""
    retention: Floats
    """The share of the state that is left after a step."""
    stretch: Floats
    """A step's gain as a multiple of one slot's: its length in slots, less what leaks before it ends."""
    inflow: Floats
    lowest: Floats
    highest: Floats

    def take(self, devices: Ints | Bools) -> "Chains":
        return Chains._make(column[devices] for column in self)

    @property
    def reactive(self) -> Bools:
        return self.sign == 0


@kernel
def answer_chains(
    chains: Chains,
    lengths: Floats,
    price: Floats,
    proximal_weight: Floats,
    anchor: Floats,
    heard: Ints,
    wants_slope: bool,
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Return the best plans of the devices in `heard`, and each owner's kW, dual residual, slope and drift.

    `anchor` is (devices, controls, steps), and the plans have the shape of `anchor[heard]`. The slope is
    scaled and packed as in a `Response`.
    """
    owners, steps = price.shape
    controls = anchor.shape[1]
    plans = np.empty((len(heard), controls, steps))
    power_kw, drift, dual_residual = np.zeros((owners, steps)), np.zeros((owners, steps)), np.zeros(owners)
    slope = np.zeros((owners, steps * (steps + 1) // 2 if wants_slope else 0))
    count = SWAP + 1 if controls == 2 else controls
    ramps, moves = np.empty((steps, count, 4)), np.empty((count, steps))
    # Each step adds two corners for each ramp.
    corners = np.empty((steps, 2, 2 * count * steps + 1))
    span, clamp = np.empty((steps, 2), np.int64), np.empty((steps, 2))
    pinned, scratch = np.empty(steps, np.bool_), np.empty((SCRATCH_ROWS, steps))
    for row, device in enumerate(heard):
        owner, plan = chains.owner[device], plans[row]
        pull = usable_weight(proximal_weight[owner], price[owner]) / chains.rated_kw[device]
        _place_ramps(chains, device, lengths, price[owner], pull, anchor[device], ramps)
        _forward(chains, device, lengths, ramps, corners, span, clamp)
        _backward(chains, device, lengths, ramps, corners, span, clamp, moves, pinned)
        for step in range(steps):
            swapped_kw = moves[SWAP, step] if count > SWAP else 0.0
            for control in range(controls):
                plan[control, step] = moves[control, step] + chains.sign[device, control] * swapped_kw
                power_kw[owner, step] += chains.sign[device, control] * plan[control, step]
                moved_kw = abs(plan[control, step] - anchor[device, control, step])
                dual_residual[owner] = max(dual_residual[owner], pull * moved_kw)
        if wants_slope:
            _add_slope(
                chains,
                device,
                lengths,
                ramps,
                moves,
                plan - anchor[device],
                pinned,
                pull,
                scratch,
                slope[owner],
                drift[owner],
            )
    return plans, power_kw, dual_residual, slope, drift


@kernel
def usable_weight(proximal_weight: float, price: Floats) -> float:
    """Return the proximal weight, raised if need be to the least that these prices allow."""
    return max(proximal_weight, LEAST_WEIGHT * max(1.0, price.max(), -price.min()))


@kernel
def _place_ramps(
    chains: Chains, device: int, lengths: Floats, price: Floats, pull: float, anchor: Floats, ramps: Floats
) -> None:
    """Fill one device's `ramps`, which are (steps, ramps, fields)."""
    for control in range(len(anchor)):
        sign = chains.sign[device, control]
        least, most = chains.least_kw[device, control], chains.most_kw[device, control]
        for step in range(len(price)):
            gain = chains.gain[device, control] * chains.stretch[device, step] / lengths[step]
            net_cost = chains.cost[device, control] - sign * price[step]
            ramps[step, control, LEAVES] = (net_cost + pull * (least - anchor[control, step])) / gain
            ramps[step, control, REACHES] = (net_cost + pull * (most - anchor[control, step])) / gain
            ramps[step, control, LEAST], ramps[step, control, MOST] = least, most
    if ramps.shape[1] > SWAP:
        for step in range(len(price)):
            _share_rating(ramps[step], chains.gain[device, DISCHARGE] / _gain(chains, device, SWAP))


@kernel
def _share_rating(ramps: Floats, discharge_weight: float) -> None:
    """Cut off the parts of one step's ramps in which c + d > P, and put the swap in their place.

    On the edge c + d = P, the costate is a weighted mean of the costates that c and d would have alone.
    """
    charge, discharge, swap = ramps[CHARGE], ramps[DISCHARGE], ramps[SWAP]
    overlap, rest = discharge[REACHES] - charge[LEAVES], charge[REACHES] - discharge[LEAVES]
    share = 0.0 if overlap <= 0 else 1.0 if rest <= 0 else overlap / (overlap + rest)
    swap[REACHES] = charge[LEAVES] + discharge_weight * overlap
    swap[LEAST], swap[MOST] = 0.0, share * charge[MOST]
    charge[LEAVES] += share * (charge[REACHES] - charge[LEAVES])
    discharge[REACHES] += share * (discharge[LEAVES] - discharge[REACHES])
    charge[LEAST], discharge[MOST] = swap[MOST], discharge[MOST] - swap[MOST]
    swap[LEAVES] = charge[LEAVES] + discharge_weight * (discharge[REACHES] - charge[LEAVES])


@inlined_kernel
def _gain(chains: Chains, device: int, ramp: int) -> float:
    if ramp == SWAP:
        return chains.gain[device, DISCHARGE] - chains.gain[device, CHARGE]
    return chains.gain[device, ramp]


@kernel
def _on_ramp(costate: float, leaves: float, reaches: float, least: float, most: float) -> float:
    share = (costate - leaves) / (reaches - leaves)
    if share >= 1:
        return most
    return least + share * (most - least) if share > 0 else least


@kernel
def _forward(
    chains: Chains, device: int, lengths: Floats, ramps: Floats, corners: Floats, span: Ints, clamp: Floats
) -> None:
    """Fill each step's polyline, the span of its corners, and the costates at which it meets its bounds."""
    target = chains.target[device]
    for step in range(len(ramps)):
        retention, weight = chains.retention[device, step], chains.weight[device] * lengths[step]
        costates, states = corners[step, 0], corners[step, 1]
        if step == 0:
            count = 1
            costates[0], states[0] = 0.0, retention * chains.state[device] + chains.inflow[device, 0]
        else:
            first = span[step - 1, 0]
            count = span[step - 1, 1] - first + 1
            for corner in range(count):
                costates[corner] = corners[step - 1, 0, first + corner] / retention
                states[corner] = (
                    retention * corners[step - 1, 1, first + corner] + chains.inflow[device, step]
                )
        for ramp in range(ramps.shape[1]):
            leaves, reaches = ramps[step, ramp, LEAVES], ramps[step, ramp, REACHES]
            least, most = ramps[step, ramp, LEAST], ramps[step, ramp, MOST]
            if least < most:
                _insert_corner(costates, states, count, leaves)
                _insert_corner(costates, states, count + 1, reaches)
                count += 2
            gain = _gain(chains, device, ramp) * chains.stretch[device, step]
            for corner in range(count):
                states[corner] += gain * _on_ramp(costates[corner], leaves, reaches, least, most)
        for corner in range(count):
            costates[corner] += weight * (states[corner] - target)
        span[step, 0], span[step, 1], clamp[step, 0], clamp[step, 1] = _cut(
            costates, states, count, chains.lowest[device, step], chains.highest[device, step]
        )


@kernel
def _between(x: float, x0: float, x1: float, y0: float, y1: float) -> float:
    """Interpolate between two corners. It measures from the nearer one, as the other may be very far."""
    if x - x0 <= x1 - x:
        return y0 + (y1 - y0) * ((x - x0) / (x1 - x0))
    return y1 - (y1 - y0) * ((x1 - x) / (x1 - x0))


@kernel
def _insert_corner(costates: Floats, states: Floats, count: int, costate: float) -> None:
    place = count
    while place > 0 and costates[place - 1] > costate:
        costates[place], states[place] = costates[place - 1], states[place - 1]
        place -= 1
    if place == count:
        states[place] = states[place - 1]
    elif place > 0:
        before, after = place - 1, place + 1
        states[place] = _between(costate, costates[before], costates[after], states[before], states[after])
    costates[place] = costate


@kernel
def _cut(
    costates: Floats, states: Floats, count: int, lowest: float, highest: float
) -> tuple[int, int, float, float]:
    """Cut a polyline to the bounds. Return its first and last corner, and the costates at the cuts."""
    first, last = 0, count - 1
    floor, ceiling = -np.inf, np.inf
    # Dropping level ends also keeps costates finite, although each step divides them by the retention.
    while first < last and states[first + 1] <= states[first]:
        first += 1
    while first < last and states[last - 1] >= states[last]:
        last -= 1
    if states[first] < lowest:
        while first < last and states[first + 1] <= lowest:
            first += 1
        if first < last:
            costates[first] = _between(
                lowest, states[first], states[first + 1], costates[first], costates[first + 1]
            )
            states[first] = lowest
        floor = costates[first]
    if states[last] > highest:
        while first < last and states[last - 1] >= highest:
            last -= 1
        if first < last:
            costates[last] = _between(
                highest, states[last - 1], states[last], costates[last - 1], costates[last]
            )
            states[last] = highest
        ceiling = costates[last]
    return first, last, floor, ceiling


@kernel
def _backward(
    chains: Chains,
    device: int,
    lengths: Floats,
    ramps: Floats,
    corners: Floats,
    span: Ints,
    clamp: Floats,
    moves: Floats,
    pinned: Bools,
) -> None:
    """Fill the kW of each ramp in each step, and mark the steps whose state is held at a bound."""
    costate = 0.0
    for step in range(len(ramps) - 1, -1, -1):
        pinned[step] = costate < clamp[step, 0] or costate > clamp[step, 1]
        costate = min(max(costate, clamp[step, 0]), clamp[step, 1])
        state = _state_at(corners[step, 0], corners[step, 1], span[step, 0], span[step, 1], costate)
        costate -= chains.weight[device] * lengths[step] * (state - chains.target[device])
        for ramp in range(len(moves)):
            leaves, reaches = ramps[step, ramp, LEAVES], ramps[step, ramp, REACHES]
            least, most = ramps[step, ramp, LEAST], ramps[step, ramp, MOST]
            moves[ramp, step] = _on_ramp(costate, leaves, reaches, least, most)
        costate *= chains.retention[device, step]


@kernel
def _state_at(costates: Floats, states: Floats, first: int, last: int, costate: float) -> float:
    if costate <= costates[first]:
        return states[first]
    for after in range(first + 1, last + 1):
        if costate < costates[after]:
            return _between(costate, costates[after - 1], costates[after], states[after - 1], states[after])
    return states[last]


@kernel
def _add_slope(
    chains: Chains,
    device: int,
    lengths: Floats,
    ramps: Floats,
    moves: Floats,
    from_anchor: Floats,
    pinned: Bools,
    pull: float,
    scratch: Floats,
    slope: Floats,
    drift: Floats,
) -> None:
    """Add the slope that the free controls have at fixed costates, less what the costates take back.

    The drift is their response to the push that they would get if the anchor moved to the plan.
    """
    steps = len(ramps)
    coupling, pushed, own_give = scratch[0], scratch[1], scratch[2]
    for step in range(steps):
        coupling[step] = pushed[step] = own_give[step] = 0.0
        for ramp in range(len(moves)):
            if ramps[step, ramp, LEAST] < moves[ramp, step] < ramps[step, ramp, MOST]:
                if ramp == SWAP:  # The swap moves two controls, and so meets twice the pull.
                    sign, ramp_pull = 2.0, 2 * pull
                    moved_kw = (from_anchor[DISCHARGE, step] - from_anchor[CHARGE, step]) / 2
                else:
                    sign, ramp_pull, moved_kw = chains.sign[device, ramp], pull, from_anchor[ramp, step]
                gain = _gain(chains, device, ramp) * chains.stretch[device, step]
                slope[diagonal_place(step, steps)] += sign**2 / ramp_pull
                drift[step] += sign * moved_kw
                coupling[step] += sign * gain / ramp_pull
                pushed[step] += gain * moved_kw
                own_give[step] += gain * gain / (ramp_pull * lengths[step])
    take_back(chains.retention[device], chains.weight[device], lengths, pinned, scratch, slope, drift)


@kernel
def take_back(
    retention: Floats,
    weight: float,
    lengths: Floats,
    pinned: Bools,
    scratch: Floats,
    slope: Floats,
    drift: Floats,
) -> None:
    """Correct a slope and a drift, found at fixed costates, for the way in which the costates move.

    The slope loses E G E, where E is the flow into the state for a change of price, and G is the fall in the
    costates for a flow into the state. A flow is absorbed by the controls of its own step, of earlier steps
    and of later steps, whose *gives* (flows for a unit of costate) add up. On entry, the first three rows of
    `scratch` hold each step's E, its flow due to the drift, and its own give.
    """
    steps = len(pinned)
    coupling, pushed, own_give = scratch[0], scratch[1], scratch[2]
    green, fade, scaled, moved = scratch[3], scratch[4], scratch[5], scratch[6]
    earlier_give = 0.0
    for step in range(steps):
        green[step] = give = retention[step] ** 2 * earlier_give + own_give[step]
        stiffening = 1 + weight * lengths[step] * give
        fade[step] = 0.0 if pinned[step] or step == steps - 1 else retention[step + 1] / stiffening
        earlier_give = 0.0 if pinned[step] else give / stiffening
    later_curvature = 0.0
    for step in range(steps - 1, -1, -1):
        later_give = 0.0 if pinned[step] else 1 / (weight * lengths[step] + later_curvature)
        green[step] = 1 / (green[step] + later_give) if own_give[step] > 0 else 0.0
        later_curvature = retention[step] ** 2 / (later_give + own_give[step])
        # A costate moves a step's power by its flow over L, and the symmetric slope has √L on either side.
        scaled[step], moved[step] = coupling[step] / np.sqrt(lengths[step]), coupling[step] / lengths[step]
    for row in range(steps):
        reach, place = 1.0 if own_give[row] > 0 else 0.0, diagonal_place(row, steps) - row
        for column in range(row, steps):
            if reach == 0:
                break
            fall = reach * green[column]
            slope[place + column] -= scaled[row] * fall * scaled[column]
            drift[row] -= moved[row] * fall * pushed[column]
            if column > row:
                drift[column] -= moved[column] * fall * pushed[row]
            reach *= fade[column]


@kernel
def diagonal_place(step: int, steps: int) -> int:
    """Return the place of a step's diagonal element in a packed upper triangle."""
    return step * steps - step * (step - 1) // 2


@kernel
def trajectory(chains: Chains, plans: Floats) -> Floats:
    """Return the state after each step of `plans`, which may end before the window does: (devices, steps)."""
    devices, controls, steps = plans.shape
    states = np.empty((devices, steps))
    for device in range(devices):
        state = chains.state[device]
        for step in range(steps):
            flow = 0.0
            for control in range(controls):
                flow += chains.gain[device, control] * plans[device, control, step]
            flow = chains.stretch[device, step] * flow + chains.inflow[device, step]
            state = states[device, step] = chains.retention[device, step] * state + flow
    return states


@kernel
def reachable_bounds(chains: Chains, reach: Floats, margin: float) -> tuple[Floats, Floats, Floats]:
    """Return the lowest and highest states, (devices, steps), and the `reach` after the first step.

    `reach` holds the least and the greatest state from which each device may start. A bound that no plan
    within the earlier bounds can meet is moved to `margin` inside what can be reached.
    """
    lowest, highest, next_reach = chains.lowest.copy(), chains.highest.copy(), reach.copy()
    for device in range(len(reach)):
        least_flow = most_flow = 0.0
        for control in range(chains.gain.shape[1]):
            gain = chains.gain[device, control]
            one, other = gain * chains.least_kw[device, control], gain * chains.most_kw[device, control]
            least_flow, most_flow = least_flow + min(one, other), most_flow + max(one, other)
        least, most = reach[device, 0], reach[device, 1]
        for step in range(lowest.shape[1]):
            retention, stretch = chains.retention[device, step], chains.stretch[device, step]
            least = retention * least + chains.inflow[device, step] + stretch * least_flow
            most = retention * most + chains.inflow[device, step] + stretch * most_flow
            if most < lowest[device, step]:
                lowest[device, step] = most - margin
            if least > highest[device, step]:
                highest[device, step] = least + margin
            least, most = max(least, lowest[device, step]), min(most, highest[device, step])
            if step == 0:
                next_reach[device, 0], next_reach[device, 1] = least, most
    return lowest, highest, next_reach
