"""Fitting the equivalent's regulators to the voltages that OpenDSS found."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from feedermarket.dno.network.feeder import Feeder
from feedermarket.formats.feeders.agreement import solve
from feedermarket.formats.feeders.opendss.topology import LIGHT_LOAD
from feedermarket.messages.arrays import Complexes

if TYPE_CHECKING:
    pass

_LEAST_CURRENT_CHANGE_PU = 1e-3
"""One kVA. A regulator whose current changes less between two load levels gives no slope to fit."""
_MOST_COMPENSATION_PU = 0.1
"""A fitted compensator asks for no more than a regulator's usual range."""


@dataclass(frozen=True)
class Target:
    """The voltage of a regulated bus in OpenDSS's solution."""

    nominal_pu: float
    light_pu: float | None
    """Given where the bank's own compensator does not describe that voltage, and one is fitted."""


def calibrate(feeder: Feeder, targets: Sequence[Target | None]) -> Feeder:
    """Move each set point until it gives its target, which takes in the unbalance and the dead band."""
    if not any(targets) or (nominal := _currents_pu(feeder, 1.0)) is None:
        return feeder
    fitting = any(target and target.light_pu for target in targets)
    light = _currents_pu(feeder, LIGHT_LOAD) if fitting else None
    regulators = list(feeder.regulators)
    for index, (regulator, target, current) in enumerate(zip(regulators, targets, nominal, strict=True)):
        if target is None:
            continue
        compensator = complex(regulator.compensator_r_pu, regulator.compensator_x_pu)
        if target.light_pu and light is not None and abs(current) > _LEAST_CURRENT_CHANGE_PU:
            change = abs(current) - (light[index] * abs(current) / current).real
            if change > _LEAST_CURRENT_CHANGE_PU:
                rise_pu = (target.nominal_pu - target.light_pu) * abs(current) / change
                compensator = np.clip(rise_pu, -_MOST_COMPENSATION_PU, _MOST_COMPENSATION_PU) / current
        regulators[index] = replace(
            regulator,
            set_point_pu=round(float(abs(target.nominal_pu - compensator * current)), 6),
            compensator_r_pu=float(compensator.real),
            compensator_x_pu=float(compensator.imag),
        )
    return replace(feeder, regulators=tuple(regulators))


def _currents_pu(feeder: Feeder, load_scale: float) -> Complexes | None:
    """The current out of each regulator, with angles taken from its own bus's voltage."""
    flow = solve(feeder, load_scale)
    if not flow.solved:
        return None
    branches, at = feeder.branches, [regulator.branch for regulator in feeder.regulators]
    start, end = branches.start[at], branches.end[at]
    gain = (1 + flow.positions.taps[:, 0] * [each.step for each in feeder.regulators]) / branches.ratio[at]
    inner = gain * flow.voltage_pu[start] * np.exp(1j * (flow.angle_rad[start] - flow.angle_rad[end]))
    return (inner - flow.voltage_pu[end]) / (branches.r_pu[at] + 1j * branches.x_pu[at])
