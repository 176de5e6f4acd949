"""PVSystems, WindGens, Generators and Storage, as they are in OpenDSS's solution at nominal load.

This engine lacks the class WindGen. A Generator stands in for each, at the output of its power curve.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from feedermarket.dno.network.feeder import EnergyStore, ExistingGenerator, Following
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.feeders.opendss import syntax
from feedermarket.formats.feeders.opendss.loads import (
    ASTRAY_SHARE,
    GENERATORS,
    Device,
    LoadShape,
    Shapes,
    astray_notes,
    present_kva,
    read_device,
)
from feedermarket.formats.feeders.opendss.syntax import Unfit, unquote
from feedermarket.formats.feeders.tidy import made_unique
from feedermarket.messages.arrays import Floats

if TYPE_CHECKING:
    from feedermarket.formats.feeders.opendss.engine import Engine

WIND_CLASS = "windgen"
WIND_PROPERTIES = (  # noqa: SIM905
    "phases bus1 kv kw pf model yearly daily duty conn kvar class debugtrace vminpu vmaxpu kva mva dutystart "
    "dynamiceq dynout rthev xthev vss pss qss vwind qmode simmechflg apcflg qflg delt0 n_wtg vv_curve ag cp "
    "lamda p pd ploss rad vcutin vcutout spectrum basefreq enabled like"
).split()
_AS_A_GENERATOR = ("phases", "bus1", "kv", "conn", "vminpu", "vmaxpu", "yearly", "daily", "duty", "enabled")
_HOLDS_POWER_FACTOR = 1

_HOLDS_VOLTAGE = "3"


def _solar_output_kw(engine: Engine, multipliers: Floats, temperatures: Floats | None) -> Floats:
    """The active PVSystem's output in each step of its shape. Afterwards it is active no more."""
    number, panel_curve, inverter_curve = engine.number, engine.value("p-tcurve"), engine.value("effcurve")
    pmpp, kva, irradiance = map(number, ("pmpp", "kva", "irradiance"))
    most_kw, inverter = pmpp * number("%pmpp") / 100, _Inverter(engine)
    on_kw, off_kw = (kva * number(key) / 100 for key in ("%cutin", "%cutout"))
    temperatures = np.array([number("temperature")]) if temperatures is None else temperatures

    panel_kw = pmpp * irradiance * multipliers * _on_curve(engine, panel_curve, temperatures)
    # Between the two thresholds the inverter stays as it was, also where the shape begins again.
    decided = np.flatnonzero((panel_kw >= on_kw) | (panel_kw < off_kw))
    latest = np.searchsorted(decided, np.arange(len(panel_kw)), "right") - 1
    is_on = panel_kw[decided[latest]] >= max(on_kw, off_kw) if decided.size else True
    output_kw = is_on * panel_kw * _on_curve(engine, inverter_curve, panel_kw / kva)
    return inverter.passed_kw(np.clip(output_kw, 0, most_kw))


class _Inverter:
    """The active PVSystem's inverter, by its own settings. An InvControl does not act in a run."""

    def __init__(self, engine: Engine) -> None:
        self._kva, power_factor = engine.number("kva"), engine.number("pf")
        is_constant = engine.states("kvar")
        stated = _stated_kvar(engine) if is_constant else power_factor
        self._most_kvar = engine.number("kvarmax" if stated > 0 else "kvarmaxabs")
        self._kvar, self._kvar_per_kw = abs(stated) * is_constant, 0.0
        if not is_constant and power_factor:
            self._kvar_per_kw = math.sqrt(max(1 / power_factor**2 - 1, 0))
        self._no_vars_below_kw, self._all_vars_from_kw = (
            engine.number("pmpp") * engine.number(key) / 100 for key in ("%pminnovars", "%pminkvarmax")
        )
        self._keeps_factor, self._keeps_kw = engine.flag("pfpriority"), engine.flag("wattpriority")

    def passed_kw(self, offered_kw: Floats) -> Floats:
        """Reactive power has the first call on its rating, unless a priority says otherwise."""
        wanted_kvar = (self._kvar + self._kvar_per_kw * offered_kw) * (offered_kw >= self._no_vars_below_kw)
        ramp = _share(offered_kw, self._all_vars_from_kw)
        kvar = np.minimum(wanted_kvar, ramp * self._most_kvar)
        if self._keeps_factor:
            kw = offered_kw * np.where(ramp < 1, 1, _share(kvar, wanted_kvar))
            at_rating_kw = offered_kw * _share(self._kva, np.hypot(offered_kw, wanted_kvar))
            return np.where(np.hypot(kw, kvar) > self._kva, at_rating_kw, kw)
        left_kw = self._kva if self._keeps_kw else np.sqrt(np.maximum(self._kva**2 - kvar**2, 0))
        return np.minimum(offered_kw, left_kw)


def _stated_kvar(engine: Engine) -> float:
    """The engine tells only what the active PVSystem gives, so its limits are lifted for a moment."""
    lifted = dict.fromkeys(("kva", "kvarmax", "kvarmaxabs"), "1e9")
    lifted |= {"%pminnovars": "0", "%pminkvarmax": "0", "varfollowinverter": "no"}
    edit = f'edit "{engine.api.CktElement.Name()}"'
    limits = " ".join(f"{key}={engine.value(key)}" for key in lifted)
    engine.run(" ".join([edit, *map("=".join, lifted.items())]))
    kvar = engine.number("kvar")
    engine.run(f"{edit} {limits}")
    return kvar


def _share(part: Floats | float, whole: Floats | float) -> Floats:
    """`part` over `whole`, but at most 1. It is 1 where the whole is 0."""
    return np.divide(part, whole, out=np.ones(np.broadcast(part, whole).shape), where=part < whole)


def _on_curve(engine: Engine, name: str, x: Floats) -> Floats:
    """An XYCurve goes on straight beyond its ends. Without one the factor is 1."""
    if not name:
        return np.ones(len(x))
    curves = engine.api.XYCurves
    curves.Name(name)
    xs, ys = np.array(curves.XArray(), float), np.array(curves.YArray(), float)
    if len(xs) < 2 or (np.diff(xs) <= 0).any():
        return np.interp(x, xs, ys)
    left = np.clip(np.searchsorted(xs, x) - 1, 0, len(xs) - 2)
    return ys[left] + (x - xs[left]) * (np.diff(ys) / np.diff(xs))[left]


@dataclass
class Turbine:
    """A WindGen, with OpenDSS's names and defaults. Speeds are in m/s."""

    kw: float = 1000.0
    kva: float = 0.0
    pf: float = 0.88
    qmode: float = 0
    vwind: float = 12.0
    vcutin: float = 5.0
    vcutout: float = 23.0
    cp: float = 0.41
    pd: float = 1.225
    rad: float = 40.0
    ploss: str = ""
    wiring: tuple[str, ...] = ()
    copies: int = 1
    """The phases that it stands for: 3 if it is stated for one phase of a positive-sequence model."""

    @property
    def rated_kw(self) -> float:
        return self.kva * abs(self.pf) or self.kw

    def set(self, name: str, text: str) -> None:
        if name in _AS_A_GENERATOR:
            self.wiring += (f"{name}={text}",)
        elif name == "ploss":
            self.ploss = unquote(text)
        elif name == "mva":
            self.kva = 1000 * syntax.number(name, text)
        elif name == "kvar":
            self.pf = math.copysign(math.cos(math.atan2(kvar := syntax.number(name, text), self.kw)), kvar)
        elif name in WIND_PROPERTIES and name in vars(self):
            setattr(self, name, syntax.number(name, text))

    def output_kw(self, engine: Engine, speeds: Floats) -> Floats:
        losses = _on_curve(engine, self.ploss, speeds) / 100 if self.ploss else 0.0
        kw = self.cp * self.pd * math.pi * self.rad**2 * speeds**3 / 2000 * (1 - losses)
        return np.clip(kw, 0, self.rated_kw) * ((self.vcutin <= speeds) & (speeds <= self.vcutout))


class Turbines:
    """The WindGens that a script has defined so far."""

    def __init__(self) -> None:
        self.handed: dict[str, Turbine] = {}
        """The turbines that the engine has, by the name of the Generator that stands for each."""
        self._by_name: dict[str, Turbine] = {}
        self._active: list[str] = []

    def choose(self, command: str, name: str) -> None:
        name = name.lower()
        if command == "new":
            self._by_name.setdefault(name, Turbine())
        if command == "batchedit" or name == "*":
            if not re.fullmatch(r"[\w -]*|\.?\*|\.", name):
                raise Unfit(
                    "WindGens are chosen only by `.*` or by a part of their names", "edit each by name"
                )
            self._active = [each for each in self._by_name if name.strip(".*") in each]
        elif name in self._by_name:
            self._active = [name]
        else:
            raise Unfit(f"there is no WindGen {name[:60]!r}", "correct the name")

    def set(self, key: str, text: str) -> None:
        for name in self._active:
            if key != "like":
                self._by_name[name].set(key, text)
            elif other := self._by_name.get(unquote(text).lower()):
                self._by_name[name] = Turbine(**vars(other))
            else:
                raise Unfit(f"there is no WindGen {text[:60]!r}", "correct the name")

    def hand_over(self, engine: Engine) -> list[Turbine]:
        """Add the Generators, after which a script can edit the WindGens no more."""
        taken = set(engine.api.Generators.AllNames()) if self._by_name else set()
        for own, turbine in self._by_name.items():
            name = f"{own} (wind)" if own in taken else own
            kw = float(turbine.output_kw(engine, np.array([turbine.vwind]))[0])
            pf = turbine.pf if turbine.qmode == _HOLDS_POWER_FACTOR else 1
            element = syntax.element_name(f"generator.{name}")
            engine.run(f"new {element} {' '.join(turbine.wiring)} kw={kw!r} pf={pf!r}")
            self.handed[name] = turbine
        handed, self._by_name, self._active = list(self._by_name.values()), {}, []
        return handed


def read_generators(
    engine: Engine, shapes: Shapes, turbines: dict[str, Turbine], notes: list[str]
) -> list[tuple[Device, ExistingGenerator]]:
    """The generators and batteries with their wiring. The numbers of their buses are not known yet."""
    devices, generators, astray, uneven = [], [], [], list[bool]()
    for kind, read in zip(GENERATORS, (_conventional, _solar, _battery), strict=True):
        for name in engine.each(kind):
            output = np.round(-present_kva(engine), 3) + 0
            device = read_device(engine, kind, name, -output)
            blank = ExistingGenerator(name, -1, "conventional", 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
            uneven.append(kind == "Storage" and not math.isclose(_energy_factor(engine), 1))
            turbine = turbines.get(name) if kind == "Generator" else None
            rated = _wind(engine, blank, shapes, turbine) if turbine else read(engine, blank, shapes)
            kw = float(np.clip(output.real, rated.p_min_kw, rated.p_max_kw))
            share = kw / output.real if kw else 1.0
            astray += [device.name] * bool(share < 1 / (1 + ASTRAY_SHARE))
            devices.append(device.scaled(share))
            generators.append(_with_output(rated, kw, float(share * output.imag)))
    names = made_unique([one.name for one in generators])
    generators = [replace(one, name=name) for one, name in zip(generators, names, strict=True)]
    notes += astray_notes(astray) + _market_notes(generators, list(compress(names, uneven)))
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
        output_kw = engine.phase_copies * _solar_output_kw(engine, shape.profile.of_kw, temperatures)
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
    """The factor on the active battery's kWh with which equal losses give the flows of its unequal ones."""
    charging, discharging = engine.number("%effcharge"), engine.number("%effdischarge")
    return math.sqrt(discharging / charging) if min(charging, discharging) > 0 else 1.0
