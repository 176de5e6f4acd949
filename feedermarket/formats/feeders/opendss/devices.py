"""Loads, generators and batteries, as they are in OpenDSS's solution at nominal load."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from feedermarket.dno.network.feeder import EnergyStore, ExistingGenerator, Following
from feedermarket.formats.feeders.checks import made_unique
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.feeders.opendss.shapes import CONSTANT, LoadShape, Shapes
from feedermarket.formats.feeders.opendss.solar import solar_output_kw
from feedermarket.formats.feeders.opendss.wind import Turbine
from feedermarket.messages.arrays import Floats

if TYPE_CHECKING:
    from feedermarket.formats.feeders.opendss.engine import Engine

_OTHER_DEVICES = ("IndMach012", "Isource", "VCCS", "VSConverter", "UPFC")
_GENERATORS = ("Generator", "PVSystem", "Storage")
DEVICES = ("Load", *_GENERATORS, *_OTHER_DEVICES)
VARIABLE, _FIXED = 0, 1
"""The status of a load that follows LoadMult and its shape, and of one that follows neither."""
_UNSERVED_SHARE = 1e-3
"""A load that draws less of its rating than this is on a dead phase."""
_ASTRAY_SHARE = 0.3
"""No usual voltage moves a device this far from its stated power."""
_HOLDS_VOLTAGE = "3"
_ONE_KW = "feedermarket-one-kw"


@dataclass(frozen=True)
class Device:
    """A load or a generator, and how it is wired."""

    name: str
    """With its class."""
    bus: str
    drawn_kva: complex
    pairs: list[tuple[str, str]]
    """Of nodes, such as `650.1` and `650.0`."""
    follows: Following | None = None
    """Of a load."""

    def scaled(self, share: float) -> Device:
        if follows := self.follows:
            follows = replace(follows, kw=share * follows.kw, kvar=share * follows.kvar)
        return replace(self, drawn_kva=share * self.drawn_kva, follows=follows)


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
    actual = {shape.Name() for shape in api.LoadShape if shape.UseActual()}
    for load in api.Loads:
        if not (load.kW() or load.kvar() or actual & {load.Daily(), load.Yearly(), load.Duty()}):
            api.CktElement.Enabled(False)
    if strays:
        notes.append(f"Left out, since no branch leads to their bus: {listed(strays)}.")


def disable_opened(engine: Engine, notes: list[str]) -> None:
    """One open phase stops a generator or a battery, while a load keeps its others."""
    opened = []
    for kind in DEVICES:
        for name in engine.each(kind):
            closed = _closed_pairs(engine, kind)
            if not (any(closed) if kind == "Load" else all(closed)):
                opened.append(f"{kind.lower()}.{name}")
                engine.api.CktElement.Enabled(False)
    if opened:
        notes.append(f"Left out, since their terminal is open: {listed(opened)}.")


def _closed_pairs(engine: Engine, kind: str) -> list[bool]:
    """Of the active device, in the order of its pairs of nodes."""
    element = engine.api.CktElement
    if not element.IsOpen(1, 0):
        return [True] * element.NumPhases()
    closed = [not element.IsOpen(1, 1 + conductor) for conductor in range(element.NumConductors())]
    others = closed[1:] + closed[:1] if _is_delta(engine, kind) else [closed[-1]] * len(closed)
    return [one and other for one, other in zip(closed, others, strict=True)][: element.NumPhases()]


def _astray_notes(names: list[str]) -> list[str]:
    return [
        f"In OpenDSS's own solution {listed(names)} far exceed their stated power, which holds here. Check "
        "their kV: outside Vminpu and Vmaxpu, OpenDSS takes a device for an impedance."
    ] * bool(names)


def read_loads(engine: Engine, shapes: Shapes, notes: list[str]) -> list[Device]:
    api, found, unserved, opened, astray = engine.api, [], [], [], []
    multiplier = api.Solution.LoadMult()
    engine.run(f"new loadshape.{_ONE_KW} npts=1 mult=[1] useactual=yes")
    for name in engine.each("Load"):
        api.Loads.Name(name)
        status = api.Loads.Status()
        kva = complex(api.Loads.kW(), api.Loads.kvar()) * engine.phase_copies
        kva *= multiplier if status == VARIABLE else 1
        if (drawn := abs(_drawn_kva(engine))) < _UNSERVED_SHARE * abs(kva):
            unserved.append((name, kva.real))
            continue
        device, closed = _device(engine, "Load", name, kva), _closed_pairs(engine, "Load")
        share = sum(closed) / len(closed)
        opened += [name] * (share < 1)
        astray += [device.name] * (drawn > (1 + _ASTRAY_SHARE) * abs(kva))
        if status != _FIXED:
            # OpenDSS's yearly solution alone knows no exemption.
            further = multiplier if status != VARIABLE and shapes.mode == "yearly" else 1
            if shape := shapes.of(device.name) or (None if further == 1 else CONSTANT):
                device = replace(
                    device, follows=_following(engine, device.name, shapes, shape, further * kva)
                )
        found.append(replace(device.scaled(share), pairs=list(compress(device.pairs, closed))))
    for kind in _OTHER_DEVICES:
        found += [_device(engine, kind, name, _drawn_kva(engine)) for name in engine.each(kind)]
    notes += _astray_notes(astray)
    if opened:
        notes.append(f"Left out, since they are open: some phases of loads {listed(opened)}.")
    if multiplier != 1:
        notes.append(f"Nominal load includes the file's LoadMult of {multiplier:g}.")
    if unserved:
        names, powers_kw = zip(*unserved, strict=True)
        notes.append(
            f"Left out, since they have no supply: loads {listed(names)}, with {sum(powers_kw):,.1f} kW. "
            "Check their switches and phases, and that their kV is not in volts."
        )
    return found


def _following(engine: Engine, element: str, shapes: Shapes, shape: LoadShape, kva: complex) -> Following:
    """How the active load follows its shape. Where a shape of kW has no kvar, or 0, a stated PF holds."""
    profile = shape.profile
    if shape.is_actual:
        # The engine tells a stated PF from its default only by the kvar that it sets on taking such a shape.
        load = engine.api.Loads
        kw, kvar = load.kW(), load.kvar()
        engine.run(f'edit "{element}" duty={_ONE_KW}')
        kvar_per_kw = load.kvar()
        engine.run(f'edit "{element}" kw={kw!r} kvar={kvar!r}')
        kva = complex(1, kvar_per_kw if profile.of_kvar is None else 1) * engine.phase_copies
        if profile.of_kvar is not None and kvar_per_kw:
            of_kvar = np.where(profile.of_kvar == 0, kvar_per_kw * profile.of_kw, profile.of_kvar)
            profile = replace(profile, of_kvar=of_kvar)
    return Following(shapes.keep(profile), kva.real, kva.imag)


def read_generators(
    engine: Engine, shapes: Shapes, turbines: dict[str, Turbine], notes: list[str]
) -> list[tuple[Device, ExistingGenerator]]:
    """With the batteries. The numbers of their buses are not known yet."""
    devices, generators, astray, uneven = [], [], [], list[bool]()
    for kind, read in zip(_GENERATORS, (_conventional, _solar, _battery), strict=True):
        for name in engine.each(kind):
            output = np.round(-_drawn_kva(engine), 3) + 0
            device = _device(engine, kind, name, -output)
            blank = ExistingGenerator(name, -1, "conventional", 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
            uneven.append(kind == "Storage" and not math.isclose(_energy_factor(engine), 1))
            turbine = turbines.get(name) if kind == "Generator" else None
            rated = _wind(engine, blank, shapes, turbine) if turbine else read(engine, blank, shapes)
            kw = float(np.clip(output.real, rated.p_min_kw, rated.p_max_kw))
            share = kw / output.real if kw else 1.0
            astray += [device.name] * bool(share < 1 / (1 + _ASTRAY_SHARE))
            devices.append(device.scaled(share))
            generators.append(_with_output(rated, kw, float(share * output.imag)))
    names = made_unique([one.name for one in generators])
    generators = [replace(one, name=name) for one, name in zip(generators, names, strict=True)]
    notes += _astray_notes(astray) + _market_notes(generators, list(compress(names, uneven)))
    return list(zip(devices, generators, strict=True))


def _market_notes(generators: list[ExistingGenerator], uneven: list[str]) -> list[str]:
    notes = []
    if reactive := [one.name for one in generators if one.kind != "battery" and one.q_kvar]:
        notes.append(
            f"Generators {listed(reactive)} keep their power factor only where feeder.devices sets "
            "dispatchable to false. Otherwise the market chooses their kvar, at any output and "
            "whatever an inverter's kVA."
        )
    if uneven:
        notes.append(
            f"The kWh of batteries {listed(uneven)} are scaled by the root of %EffDischarge over %EffCharge. "
            "So they take and give what they do in OpenDSS, although a battery here loses alike both ways."
        )
    return notes


def _with_output(rated: ExistingGenerator, kw: float, kvar: float) -> ExistingGenerator:
    least_kvar, most_kvar = min(rated.q_min_kvar, kvar), max(rated.q_max_kvar, kvar)
    return replace(rated, p_kw=kw, q_kvar=kvar, q_min_kvar=least_kvar, q_max_kvar=most_kvar)


def _conventional(engine: Engine, blank: ExistingGenerator, shapes: Shapes) -> ExistingGenerator:
    copies = engine.phase_copies
    kw, kvars = copies * engine.number("kw"), [0.0]
    varies = engine.value("status").lower() != "fixed"
    multiplied_kw = kw * engine.api.Solution.GenMult() if varies else kw
    powers_kw = [0.0, kw, multiplied_kw]
    if engine.value("model") == _HOLDS_VOLTAGE:
        kvars += [copies * engine.number(key) for key in ("minkvar", "maxkvar")]
    if varies and (shape := shapes.of(f"generator.{blank.name}")):
        profile = shape.profile
        at_one = float(copies) if shape.is_actual else multiplied_kw
        if profile.of_kvar is not None:
            shapes.pass_over(f"{profile.name} (QMult)", "a Generator follows only the active power")
        blank = replace(blank, follows=Following(shapes.keep(profile), at_one))
    return replace(
        blank, p_min_kw=min(powers_kw), p_max_kw=max(powers_kw), q_min_kvar=min(kvars), q_max_kvar=max(kvars)
    )


def _wind(engine: Engine, blank: ExistingGenerator, shapes: Shapes, turbine: Turbine) -> ExistingGenerator:
    most_kw, follows = turbine.copies * turbine.rated_kw * engine.api.Solution.GenMult(), None
    if most_kw > 0 and (shape := shapes.of(f"generator.{blank.name}")):
        shares = turbine.output_kw(engine, shape.profile.of_kw) / turbine.rated_kw
        follows = _following_shares(shapes, shape, shares, most_kw)
    return replace(blank, kind="wind", kind_from="class WindGen", p_max_kw=most_kw, follows=follows)


def _solar(engine: Engine, blank: ExistingGenerator, shapes: Shapes) -> ExistingGenerator:
    panels_kw, inverter_kva = engine.number("pmpp") * engine.number("%pmpp") / 100, engine.number("kva")
    most_kw, follows = engine.phase_copies * max(min(panels_kw, inverter_kva), 0.0), None
    shape = shapes.of(element := f"pvsystem.{blank.name}")
    temperatures = shapes.temperatures(element, shape)
    if most_kw > 0 and shape:
        output_kw = engine.phase_copies * solar_output_kw(engine, shape.profile.of_kw, temperatures)
        follows = _following_shares(shapes, shape, output_kw / most_kw, most_kw)
    return replace(blank, kind="pv", kind_from="class PVSystem", p_max_kw=most_kw, follows=follows)


def _following_shares(shapes: Shapes, shape: LoadShape, shares: Floats, most_kw: float) -> Following:
    """Shares of `most_kw` in the steps of the shape. Rounding lets plants that are alike share a profile."""
    return Following(shapes.keep(replace(shape.profile, of_kw=np.round(shares, 9), of_kvar=None)), most_kw)


def _battery(engine: Engine, blank: ExistingGenerator, _: Shapes) -> ExistingGenerator:
    most_kw = min(engine.number("kwrated") * engine.number("%kwrated") / 100, engine.number("kva"))
    most_kw *= engine.phase_copies
    capacity_kwh, store = engine.number("kwhrated"), None
    efficiency = engine.number("%effcharge") * engine.number("%effdischarge") / 100**2
    if 0 < capacity_kwh < math.inf and efficiency > 0:
        stored_kwh = float(np.clip(engine.number("kwhstored"), 0, capacity_kwh))
        # One that starts below its reserve need not charge at once.
        least_kwh = float(np.clip(capacity_kwh * engine.number("%reserve") / 100, 0, stored_kwh))
        store = EnergyStore(capacity_kwh, stored_kwh, least_kwh, min(efficiency, 1.0))
        store = store.resized(_energy_factor(engine), inverter=False)
    return replace(
        blank,
        kind="battery",
        kind_from="class Storage",
        p_min_kw=-abs(most_kw),
        p_max_kw=abs(most_kw),
        store=store,
    )


def _energy_factor(engine: Engine) -> float:
    """On the active battery's kWh, with which equal losses both ways give the flows of its unequal ones."""
    charging, discharging = engine.number("%effcharge"), engine.number("%effdischarge")
    return math.sqrt(discharging / charging) if min(charging, discharging) > 0 else 1.0


def _drawn_kva(engine: Engine) -> complex:
    return complex(*engine.api.CktElement.TotalPowers()[:2])


def _is_delta(engine: Engine, kind: str) -> bool:
    return kind in ("Load", *_GENERATORS, "IndMach012") and engine.value("conn").lower() == "delta"


def _device(engine: Engine, kind: str, name: str, drawn_kva: complex) -> Device:
    phases, (nodes, *second) = engine.api.CktElement.NumPhases(), engine.terminals()
    if second:
        others = second[0]
    elif _is_delta(engine, kind):
        others = nodes[1:] + nodes[:1]
    else:
        others = [nodes[phases] if len(nodes) > phases else f"{engine.bus()}.0"] * phases
    pairs = list(zip(nodes[:phases], others[:phases], strict=True))
    return Device(f"{kind.lower()}.{name}", engine.bus(), drawn_kva, pairs)
