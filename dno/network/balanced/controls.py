"""Regulators and switched capacitors, which follow the load from slot to slot."""

import numpy as np

from feedermarket.dno.clearing import Positions
from feedermarket.dno.network.balanced.flow import Flow, Grid
from feedermarket.messages.arrays import Bools, Floats, Ints

PASSES = 8
EXACT_PASSES = 3
"""From neutral, regulators aim at their set points for this many passes. More would only be hunting."""


def follow_load(
    grid: Grid,
    injection_kva: Floats,
    demand_kw: Floats,
    ac: bool,
    before: Positions | None = None,
    within_limits: bool = True,
    emergency: Bools | None = None,
) -> Flow:
    """The flow of these injections once every control has acted.

    A regulator that is inside its dead band stays where `before` has it. With `within_limits`, none
    drives its own bus outside that bus's limits; in the `emergency` slots it minds every bus that it feeds.
    """
    feeder = grid.feeder
    nominal_kw = feeder.buses.load_kw.sum()
    thresholds = np.array([each.on_above_load * nominal_kw for each in feeder.capacitors])
    on = demand_kw >= thresholds[:, None]
    taps = (before or grid.neutral(len(demand_kw))).taps
    if before is None and ac and feeder.regulators:
        # At neutral taps a long feeder may have no AC solution.
        taps = follow_load(grid, injection_kva, demand_kw, False, None, within_limits).positions.taps
    flow = grid.flow(injection_kva, Positions(taps, on), ac)
    for attempt in range(PASSES if feeder.regulators else 0):
        moved = _next_taps(flow, before is not None or attempt >= EXACT_PASSES, within_limits, emergency)
        if np.array_equal(moved, flow.positions.taps):
            break
        flow = grid.flow(injection_kva, Positions(moved, on), ac)
    return flow


def _next_taps(flow: Flow, dead_band: bool, within_limits: bool, emergency: Bools | None) -> Ints:
    grid, feeder = flow.grid, flow.grid.feeder
    taps = flow.positions.taps.copy()
    rise = {-1: np.zeros(taps.shape[1])}
    waiting = list(range(len(taps)))
    while waiting:
        # Nearest the substation first, as their shorter delays arrange in the field.
        number = next(each for each in waiting if grid.upstream[each] in rise)
        waiting.remove(number)
        regulator, inherited = feeder.regulators[number], rise[grid.upstream[number]]
        bus = feeder.branches.end[regulator.branch]
        voltage = flow.voltage_pu[bus] + inherited
        active, reactive = -flow.at.flows[regulator.branch, 2:]
        current = (active - 1j * reactive) / (flow.voltage_pu[bus] if flow.ac else 1.0)
        drop = complex(regulator.compensator_r_pu, regulator.compensator_x_pu) * current
        error = regulator.set_point_pu - np.abs(voltage - drop)
        per_tap = np.maximum(voltage, 0.5) * regulator.step / (1 + taps[number] * regulator.step)
        steps = np.rint(error / per_tap)
        if dead_band:
            steps[np.abs(error) <= regulator.band_pu / 2] = 0
        if emergency is not None:
            fed = np.append(np.flatnonzero(grid.zone == number), bus)
            steps = np.where(emergency, _held_inside(flow, fed, inherited, per_tap, steps), steps)
        if within_limits:
            steps = _held_inside(flow, np.array([bus]), inherited, per_tap, steps)
        moved = np.clip(taps[number] + steps, regulator.lowest, regulator.highest)
        rise[number] = inherited + (moved - taps[number]) * per_tap
        taps[number] = moved
    return taps


def _held_inside(flow: Flow, buses: Ints, inherited: Floats, per_tap: Floats, steps: Floats) -> Floats:
    """The nearest steps that keep these buses within their limits, or else that centre them."""
    limits, voltage = flow.grid.feeder.buses, flow.voltage_pu[buses] + inherited
    # Half a tap of margin lets the offers move on after the positions are fixed.
    least = (limits.voltage_min_pu[buses, None] - voltage).max(axis=0) / per_tap + 0.5
    most = (limits.voltage_max_pu[buses, None] - voltage).min(axis=0) / per_tap - 0.5
    fits = np.ceil(least) <= np.floor(most)
    return np.where(fits, np.clip(steps, np.ceil(least), np.floor(most)), np.rint((least + most) / 2))
