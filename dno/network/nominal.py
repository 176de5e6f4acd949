"""The feeder's own power flow, with no market."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from feedermarket.dno.clearing import Positions
from feedermarket.dno.network.balanced.controls import follow_load
from feedermarket.dno.network.balanced.flow import Flow, Grid
from feedermarket.dno.network.feeder import Feeder
from feedermarket.messages.arrays import Floats


@dataclass(frozen=True)
class NominalFlow:
    solved: bool
    """Where false, the other fields describe a lighter load."""
    voltage_pu: Floats
    angle_rad: Floats
    flow_kva: Floats
    loading: Floats
    losses_kw: float
    source_kw: float
    source_kvar: float
    positions: Positions
    generator_kva: Floats
    """Generators by (kW, kvar). Those that hold one bus's voltage share what that takes."""


def held_voltages(feeder: Feeder) -> dict[int, float]:
    """By bus, the set points of the generators that hold a voltage in the feeder's own flow."""
    return {
        one.bus: one.voltage_pu for one in feeder.generators if one.voltage_pu and one.bus != feeder.slack
    }


def own_flow(grid: Grid, load_scale: float = 1.0) -> Flow:
    """The AC flow at the feeder's own loads and generators, with its controls acting.

    A generator that has a voltage set point holds it, whatever that takes.
    """
    feeder, held = grid.feeder, held_voltages(grid.feeder)
    injection, demand = _injection(feeder, load_scale), np.array([load_scale * feeder.buses.load_kw.sum()])
    # There may be no AC flow until the voltages are held, so only regulators are worth looking for one.
    flow = follow_load(grid, injection, demand, bool(feeder.regulators or not held), within_limits=False)
    return grid.held_flow(injection, flow.positions, held) if held else flow


def _injection(feeder: Feeder, load_scale: float) -> Floats:
    injection = -load_scale * np.stack([feeder.buses.load_kw, feeder.buses.load_kvar], axis=1)[:, :, None]
    for generator in feeder.generators:
        injection[generator.bus, :, 0] += generator.p_kw, generator.q_kvar
    return injection


def nominal_flow(feeder: Feeder, load_scale: float = 1.0) -> NominalFlow:
    """The figures of `own_flow`."""
    flow = own_flow(Grid(feeder), load_scale)
    held_kvar = (flow.injection_kva - _injection(feeder, load_scale))[:, 1, 0]
    holders = Counter(one.bus for one in feeder.generators if one.voltage_pu)
    outputs = [
        (one.p_kw, one.q_kvar + (held_kvar[one.bus] / holders[one.bus] if one.voltage_pu else 0.0))
        for one in feeder.generators
    ]
    source = flow.losses_kva[:, 0] - flow.injection_kva[:, :, 0].sum(axis=0)
    return NominalFlow(
        solved=bool(flow.solved[0]),
        voltage_pu=flow.voltage_pu[:, 0],
        angle_rad=flow.angle_rad[:, 0],
        flow_kva=flow.flow_kva[:, 0],
        loading=flow.loading[:, 0],
        losses_kw=float(flow.losses_kva[0, 0]),
        source_kw=float(source[0]),
        source_kvar=float(source[1]),
        positions=flow.positions,
        generator_kva=np.reshape(outputs, (-1, 2)),
    )
