"""The exact answer to prices of a battery with an inverter, found by shooting on the costate.

With charging c, discharging d, reactive power q, stored energy s, steps of L slots, and k = proximal weight /
rated power, the problem is

    minimise  Σ_t  L_t [ ρ_t (c_t - d_t) + wear d_t - ϱ_t q_t + k/2 |(c, d, q)_t - anchor_t|² ]
    where     s_t = s_(t-1) + L_t (gain_c c_t + gain_d d_t),   c_t + d_t ≤ P,   (c_t + d_t)² + q_t² ≤ S²,

with c, d and s within bounds.

Given the costate μ, a step's controls are a projection (`_project`). A *sweep* runs through the steps at one
μ, and clips the state to its bounds on the way. The state at which it arrives rises with μ, as in `chain.py`,
but along a curve. So the backward pass finds the μ that arrives at each bound by Newton's method, safeguarded
by bisection. That μ holds back to the sweep's last clip, which is the next bound to arrive at.
"""

from typing import NamedTuple

import numpy as np

from feedermarket.agents.devices.chain import (
    SCRATCH_ROWS,
    Chains,
    diagonal_place,
    take_back,
    usable_weight,
)
from feedermarket.kernels import inlined_kernel, kernel
from feedermarket.messages.arrays import Bools, Floats, Ints

ROUNDING = 1e-14
"""The share of a state or of a costate that counts as rounding error."""

FARTHEST = 1e12
"""The largest costate to try, as a multiple of the largest price. A bound that it does not reach yields."""

MOST_SWEEPS = 500
"""A cap on the sweeps in the search for one costate. Bisection alone would need about 100."""


class _Projection(NamedTuple):
    """One step's best controls, in kW and kvar, and how they can move. Here u = c + d."""

    charge: float
    discharge: float
    reactive: float
    cycles: bool
    """Whether both c and d are above zero, so that d - c is free whatever holds their sum."""
    on_circle: bool
    cos: float
    """(cos, sin) is the direction in which (u, q) can move: the circle's tangent on it, and (1, 0) off it."""
    sin: float
    slope: float
    """How far (u, q) moves in the direction (cos, sin) for a unit force along it."""
    discharge_share: float
    """The part of a change in u that falls on d, which is 0, 1/2 or 1."""


@kernel
def _project(
    charge: float, discharge: float, net: float, reactive: float, most: float, rating: float
) -> _Projection:
    """Return the feasible controls that are nearest to the wanted controls c°, d° and q°.

        minimise  (c - c°)² + (d - d°)² + (q - q°)²   where   0 ≤ c, d,   c + d ≤ P ≤ S,   (c + d)² + q² ≤ S²

    These limits admit the means that a battery can reach by alternating within a step. Given u = c + d, the
    best d - c is d° - c°, clipped to ±u. That leaves a problem in (u, q), in which u has the weight 1 / n
    when n of c and d are above zero. `net` is d° - c°, given apart as both can be huge and nearly equal.
    """
    wanted, free = max(charge, discharge, 0.0), 1
    size, q, multiplier = _into_circle(wanted, reactive, 1, rating)
    if min(size, most) > abs(net):
        free = 2
        size, q, multiplier = _into_circle(max(charge + discharge, 0.0), reactive, 2, rating)
    # Where P = S it is the circle that holds u, which then still gives way to q.
    if held := wanted == 0 or most < min(size, rating):
        size = min(size, most)
        room = np.sqrt((rating - size) * (rating + size))
        q, multiplier = min(max(reactive, -room), room), abs(reactive) / room - 1
    p = min(max(net, -size), size)
    cos, sin = (abs(q) / rating, (size if q < 0 else -size) / rating) if multiplier > 0 else (1.0, 0.0)
    slope = 0.0 if held else free / (cos**2 + free * (sin**2 + multiplier))
    share = 0.5 if free == 2 else 1.0 if net > 0 else 0.0
    return _Projection((size - p) / 2, (size + p) / 2, q, free == 2, multiplier > 0, cos, sin, slope, share)


@kernel
def _into_circle(p: float, q: float, free: int, rating: float) -> tuple[float, float, float]:
    """Return (p / (1 + n λ), q / (1 + λ)) and λ, for the least λ ≥ 0 that is within the circle. n is
    `free`."""
    if p**2 + q**2 <= rating**2:
        return p, q, 0.0
    x, y, norm = p, q, np.sqrt(p**2 + q**2)
    multiplier = (norm / rating - 1) / free
    if free == 2:
        # Newton's method on 1 / norm, which is concave and nearly straight in λ: five steps reach rounding.
        for _ in range(5):
            x, y = p / (1 + 2 * multiplier), q / (1 + multiplier)
            norm = np.sqrt(x**2 + y**2)
            fall = 2 * x**2 / (1 + 2 * multiplier) + y**2 / (1 + multiplier)
            multiplier += (norm / rating - 1) * norm**2 / fall
    return rating * (x / norm), rating * (y / norm), max(multiplier, 0.0)


class _Battery(NamedTuple):
    """One battery and the signal that it hears."""

    charge_gain: float
    discharge_gain: float
    wear: float
    most_kw: float
    rating_kva: float
    state: float
    lengths: Floats
    lowest: Floats
    highest: Floats
    active: Floats
    reactive: Floats
    anchor: Floats
    kw_per_price: float
    """The rated power over the proximal weight, which is 1 / k."""


@kernel
def answer_inverters(
    chains: Chains,
    lengths: Floats,
    active: Floats,
    reactive: Floats,
    proximal_weight: Floats,
    anchor: Floats,
    heard: Ints,
    wants_slope: bool,
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Return the best plans of the batteries in `heard`, and their dual residual, slope, drift and turn.

    The signals and the results have a row for each of those batteries, as in a `Response`. If a battery
    cycles with its inverter full, q moves the stored energy too. Each port's own slope is then still exact,
    but the ports answer each other's prices a little, which a `Response` cannot state.
    """
    count, steps = active.shape
    plans, dual_residual = np.empty((count, 3, steps)), np.zeros(count)
    slope = np.zeros((count, 2, steps * (steps + 1) // 2 if wants_slope else 0))
    drift, turn_rad = np.zeros((count, 2, steps)), np.zeros((count, steps))
    costates, pinned, scratch = (
        np.empty((steps, 2)),
        np.empty(steps, np.bool_),
        np.empty((SCRATCH_ROWS, steps)),
    )
    coupling = np.empty((2, steps))
    for row, device in enumerate(heard):
        battery = _Battery(
            chains.gain[device, 0],
            chains.gain[device, 1],
            chains.cost[device, 1],
            chains.most_kw[device, 0],
            chains.most_kw[device, 2],
            chains.state[device],
            lengths,
            chains.lowest[device],
            chains.highest[device],
            active[row],
            reactive[row],
            anchor[device],
            chains.rated_kw[device] / usable_weight(proximal_weight[row], active[row]),
        )
        _backward(battery, costates, pinned)
        for step in range(steps):
            best = _answer(battery, step, costates[step, 0], costates[step, 1])
            for control, value in enumerate((best.charge, best.discharge, best.reactive)):
                plans[row, control, step] = value
                moved = abs(value - anchor[device, control, step])
                dual_residual[row] = max(dual_residual[row], moved / battery.kw_per_price)
            if wants_slope:
                turn_rad[row, step] = _own_slope(
                    battery, step, best, coupling, scratch, slope[row], drift[row]
                )
        for port in range(2):
            if wants_slope and coupling[port].any():
                for step in range(steps):
                    scratch[0, step] = coupling[port, step]
                retention = chains.retention[device]
                take_back(retention, 0.0, lengths, pinned, scratch, slope[row, port], drift[row, port])
    return plans, dual_residual, slope, drift, turn_rad


@inlined_kernel
def _answer(battery: _Battery, step: int, base: float, offset: float) -> _Projection:
    """Return a step's controls at the costate base + offset.

    At a low proximal weight, a costate held in one number has too few digits to set the controls.
    """
    charge_gain, discharge_gain, anchor = battery.charge_gain, battery.discharge_gain, battery.anchor
    charging = charge_gain * base - battery.active[step]
    discharging = discharge_gain * base + battery.active[step] - battery.wear
    net = discharging - charging + (discharge_gain - charge_gain) * offset
    return _project(
        anchor[0, step] + battery.kw_per_price * (charging + charge_gain * offset),
        anchor[1, step] + battery.kw_per_price * (discharging + discharge_gain * offset),
        anchor[1, step] - anchor[0, step] + battery.kw_per_price * net,
        anchor[2, step] + battery.kw_per_price * battery.reactive[step],
        battery.most_kw,
        battery.rating_kva,
    )


@kernel
def _flows(best: _Projection, charge_gain: float, discharge_gain: float) -> tuple[float, float, float]:
    """Return the flows into the state for a move of (u, q) and of d - c alone, and then k d flow / d μ."""
    along = best.cos * (best.discharge_share * discharge_gain + (1 - best.discharge_share) * charge_gain)
    across = (discharge_gain - charge_gain) / 2 if best.cycles else 0.0
    return along, across, best.slope * along**2 + 2 * across**2


@kernel
def _sweep(
    battery: _Battery, start: int, state: float, last: int, base: float, offset: float
) -> tuple[float, float, int, int]:
    """Run from `state` after step `start` to the end of step `last`, at one costate.

    Return the last state before any clip there, its slope in μ, and the latest steps that were clipped at the
    top and at the bottom, or -1.
    """
    give, full, empty = 0.0, -1, -1
    for step in range(start + 1, last + 1):
        best = _answer(battery, step, base, offset)
        length = battery.lengths[step]
        state += length * (battery.charge_gain * best.charge + battery.discharge_gain * best.discharge)
        give += length * _flows(best, battery.charge_gain, battery.discharge_gain)[2]
        if step < last and state > battery.highest[step]:
            state, give, full = battery.highest[step], 0.0, step
        elif step < last and state < battery.lowest[step]:
            state, give, empty = battery.lowest[step], 0.0, step
    return state, give * battery.kw_per_price, full, empty


@kernel
def _backward(battery: _Battery, costates: Floats, pinned: Bools) -> None:
    """Fill each step's costate, as base and offset, and mark the steps whose state is held at a bound."""
    last, base, offset, span = len(pinned) - 1, 0.0, 0.0, 1.0
    for step in range(len(pinned)):
        span = max(span, abs(battery.active[step]), abs(battery.reactive[step]))
    unbounded = _sweep(battery, np.int64(-1), battery.state, last, base, offset)[0]
    target = min(max(unbounded, battery.lowest[last]), battery.highest[last])
    pinned[last] = target != unbounded
    while last >= 0:
        base, offset, start, target = _shoot(battery, last, target, base + offset, span / battery.charge_gain)
        for step in range(start + 1, last + 1):
            costates[step, 0], costates[step, 1] = base, offset
            if step > 0:
                pinned[step - 1] = step - 1 == start
        last = start


@kernel
def _shoot(
    battery: _Battery, last: int, target: float, base: float, span: float
) -> tuple[float, float, int, float]:
    """Return the base and offset at which a sweep arrives at `target`, and its last clip's step and state.

    The search starts at `base`, with a first stride of `span`.
    """
    start, state = np.int64(-1), battery.state
    tolerance = ROUNDING * (
        battery.highest[last] - battery.lengths[last] * battery.discharge_gain * battery.most_kw
    )
    ramp = battery.most_kw / (battery.kw_per_price * battery.charge_gain)
    offset, move, low, high, stride, longest = 0.0, 0.0, -np.inf, np.inf, span, span
    for _ in range(MOST_SWEEPS):
        offset += move
        arrived, give, full, empty = _sweep(battery, start, state, last, base, offset)
        miss = target - arrived
        if abs(miss) <= tolerance or stride > FARTHEST * (span + ramp):
            break
        # A step that is full at this costate is full at any higher one, so later sweeps can start there.
        if miss > 0:
            low = offset
            start, state = (full, battery.highest[full]) if full > start else (start, state)
        else:
            high = offset
            start, state = (empty, battery.lowest[empty]) if empty > start else (start, state)
        move = miss / give
        if abs(offset) > ramp and min(abs(move), high - low) < ROUNDING * abs(offset):
            # The offset has no digits left. Adding it to the base rounds anew, which voids the bracket.
            base, offset, move, low, high = base + offset, 0.0, 0.0, -np.inf, np.inf
            stride = longest = ramp
            continue
        if high - low < ROUNDING**2 * ramp:
            break
        if not (low < offset + move < high and abs(move) < longest):
            if high - low < np.inf:
                move = (low + high) / 2 - offset
            else:
                move, stride = np.sign(miss) * stride, 4 * stride
        longest = 0.75 * abs(move)
    if max(full, empty) > start:
        start, state = (full, battery.highest[full]) if full > empty else (empty, battery.lowest[empty])
    return base, offset, int(start), state


@kernel
def _own_slope(
    battery: _Battery,
    step: int,
    best: _Projection,
    coupling: Floats,
    scratch: Floats,
    slope: Floats,
    drift: Floats,
) -> float:
    """Fill a step's slope, drift and coupling for each port at a fixed costate, and return the ports' turn.

    It also fills the rows of `scratch` that `take_back` reads for the drift and the give.
    """
    anchor, place, length = battery.anchor, diagonal_place(step, drift.shape[1]), battery.lengths[step]
    charged, discharged = best.charge - anchor[0, step], best.discharge - anchor[1, step]
    moved_u = best.discharge_share * discharged + (1 - best.discharge_share) * charged
    moved_q = best.reactive - anchor[2, step]
    own_slope = best.slope * battery.kw_per_price
    own_drift = best.slope * (best.cos * moved_u + best.sin * moved_q)
    along, across, give = _flows(best, battery.charge_gain, battery.discharge_gain)
    scratch[1, step] = length * (along * own_drift + across * (discharged - charged))
    scratch[2, step] = length * give * battery.kw_per_price
    if not best.on_circle:
        slope[1, place], drift[1, step] = battery.kw_per_price, moved_q
    if best.cycles:  # The ports are p and q.
        slope[0, place], drift[0, step] = 2 * battery.kw_per_price, discharged - charged
        slope[1, place] += best.sin**2 * own_slope
        drift[1, step] += best.sin * own_drift
        coupling[0, step] = length * across * slope[0, place]
        coupling[1, step] = length * along * best.sin * own_slope
        return 0.0
    sign = 2 * best.discharge_share - 1  # p = ±u.
    slope[0, place], drift[0, step] = own_slope, sign * own_drift
    coupling[0, step], coupling[1, step] = sign * length * along * own_slope, 0.0
    return np.arctan2(sign * best.sin, best.cos)
