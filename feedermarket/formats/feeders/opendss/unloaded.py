"""The circuit with no load, from which the equivalent's branches and tap ranges follow."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.feeders.opendss.circuit import NoLoadCircuit, has_voltage, node_volts, read_circuit
from feedermarket.formats.feeders.opendss.devices import DEVICES
from feedermarket.formats.feeders.opendss.neutrals import with_neutrals
from feedermarket.formats.feeders.opendss.regulators import Bank, find_banks, read_units, set_taps
from feedermarket.formats.feeders.opendss.survey import Survey, disable
from feedermarket.formats.feeders.opendss.topology import Topology, gather_phases, lay_out, with_base_voltages
from feedermarket.messages.arrays import Floats, Ints

if TYPE_CHECKING:
    from feedermarket.formats.feeders.opendss.engine import Engine

_FAINT_KW = 1e-5


@dataclass(frozen=True)
class Unloaded:
    circuit: NoLoadCircuit
    layout: Topology
    home: Ints
    """By bus: the bus that has taken over its nodes, which is nearly always itself."""
    banks: list[tuple[Bank, Floats]]
    """The banks that follow the load, with their voltage gains at the extreme taps over that at neutral."""


def unload(engine: Engine, survey: Survey, notes: list[str]) -> Unloaded:
    """Solve with no load, no capacitors and regulators at neutral. This changes the engine's circuit."""
    units = read_units(engine) if survey.controls_act else []
    engine.run("set controlmode=off")
    loads = list(engine.each("Load"))
    disable(engine, DEVICES)
    for name in list(engine.each("Capacitor")):
        engine.api.Capacitors.Name(name)
        if len(set(engine.buses())) == 1:  # A series capacitor is a branch, and stays.
            engine.api.Capacitors.States([0] * engine.api.Capacitors.NumSteps())
    set_taps(engine, ((unit, 1.0) for unit in units))
    engine.solve()
    if not has_voltage(engine):
        _tie_to_earth(engine, loads)
    circuit = read_circuit(engine)
    layout = lay_out(circuit)
    circuit = with_base_voltages(circuit, layout, notes)
    number = {name: bus for bus, name in enumerate(circuit.buses)}
    banks = find_banks(circuit, layout, units, number)
    home = gather_phases(circuit, layout, [bank.buses for bank in banks])
    if (home != np.arange(len(home))).any():
        circuit = replace(circuit, node_bus=home[circuit.node_bus])
        layout = lay_out(circuit)
        banks = find_banks(circuit, layout, units, {name: int(home[bus]) for name, bus in number.items()})

    frozen = [bank for bank in banks if bank.regulated == bank.buses[0] or layout.on_loop(bank.buses)]
    if frozen:
        held = [unit for bank in frozen for unit in bank.units]
        notes.append(
            f"In a balanced run, regulators {listed(unit.name for unit in held)} keep their nominal-load "
            "taps, since they lie on a loop or face the source."
        )
        set_taps(engine, ((unit, survey.taps[unit.transformer, unit.tap_winding]) for unit in held))
        engine.solve()
        circuit = replace(read_circuit(engine), base_volts=circuit.base_volts, node_bus=circuit.node_bus)
        layout = lay_out(circuit)
    banks = [bank for bank in banks if bank not in frozen]
    devices = [*survey.loads, *(device for device, _ in survey.generators)]
    circuit = with_neutrals(circuit, {node for device in devices for pair in device.pairs for node in pair})
    return Unloaded(circuit, layout, home, list(zip(banks, _gains(engine, circuit, banks), strict=True)))


def _tie_to_earth(engine: Engine, loads: list[str]) -> None:
    """Loads may be all that fixes the voltage of a wire. They come back as the faintest of impedances."""
    for name in loads:
        engine.run(f'edit "load.{name}" enabled=yes model=2 status=fixed kw={_FAINT_KW} kvar=0')
    engine.run("init")
    engine.solve()


def _gains(engine: Engine, circuit: NoLoadCircuit, banks: list[Bank]) -> Floats:
    """Measured, since an open delta, a bank on one phase and a tap on the primary each give their own."""
    before, after = [bank.buses[0] for bank in banks], [bank.regulated for bank in banks]
    gains = np.empty((len(banks), 2))
    for extreme in range(2 if banks else 0):
        set_taps(engine, ((unit, unit.taps[extreme]) for bank in banks for unit in bank.units))
        engine.solve()
        volts = circuit.ordered(node_volts(engine))
        rise = np.divide(
            circuit.mean_pu(volts), circuit.scale, where=circuit.scale > 0, out=circuit.scale * 0
        )
        gains[:, extreme] = rise[after] / rise[before]
    return gains
