"""Banks of regulators as single tap changers."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from feedermarket.dno.network.feeder import BASE_KVA, Regulator
from feedermarket.formats.feeders.opendss.circuit import NoLoadCircuit
from feedermarket.formats.feeders.opendss.topology import Buses, Topology
from feedermarket.messages.arrays import Floats

if TYPE_CHECKING:
    from feedermarket.formats.feeders.opendss.engine import Engine

_LEAST_RANGE = 1e-3
"""A bank that moves its bus by less than this from end to end is bypassed."""


@dataclass(frozen=True)
class RegulatorUnit:
    """One RegControl and its transformer."""

    name: str
    transformer: str
    winding: int
    """The one that is sensed, from 1."""
    tap_winding: int
    bus: str
    phases: int
    delta: bool
    set_point_volts: float
    """This, the band and the compensator are on the primary side."""
    band_volts: float
    compensator_ohm: complex
    remote: bool
    taps: tuple[float, float]
    positions: int


@dataclass(frozen=True)
class Bank:
    buses: Buses
    regulated: int
    units: list[RegulatorUnit]


def read_units(engine: Engine) -> list[RegulatorUnit]:
    controls, transformers, units = engine.api.RegControls, engine.api.Transformers, []
    for name in list(engine.each("RegControl")):
        controls.Name(name)
        ratio, amps, winding = (
            controls.PTRatio(),
            controls.CTPrimary() * engine.phase_copies,
            controls.Winding(),
        )
        sensing = {
            "set_point_volts": controls.ForwardVreg() * ratio,
            "band_volts": controls.ForwardBand() * ratio,
            "compensator_ohm": complex(controls.ForwardR(), controls.ForwardX()) * ratio / (amps or np.inf),
            "remote": bool(controls.MonitoredBus()) or float(engine.value("ldc_z")) != 0,
        }
        # With a MaxTapChange of 0 the tap is locked.
        transformer, tap_winding, moves = (
            controls.Transformer().lower(),
            controls.TapWinding(),
            controls.MaxTapChange(),
        )
        transformers.Name(transformer)
        transformers.Wdg(winding)
        bus, phases, delta = (
            engine.bus(winding - 1),
            engine.api.CktElement.NumPhases(),
            transformers.IsDelta(),
        )
        transformers.Wdg(tap_winding)
        span = {"taps": (transformers.MinTap(), transformers.MaxTap()), "positions": transformers.NumTaps()}
        if moves and engine.api.CktElement.Enabled():
            units.append(
                RegulatorUnit(name, transformer, winding, tap_winding, bus, phases, delta, **sensing, **span)
            )
    return units


def set_taps(engine: Engine, taps: Iterable[tuple[RegulatorUnit, float]]) -> None:
    for unit, tap in taps:
        engine.run(f'edit "transformer.{unit.transformer}" wdg={unit.tap_winding} tap={tap!r}')


def find_banks(
    circuit: NoLoadCircuit, layout: Topology, units: Sequence[RegulatorUnit], number: dict[str, int]
) -> list[Bank]:
    banks = defaultdict(list)
    for unit in units:
        if buses := layout.group_of(f"transformer.{unit.transformer}"):
            banks[buses, number[unit.bus]].append(unit)
    return [Bank(buses, regulated, members) for (buses, regulated), members in banks.items()]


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
