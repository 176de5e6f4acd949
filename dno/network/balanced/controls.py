"""Regulators and switched capacitors, which follow the load from slot to slot, and the feeder's own flow."""

import numpy as np

from feedermarket.dno.clearing import Positions
from feedermarket.dno.network.balanced.equations import MAGNITUDE
from feedermarket.dno.network.balanced.flow import BalancedFlow, BalancedGrid
from feedermarket.dno.network.feeder import Feeder
from feedermarket.dno.network.taps import control_range, held_inside
from feedermarket.messages.arrays import Floats, Ints

PASSES = 8
EXACT_PASSES = 3
"""From neutral, regulators aim at their set points for this many passes. More would only be hunting."""


def follow_load(
    grid: BalancedGrid,
    injection_kva: Floats,
    demand_kw: Floats,
    ac: bool,
    before: Positions | None = None,
    within_limits: bool = True,
    span: Ints | None = None,
) -> BalancedFlow:
    """The flow of these injections once every control has acted.

    A regulator that is inside its dead band stays where `before` has it. With `within_limits`, none
    drives its own bus outside that bus's limits. No control leaves its `span`.
    """
    feeder = grid.feeder
    nominal_kw = feeder.buses.load_kw.sum()
    thresholds = np.array([each.on_above_load * nominal_kw for each in feeder.capacitors])
    if span is None:
        span = control_range(feeder.regulators, len(feeder.capacitors))[:, :, None]
    on = np.clip(demand_kw >= thresholds[:, None], *span[:, len(feeder.regulators) :]) > 0
    taps = (before or grid.neutral(len(demand_kw))).taps
    if before is None and ac and feeder.regulators:
        # At neutral taps a long feeder may have no AC solution.
        taps = follow_load(grid, injection_kva, demand_kw, False, None, within_limits).positions.taps
    flow = grid.flow(injection_kva, Positions(taps, on), ac)
    for attempt in range(PASSES if feeder.regulators else 0):
        moved = _next_taps(flow, before is not None or attempt >= EXACT_PASSES, within_limits, span)
        if np.array_equal(moved, flow.positions.taps):
            break
        flow = grid.flow(injection_kva, Positions(moved, on), ac)
    return flow


def held_voltages(feeder: Feeder) -> dict[int, float]:
    """By bus, the set points of the generators that hold a voltage in the feeder's own flow."""
    return {
        one.bus: one.voltage_pu for one in feeder.generators if one.voltage_pu and one.bus != feeder.slack
    }


def own_flow(grid: BalancedGrid, load_scale: float = 1.0) -> BalancedFlow:
    """The AC flow at the feeder's own loads and generators, with its controls acting.

    A generator that has a voltage set point holds it, whatever that takes.
    """
    feeder, held = grid.feeder, held_voltages(grid.feeder)
    injection, demand = own_injection(feeder, load_scale), np.array([load_scale * feeder.buses.load_kw.sum()])
    # There may be no AC flow until the voltages are held, so only regulators are worth looking for one.
    flow = follow_load(grid, injection, demand, bool(feeder.regulators or not held), within_limits=False)
    return grid.held_flow(injection, flow.positions, held) if held else flow


def own_injection(feeder: Feeder, load_scale: float) -> Floats:
    """The feeder's loads and its generators' set outputs, as buses by (kW, kvar) by one slot."""
    injection = -load_scale * np.stack([feeder.buses.load_kw, feeder.buses.load_kvar], axis=1)[:, :, None]
    for generator in feeder.generators:
        injection[generator.bus, :, 0] += generator.p_kw, generator.q_kvar
    return injection


def _next_taps(flow: BalancedFlow, dead_band: bool, within_limits: bool, span: Ints) -> Ints:
    grid, feeder = flow.grid, flow.grid.feeder
    taps, lowest_pu, highest_pu = (
        flow.positions.taps.copy(),
        feeder.buses.voltage_min_pu,
        feeder.buses.voltage_max_pu,
    )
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
        if within_limits:
            steps = held_inside(steps, voltage[None], per_tap[None], (lowest_pu[[bus]], highest_pu[[bus]]))
        moved = np.clip(taps[number] + steps, *span[:, number])
        rise[number] = inherited + (moved - taps[number]) * per_tap
        taps[number] = moved
    return taps


def step_responses(flow: BalancedFlow) -> Floats:
    """Controls by buses by slots: how one step up moves each voltage, to first order.

    A tap is taken from half a step below to half a step above, since at fixed voltages a whole one would be
    a short circuit.
    """
    taps, on, responses = flow.positions.taps, flow.positions.capacitors_on, []
    for own in np.eye(len(taps) + len(on), dtype=bool)[:, :, None]:
        half, switched = own[: len(taps)] / 2, own[len(taps) :]
        below, above = Positions(taps - half, on & ~switched), Positions(taps + half, on | switched)
        responses.append(flow.state_change(flow.outflow_kva(below) - flow.outflow_kva(above))[:, MAGNITUDE])
    return np.array(responses)
