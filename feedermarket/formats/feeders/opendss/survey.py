"""What OpenDSS finds under load: its own solution, the loads and generators, and how capacitors switch."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from feedermarket.dno.network.feeder import ExistingGenerator
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.feeders.opendss.circuit import node_volts, primitive_admittance
from feedermarket.messages.arrays import Complexes

if TYPE_CHECKING:
    from feedermarket.formats.feeders.opendss.engine import Engine

LIGHT_LOAD = 0.3
"""The second point at which regulators are fitted, as a share of nominal load."""
LOAD_STEP = 0.1
_LIGHTER = tuple(round(LOAD_STEP * n, 1) for n in range(9, 0, -1))
_HEAVIER = tuple(round(LOAD_STEP * n, 1) for n in range(11, 16))

_OTHER_DEVICES = ("Storage", "IndMach012", "Isource", "VCCS", "VSConverter", "UPFC")
DEVICES = ("Load", "Generator", "PVSystem", *_OTHER_DEVICES)
_VARIABLE = 0
"""The status of a load that follows LoadMult."""
_PROTECTION = ("Fuse", "Relay", "Recloser")
_UNSERVED_SHARE = 1e-3
"""A load that draws less of its rating than this is on a dead phase."""


@dataclass(frozen=True)
class Device:
    """A load or a generator, and how it is wired."""

    name: str
    """With its class."""
    bus: str
    drawn_kva: complex
    pairs: list[tuple[str, str]]
    """Of nodes, such as `650.1` and `650.0`."""


@dataclass(frozen=True)
class Survey:
    volts: dict[float, dict[str, complex]]
    """By load level, then by node, such as `650.1`. Levels that OpenDSS could not solve are absent."""
    losses_kw: float
    loads: list[Device]
    generators: list[tuple[Device, ExistingGenerator]]
    """The numbers of their buses are not known yet."""
    capacitors: dict[str, dict[float, Complexes]]
    """Each one's primitive admittance by load level."""
    taps: dict[tuple[str, int], float]
    """At nominal load, by transformer and winding."""
    controls_act: bool
    regulator_controls: list[str]
    """Those that the file enables."""

    @cached_property
    def load_kva(self) -> dict[str, complex]:
        by_bus = defaultdict[str, complex](complex)
        for load in self.loads:
            by_bus[load.bus] += load.drawn_kva
        return by_bus


def survey(engine: Engine, notes: list[str]) -> Survey:
    """Starts from the solution at nominal load, and leaves the engine at some other level."""
    api = engine.api
    controls_act = api.Solution.ControlMode() >= 0
    result = Survey(
        volts={},
        losses_kw=api.Circuit.Losses()[0] / 1000,
        loads=_loads(engine, notes),
        generators=_generators(engine),
        capacitors=defaultdict(dict),
        taps={},
        controls_act=controls_act,
        regulator_controls=list(engine.each("RegControl")),
    )
    _record(engine, result, 1.0)
    _hold_autotransformers(engine, notes)
    result.taps.update(_tap(engine, name) for name in list(engine.each("RegControl")))
    if not controls_act or not (api.RegControls.Count() or api.CapControls.Count()):
        return result
    some_off = any(0 in api.Capacitors.States() for _ in api.Capacitors)
    levels = _LIGHTER + _HEAVIER * some_off if api.CapControls.Count() else (LIGHT_LOAD,)
    disable(engine, _PROTECTION)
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
        if load.Status() != _VARIABLE:
            kw, kvar = load.kW(), load.kvar()
            load.Status(_VARIABLE)
            if multiplier != 1:
                load.kW(kw / multiplier)
                load.kvar(kvar / multiplier)


def disable(engine: Engine, kinds: tuple[str, ...]) -> None:
    for kind in kinds:
        for _ in engine.each(kind):
            engine.api.CktElement.Enabled(False)


def disable_strays(engine: Engine, notes: list[str]) -> None:
    """Devices on buses that nothing else touches, and empty loads, can make the whole circuit singular."""
    api, strays = engine.api, []
    wired = {engine.bus() for _ in engine.each("Vsource")}
    more = api.PDElements.First()
    while more:
        wired.update(engine.buses())
        more = api.PDElements.Next()
    for kind in DEVICES:
        for name in engine.each(kind):
            if engine.bus() not in wired:
                strays.append(f"{kind.lower()}.{name}")
                api.CktElement.Enabled(False)
    for load in api.Loads:
        if not load.kW() and not load.kvar():
            api.CktElement.Enabled(False)
    if strays:
        notes.append(f"Left out, since no branch leads to their bus: {listed(strays)}.")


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
        result.volts[level] = node_volts(engine)
    for name in engine.each("Capacitor"):
        result.capacitors[f"capacitor.{name}"][level] = primitive_admittance(engine)


def _tap(engine: Engine, control: str) -> tuple[tuple[str, int], float]:
    controls, transformers = engine.api.RegControls, engine.api.Transformers
    controls.Name(control)
    transformer, winding = controls.Transformer().lower(), controls.TapWinding()
    transformers.Name(transformer)
    transformers.Wdg(winding)
    return (transformer, winding), transformers.Tap()


def _drawn_kva(engine: Engine) -> complex:
    return complex(*engine.api.CktElement.TotalPowers()[:2])


def _device(engine: Engine, kind: str, name: str, drawn_kva: complex) -> Device:
    phases, (nodes, *second) = engine.api.CktElement.NumPhases(), engine.terminals()
    if second:
        others = second[0]
    elif kind != "VCCS" and engine.value("conn").lower() == "delta":
        others = nodes[1:] + nodes[:1]
    else:
        others = [nodes[phases] if len(nodes) > phases else f"{engine.bus()}.0"] * phases
    pairs = list(zip(nodes[:phases], others[:phases], strict=True))
    return Device(f"{kind.lower()}.{name}", engine.bus(), drawn_kva, pairs)


def _loads(engine: Engine, notes: list[str]) -> list[Device]:
    api, found = engine.api, []
    multiplier, unserved, others, idle = api.Solution.LoadMult(), [], [], []
    for load in api.Loads:
        kva = complex(load.kW(), load.kvar()) * (multiplier if load.Status() == _VARIABLE else 1)
        if abs(_drawn_kva(engine)) < _UNSERVED_SHARE * abs(kva):
            unserved.append((load.Name(), kva.real))
        else:
            found.append(_device(engine, "Load", load.Name(), kva))
    for kind in _OTHER_DEVICES:
        for name in engine.each(kind):
            if kind == "Storage" and engine.value("state").lower().startswith("idl"):
                idle.append(name)
            else:
                found.append(_device(engine, kind, name, _drawn_kva(engine)))
                others.append(f"{kind}.{name}")
    if multiplier != 1:
        notes.append(f"Nominal load includes the file's LoadMult of {multiplier:g}.")
    if unserved:
        names, powers_kw = zip(*unserved, strict=True)
        notes.append(
            f"Left out, since they have no supply: loads {listed(names)}, with {sum(powers_kw):,.1f} kW."
        )
    if others:
        notes.append(f"Counted as load, at their power in OpenDSS's solution: {listed(others)}.")
    if idle:
        notes.append(f"Left out: idle storage {listed(idle)}. A scenario adds batteries under `storage`.")
    return found


def _generators(engine: Engine) -> list[tuple[Device, ExistingGenerator]]:
    found = []
    for element, kind in (("Generator", "conventional"), ("PVSystem", "pv")):
        for name in engine.each(element):
            output = np.round(-_drawn_kva(engine), 3) + 0
            if kind == "pv":
                most_kw = min(float(engine.value("pmpp")), float(engine.value("kva")))
            else:
                most_kw = float(engine.value("kw"))
            # Only a voltage-controlled generator (model 3) has a reactive range; others keep a power factor.
            ranged = kind != "pv" and engine.value("model") == "3"
            kvars = [float(engine.value(key)) for key in ("minkvar", "maxkvar")] if ranged else [0.0]
            powers_kw, kvars = [0.0, most_kw, output.real], [*kvars, output.imag]
            limits = min(powers_kw), max(powers_kw), min(kvars), max(kvars)
            generator = ExistingGenerator(name, -1, kind, output.real, output.imag, *limits)
            found.append((_device(engine, element, name, -output), generator))
    return found
