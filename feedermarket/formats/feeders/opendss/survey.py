"""What OpenDSS finds under load: its own solution, the loads and generators, and how capacitors switch."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from feedermarket.dno.network.feeder import ExistingGenerator, Profile
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.feeders.opendss.devices import VARIABLE, Device, read_loads
from feedermarket.formats.feeders.opendss.generators import read_generators
from feedermarket.formats.feeders.opendss.ratings import node_volts, primitive_admittance
from feedermarket.formats.feeders.opendss.shapes import Shapes
from feedermarket.formats.feeders.opendss.topology import LIGHT_LOAD, LOAD_STEP
from feedermarket.formats.feeders.opendss.wind import Turbine
from feedermarket.messages.arrays import Complexes

if TYPE_CHECKING:
    from feedermarket.formats.feeders.opendss.engine import Engine

_LIGHTER = tuple(round(LOAD_STEP * n, 1) for n in range(9, 0, -1))
_HEAVIER = tuple(round(LOAD_STEP * n, 1) for n in range(11, 16))

_PROTECTION = ("Fuse", "Relay", "Recloser")


@dataclass(frozen=True)
class Survey:
    volts: dict[float, dict[str, complex]]
    """By load level, then by node, such as `650.1`. Levels that OpenDSS could not solve are absent."""
    losses_kw: float
    loads: list[Device]
    generators: list[tuple[Device, ExistingGenerator]]
    """The numbers of their buses are not known yet."""
    profiles: list[Profile]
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


def survey(engine: Engine, shapes: Shapes, turbines: dict[str, Turbine], notes: list[str]) -> Survey:
    """Starts from the solution at nominal load, and leaves the engine at some other level."""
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
        if load.Status() != VARIABLE:
            kw, kvar = load.kW(), load.kvar()
            load.Status(VARIABLE)
            if multiplier != 1:
                load.kW(kw / multiplier)
                load.kvar(kvar / multiplier)


def disable(engine: Engine, kinds: tuple[str, ...]) -> None:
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
