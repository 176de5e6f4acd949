"""Regulators and switched capacitors, which follow the load from slot to slot."""

import numpy as np

from dno.clearing import Positions
from dno.network.flow import Flow, Grid
from messages.arrays import Floats, Ints

PASSES = 8
"""Regulators in series settle in two or three; more would only be hunting."""


def follow_load(
    grid: Grid,
    injection_kva: Floats,
    demand_kw: Floats,
    ac: bool,
    before: Positions | None = None,
    within_limits: bool = True,
) -> Flow:
    """The flow of these injections once every control has acted.

    A regulator that is inside its dead band stays where `before` has it. With `within_limits`, none
    drives its own bus outside that bus's voltage limits.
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
        moved = _next_taps(flow, dead_band=before is not None or attempt > 2, within_limits=within_limits)
        if np.array_equal(moved, flow.positions.taps):
            break
        flow = grid.flow(injection_kva, Positions(moved, on), ac)
    return flow


def _next_taps(flow: Flow, dead_band: bool, within_limits: bool) -> Ints:
    feeder, upstream = flow.grid.feeder, flow.grid.upstream
    taps = flow.positions.taps.copy()
    rise = np.zeros(taps.shape)
    waiting = list(range(len(taps)))
    while waiting:
        # Nearest the substation first, as their shorter delays arrange in the field.
        i = min(waiting, key=lambda each: upstream[each, waiting].sum())
        waiting.remove(i)
        regulator = feeder.regulators[i]
        bus = feeder.branches.end[regulator.branch]
        inherited = upstream[i] @ rise
        voltage = flow.voltage_pu[bus] + inherited
        active, reactive = -flow.at.flows[regulator.branch, 2:]
        current = (active - 1j * reactive) / (flow.voltage_pu[bus] if flow.ac else 1.0)
        drop = complex(regulator.compensator_r_pu, regulator.compensator_x_pu) * current
        error = regulator.set_point_pu - np.abs(voltage - drop)
        per_tap = np.maximum(voltage, 0.5) * regulator.step / (1 + taps[i] * regulator.step)
        steps = np.rint(error / per_tap)
        if dead_band:
            steps[np.abs(error) <= regulator.band_pu / 2] = 0
        if within_limits:
            # Half a tap of margin lets the offers move on after the positions are fixed.
            least = np.ceil((feeder.buses.voltage_min_pu[bus] - voltage) / per_tap + 0.5)
            most = np.floor((feeder.buses.voltage_max_pu[bus] - voltage) / per_tap - 0.5)
            steps = np.where(least <= most, np.clip(steps, least, most), np.rint((least + most) / 2))
        moved = np.clip(taps[i] + steps, regulator.lowest, regulator.highest)
        rise[i] = inherited + (moved - taps[i]) * per_tap
        taps[i] = moved
    return taps
