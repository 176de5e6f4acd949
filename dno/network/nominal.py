"""The feeder's own power flow, with no market."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from feedermarket.dno.clearing import Positions
from feedermarket.dno.network.balanced.controls import own_flow, own_injection
from feedermarket.dno.network.balanced.flow import BalancedGrid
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


def nominal_flow(feeder: Feeder, load_scale: float = 1.0) -> NominalFlow:
    """The figures of the AC flow at the feeder's own loads and generators, which hold their voltages."""
    flow = own_flow(BalancedGrid(feeder), load_scale)
    held_kvar = (flow.injection_kva - own_injection(feeder, load_scale))[:, 1, 0]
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
