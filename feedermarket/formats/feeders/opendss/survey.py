"""What OpenDSS finds under load and without it, which is what the child process sends back."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from feedermarket.dno.network.circuit import Circuit
from feedermarket.dno.network.feeder import ExistingGenerator, NoCircuit, Profile
from feedermarket.errors import Fault
from feedermarket.formats.feeders.coordinates import Coordinates
from feedermarket.formats.feeders.equivalent.reduction import Element, NoLoadCircuit, VoltageSource
from feedermarket.formats.feeders.equivalent.topology import (
    LIGHT_LOAD,
    LOAD_STEP,
    Bank,
    RegulatorUnit,
    Topology,
    find_banks,
    gather_phases,
    lay_out,
    with_base_voltages,
    with_neutrals,
)
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.feeders.opendss.generators import Turbine, read_generators
from feedermarket.formats.feeders.opendss.loads import DEVICES, VARIABLE, Device, Shapes, read_loads
from feedermarket.formats.feeders.opendss.ratings import stated_amps, stated_kva
from feedermarket.messages.arrays import Complexes, Floats, Ints

if TYPE_CHECKING:
    from feedermarket.formats.feeders.opendss.engine import Engine


_LIGHTER = tuple(round(LOAD_STEP * n, 1) for n in range(9, 0, -1))
_HEAVIER = tuple(round(LOAD_STEP * n, 1) for n in range(11, 16))

_PROTECTION = ("Fuse", "Relay", "Recloser")

_FAINT_KW = 1e-5

_TRANSFORMERS = ("Transformer", "AutoTrans")

_PASSIVE = ("Line", "Reactor", "Capacitor", *_TRANSFORMERS)


@dataclass(frozen=True)
class Survey:
    """What OpenDSS finds under load: its own solution, the devices, and how capacitors switch."""

    volts: dict[float, dict[str, complex]]
    """Voltages by load level, then by node, such as `650.1`. Levels that did not solve are absent."""
    losses_kw: float
    loads: list[Device]
    generators: list[tuple[Device, ExistingGenerator]]
    """The generators with their wiring. The numbers of their buses are not known yet."""
    profiles: list[Profile]
    capacitors: dict[str, dict[float, Complexes]]
    """Each capacitor's primitive admittance in siemens, by load level."""
    taps: dict[tuple[str, int], float]
    """The taps at nominal load, by transformer and winding."""
    controls_act: bool
    regulator_controls: list[str]
    """The RegControls that the file enables."""

    @cached_property
    def load_kva(self) -> dict[str, complex]:
        by_bus = defaultdict[str, complex](complex)
        for load in self.loads:
            by_bus[load.bus] += load.drawn_kva
        return by_bus


def survey(engine: Engine, shapes: Shapes, turbines: dict[str, Turbine], notes: list[str]) -> Survey:
    """Survey the model from its solution at nominal load. This leaves the engine at some other level."""
    api = engine.api
    controls_act = api.Solution.ControlMode() >= 0
    result = Survey(
        volts={},
        losses_kw=api.Circuit.Losses()[0] / 1000,
        generators=read_generators(engine, shapes, turbines, notes),
        loads=read_loads(engine, shapes, notes),
        profiles=shapes.profiles(),
        capacitors=defaultdict(dict),
        taps={},
        controls_act=controls_act,
        regulator_controls=list(engine.each("RegControl")),
    )
    notes += shapes.notes()
    _record(engine, result, 1.0)
    _hold_autotransformers(engine, notes)
    result.taps.update(_tap(engine, name) for name in list(engine.each("RegControl")))
    if not controls_act or not (api.RegControls.Count() or api.CapControls.Count()):
        return result
    some_off = any(0 in api.Capacitors.States() for _ in api.Capacitors)
    levels = _LIGHTER + _HEAVIER * some_off if api.CapControls.Count() else (LIGHT_LOAD,)
    _disable(engine, _PROTECTION)
    nominal = api.Solution.LoadMult() or 1.0
    _let_all_loads_vary(engine, nominal)
    for level in levels:
        api.Solution.LoadMult(nominal * level)
        if engine.solve():
            _record(engine, result, level)
    return result


def _let_all_loads_vary(engine: Engine, multiplier: float) -> None:
    """A load level is a share of all load, also of that which the file exempts from its multiplier."""
    for load in engine.api.Loads:
        if load.Status() != VARIABLE:
            kw, kvar = load.kW(), load.kvar()
            load.Status(VARIABLE)
            if multiplier != 1:
                load.kW(kw / multiplier)
                load.kvar(kvar / multiplier)


def _disable(engine: Engine, kinds: tuple[str, ...]) -> None:
    for kind in kinds:
        for _ in engine.each(kind):
            engine.api.CktElement.Enabled(False)


def _hold_autotransformers(engine: Engine, notes: list[str]) -> None:
    ordinary, held = set(engine.api.Transformers.AllNames()), []
    for name in engine.each("RegControl"):
        if engine.value("transformer").lower() not in ordinary:
            engine.api.CktElement.Enabled(False)
            held.append(name)
    if held:
        notes.append(
            f"In a balanced run, regulators {listed(held)} keep their nominal-load taps, since they act on "
            "an AutoTrans."
        )


def _record(engine: Engine, result: Survey, level: float) -> None:
    if level in (1.0, LIGHT_LOAD):
        result.volts[level] = engine.node_volts()
    for name in engine.each("Capacitor"):
        result.capacitors[f"capacitor.{name}"][level] = engine.primitive_admittance()


def _tap(engine: Engine, control: str) -> tuple[tuple[str, int], float]:
    controls, transformers = engine.api.RegControls, engine.api.Transformers
    controls.Name(control)
    transformer, winding = controls.Transformer().lower(), controls.TapWinding()
    transformers.Name(transformer)
    transformers.Wdg(winding)
    return (transformer, winding), transformers.Tap()


@dataclass(frozen=True)
class Unloaded:
    """The circuit with no load, from which the equivalent's branches and tap ranges follow."""

    circuit: NoLoadCircuit
    layout: Topology
    home: Ints
    """The bus that has taken over each bus's nodes, which is nearly always the bus itself."""
    banks: list[tuple[Bank, Floats]]
    """The banks that follow the load, with their voltage gains at the extreme taps over that at neutral."""


def unload(engine: Engine, survey: Survey, notes: list[str]) -> Unloaded:
    """Solve with no load, no capacitors and regulators at neutral. This changes the engine's circuit."""
    units = _read_units(engine) if survey.controls_act else []
    engine.run("set controlmode=off")
    loads = list(engine.each("Load"))
    _disable(engine, DEVICES)
    for name in list(engine.each("Capacitor")):
        engine.api.Capacitors.Name(name)
        if len(set(engine.buses())) == 1:  # A series capacitor is a branch, and stays.
            engine.api.Capacitors.States([0] * engine.api.Capacitors.NumSteps())
    _set_taps(engine, ((unit, 1.0) for unit in units))
    engine.solve()
    if not engine.has_voltage():
        _tie_to_earth(engine, loads)
    circuit = _read_circuit(engine)
    layout = lay_out(circuit)
    circuit = with_base_voltages(circuit, layout, notes)
    number = {name: bus for bus, name in enumerate(circuit.buses)}
    banks = find_banks(layout, units, number)
    home = gather_phases(circuit, layout, [bank.buses for bank in banks])
    if (home != np.arange(len(home))).any():
        circuit = replace(circuit, node_bus=home[circuit.node_bus])
        layout = lay_out(circuit)
        banks = find_banks(layout, units, {name: int(home[bus]) for name, bus in number.items()})

    frozen = [bank for bank in banks if bank.regulated == bank.buses[0] or layout.on_loop(bank.buses)]
    if frozen:
        held = [unit for bank in frozen for unit in bank.units]
        notes.append(
            f"In a balanced run, regulators {listed(unit.name for unit in held)} keep their nominal-load "
            "taps, since they lie on a loop or face the source."
        )
        _set_taps(engine, ((unit, survey.taps[unit.transformer, unit.tap_winding]) for unit in held))
        engine.solve()
        circuit = replace(_read_circuit(engine), base_volts=circuit.base_volts, node_bus=circuit.node_bus)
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
    """Each bank's voltage gain at its two extreme taps, over that at neutral.

    It is measured, since an open delta, a bank on one phase and a tap on the primary each give their own.
    """
    before, after = [bank.buses[0] for bank in banks], [bank.regulated for bank in banks]
    gains = np.empty((len(banks), 2))
    for extreme in range(2 if banks else 0):
        _set_taps(engine, ((unit, unit.taps[extreme]) for bank in banks for unit in bank.units))
        engine.solve()
        volts = circuit.ordered(engine.node_volts())
        rise = np.divide(
            circuit.mean_pu(volts), circuit.scale, where=circuit.scale > 0, out=circuit.scale * 0
        )
        gains[:, extreme] = rise[after] / rise[before]
    return gains


def _read_circuit(engine: Engine) -> NoLoadCircuit:
    """The circuit as it was last solved. A bus without a base voltage has NaN."""
    api = engine.api
    buses, base_volts = [name.lower() for name in api.Circuit.AllBusNames()], []
    for index in range(len(buses)):
        api.Circuit.SetActiveBusi(index)
        base_volts.append(api.Bus.kVBase() * 1000 or math.nan)
    volts, number = engine.node_volts(), {name: index for index, name in enumerate(buses)}
    return NoLoadCircuit(
        buses,
        np.array(base_volts),
        list(volts),
        np.array([number[node.rpartition(".")[0]] for node in volts], dtype=np.int64),
        np.array(list(volts.values())),
        [_element(engine, kind, name) for kind in _PASSIVE for name in engine.each(kind)],
        [_supply(engine, name) for name in engine.each("Vsource")],
    )


def _element(engine: Engine, kind: str, name: str) -> Element:
    amps = stated_amps(engine) if kind == "Line" else math.inf
    kva = stated_kva(engine) if kind in _TRANSFORMERS else math.inf
    conductors = np.array(engine.api.CktElement.NodeRef(), dtype=np.int64) - 1
    amps, kva = (rating * engine.phase_copies if rating > 0 else math.inf for rating in (amps, kva))
    return Element(
        f"{kind.lower()}.{name}", conductors, engine.primitive_admittance(), amps, kva, amps < math.inf
    )


def _supply(engine: Engine, name: str) -> VoltageSource:
    phases = engine.api.CktElement.NumPhases()
    line_to_line = 2 * math.sin(math.pi / phases) if phases > 1 else 1.0
    base_volts = float(engine.value("basekv")) * 1000 / line_to_line
    element = _element(engine, "Vsource", name)
    # Its last solution takes in its angle and its sequence.
    volts, amperes = (
        np.array(values, float).view(complex).reshape(2, -1)
        for values in (engine.api.CktElement.Voltages(), engine.api.CktElement.Currents())
    )
    drop = np.linalg.lstsq(element.admittance[:phases, :phases], amperes[0] * engine.phase_copies)[0]
    behind = np.append(np.round(volts[0] - volts[1] - drop, 8), np.zeros(phases))
    return VoltageSource(element, base_volts, engine.number("pu"), behind)


def _read_units(engine: Engine) -> list[RegulatorUnit]:
    controls, transformers, units = engine.api.RegControls, engine.api.Transformers, []
    for name in list(engine.each("RegControl")):
        controls.Name(name)
        ratio = controls.PTRatio()
        amps = controls.CTPrimary() * engine.phase_copies
        winding = controls.Winding()
        sensing = {
            "set_point_volts": controls.ForwardVreg() * ratio,
            "band_volts": controls.ForwardBand() * ratio,
            "compensator_ohm": complex(controls.ForwardR(), controls.ForwardX()) * ratio / (amps or np.inf),
            "remote": bool(controls.MonitoredBus()) or float(engine.value("ldc_z")) != 0,
        }
        # With a MaxTapChange of 0 the tap is locked.
        transformer = controls.Transformer().lower()
        tap_winding = controls.TapWinding()
        moves = controls.MaxTapChange()
        transformers.Name(transformer)
        transformers.Wdg(winding)
        bus = engine.bus(winding - 1)
        phases = engine.api.CktElement.NumPhases()
        delta = transformers.IsDelta()
        transformers.Wdg(tap_winding)
        span = {"taps": (transformers.MinTap(), transformers.MaxTap()), "positions": transformers.NumTaps()}
        if moves and engine.api.CktElement.Enabled():
            units.append(
                RegulatorUnit(name, transformer, winding, tap_winding, bus, phases, delta, **sensing, **span)
            )
    return units


def _set_taps(engine: Engine, taps: Iterable[tuple[RegulatorUnit, float]]) -> None:
    for unit, tap in taps:
        engine.run(f'edit "transformer.{unit.transformer}" wdg={unit.tap_winding} tap={tap!r}')


@dataclass(frozen=True)
class DssModel:
    """What OpenDSS makes of a model. A field may be of any type that `child.encode` carries."""

    name: str
    loaded: Survey
    unloaded: Unloaded
    circuit: Circuit | None
    """The circuit, in which some pairs of devices may have no supply."""
    no_circuit: NoCircuit
    circuit_notes: list[str]
    band_pu: tuple[float, float]
    """The voltage limits, which are NaN unless the file sets them."""
    coordinates: Coordinates
    files: tuple[Path, ...]
    notes: list[str]


@dataclass(frozen=True)
class Answer:
    """All that the child process sends back."""

    model: DssModel | None
    faults: tuple[Fault, ...] = ()
    """What is wrong with the file, if there is no model."""
    failure: str = ""
    """What went wrong in our own code, if there are no faults either."""
