"""Banks of regulators as single tap changers."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from feedermarket.dno.network.feeder import BASE_KVA, Regulator
from feedermarket.formats.feeders.opendss.circuit import NoLoadCircuit
from feedermarket.formats.feeders.opendss.topology import Bank, RegulatorUnit
from feedermarket.messages.arrays import Floats

if TYPE_CHECKING:
    pass

_LEAST_RANGE = 1e-3
"""A bank that moves its bus by less than this from end to end is bypassed."""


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
