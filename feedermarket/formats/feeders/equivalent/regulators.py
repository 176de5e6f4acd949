"""A bank of regulators as one tap changer, fitted to the voltages of the unbalanced solution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from feedermarket.dno.network.feeder import BASE_KVA, Feeder, Regulator
from feedermarket.formats.feeders.equivalent.reduction import NoLoadCircuit
from feedermarket.formats.feeders.equivalent.topology import LIGHT_LOAD, Bank, RegulatorUnit
from feedermarket.formats.feeders.nominal import solve
from feedermarket.messages.arrays import Complexes, Floats

_LEAST_RANGE = 1e-3
"""A bank that moves its bus by less than this from end to end is bypassed."""

_LEAST_CURRENT_CHANGE_PU = 1e-3
"""A regulator whose current changes by under this (1 kVA) between load levels has no slope to fit."""
_MOST_COMPENSATION_PU = 0.1
"""A fitted compensator asks for no more than a regulator's usual range."""


def make_regulator(circuit: NoLoadCircuit, bank: Bank, branch: int, gains: Floats) -> Regulator | None:
    """The bank by its own settings. `gains` are its gains at both extreme taps, over that at neutral."""
    lowest, highest = sorted((gains - 1).tolist())
    if highest - lowest < _LEAST_RANGE:
        return None
    step = round((highest - lowest) / max(unit.positions for unit in bank.units), 5) or _LEAST_RANGE
    sensed, compensators = np.transpose([_sensing(circuit, bank, unit) for unit in bank.units])
    compensator = compensators.mean()
    return Regulator(
        name="+".join(unit.name for unit in bank.units),
        branch=branch,
        set_point_pu=float(np.mean([unit.set_point_volts for unit in bank.units] / np.abs(sensed))),
        band_pu=float(np.mean([unit.band_volts for unit in bank.units] / np.abs(sensed))),
        compensator_r_pu=compensator.real,
        compensator_x_pu=compensator.imag,
        step=step,
        lowest=min(round(lowest / step), 0),
        highest=max(round(highest / step), 0),
    )


def _sensing(circuit: NoLoadCircuit, bank: Bank, unit: RegulatorUnit) -> tuple[complex, complex]:
    """The volts across the sensed winding at 1 p.u., and the compensator per unit.

    In a delta bank the volts and the current are 30 degrees apart, which the compensator's settings offset.
    """
    element = next(each for each in circuit.elements if each.name == f"transformer.{unit.transformer}")
    first, second = circuit.pattern[element.conductors[(unit.winding - 1) * (unit.phases + 1) :][:2]]
    volts = first - second if unit.delta or unit.phases == 1 else first
    # A bus that gathered the buses of single phases holds several nodes for each phase.
    phases = min(circuit.phases[bank.regulated], 3)
    amps = first * BASE_KVA * 1000 / (phases * circuit.base_volts[bank.regulated] ** 2)
    return volts, unit.compensator_ohm * amps / volts


def holds_its_bus(circuit: NoLoadCircuit, bank: Bank) -> bool:
    """Whether the bank's settings describe the mean voltage of its bus: it senses there, on every phase."""
    covered = sum(unit.phases + unit.delta for unit in bank.units)
    return covered >= min(circuit.phases[bank.regulated], 3) and not any(unit.remote for unit in bank.units)


@dataclass(frozen=True)
class Target:
    """The voltage of a regulated bus in the unbalanced solution."""

    nominal_pu: float
    light_pu: float | None
    """The voltage at light load, where the bank's own compensator does not describe it and one is fitted."""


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
