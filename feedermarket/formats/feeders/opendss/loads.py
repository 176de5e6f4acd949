"""Loads as they are in OpenDSS's solution at nominal load, and the load shapes that devices follow.

Shapes become the feeder's profiles, by the rules of OpenDSS's daily, yearly and duty solutions.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from feedermarket.dno.network.feeder import Following, Profile
from feedermarket.formats.feeders.imported import listed
from feedermarket.messages.arrays import Floats
from feedermarket.messages.units import HOURS_A_DAY

if TYPE_CHECKING:
    from feedermarket.formats.feeders.opendss.engine import Engine


NO_SHAPE = "(none)"
"""An empty shape that each circuit gets. This engine refuses the `none` that takes a shape away."""
SHAPE_CLASSES = ("daily", "yearly", "duty")
_NEW_YEAR, _NEW_LEAP_YEAR = "2001-01-01T00:00", "2000-01-01T00:00"
"""A yearly shape counts from the start of a year, which has no name."""
_LEAP_YEAR_H = 8784
_LONGEST_H = 10 * _LEAP_YEAR_H
_WEEK_H = 7 * HOURS_A_DAY
_OTHER_MODE = "`Set Mode` in the file chooses among daily, yearly and duty shapes"

_OTHER_DEVICES = ("IndMach012", "Isource", "VCCS", "VSConverter", "UPFC")
GENERATORS = ("Generator", "PVSystem", "Storage")
DEVICES = ("Load", *GENERATORS, *_OTHER_DEVICES)
VARIABLE, _FIXED = 0, 1
"""The status of a load that follows LoadMult and its shape, and of one that follows neither."""
_UNSERVED_SHARE = 1e-3
"""A load that draws less of its rating than this is on a dead phase."""
ASTRAY_SHARE = 0.3
"""No usual voltage moves a device this far from its stated power."""
_ONE_KW = "feedermarket-one-kw"


@dataclass(frozen=True)
class LoadShape:
    profile: Profile
    is_actual: bool
    """Whether the values are kW and kvar, and not multipliers."""


_CONSTANT = LoadShape(Profile("constant", 60 * HOURS_A_DAY, np.ones(1)), is_actual=False)


class Shapes:
    """Finds the shape of each element, and gathers the profiles that are followed."""

    def __init__(self, engine: Engine, shape_class: str, mode: str) -> None:
        self._engine, self._class, self.mode = engine, shape_class, mode
        self._read: dict[tuple[str, bool, bool], LoadShape | str] = {}
        self._profiles: dict[tuple[object, ...], Profile] = {}
        self._names: set[str] = set()
        self._unused: dict[str, list[str]] = defaultdict(list)

    def profiles(self) -> list[Profile]:
        return list(self._profiles.values())

    def notes(self) -> list[str]:
        followed = {name for (name, *_), shape in self._read.items() if isinstance(shape, LoadShape)}
        unused = {
            why: [name for name in names if why != _OTHER_MODE or name not in followed]
            for why, names in self._unused.items()
        }
        return [f"Not used: load shapes {listed(names)}: {why}." for why, names in unused.items() if names]

    def pass_over(self, shape: str, why: str) -> None:
        self._unused[why].append(shape)

    def of(self, element: str, *, temperature: bool = False) -> LoadShape | None:
        """The shape that an element follows. The element is the active one before and after."""
        named = {each: self._engine.value("t" * temperature + each).lower() for each in SHAPE_CLASSES}
        if (
            self._class != "yearly"
            and named["yearly"] != named["daily"]
            and not temperature
            and not self._engine.states("Yearly")
        ):
            del named["yearly"]  # The engine's copy of a daily shape that has since been replaced.
        named = {each: name for each, name in named.items() if name not in ("", NO_SHAPE)}
        chosen = next((each for each in self._order(element) if each in named), "")
        for other in sorted(set(named.values()) - {named.get(chosen)}):
            self.pass_over(other, _OTHER_MODE)
        if not chosen:
            return None
        key = named[chosen], chosen == "yearly", temperature
        if key not in self._read:
            read = self._temperature_shape if temperature else self._load_shape
            self._read[key] = read(*key[:2])
            self._engine.activate(element)
        if isinstance(shape := self._read[key], str):
            self.pass_over(named[chosen], shape)
            return None
        return shape

    def temperatures(self, element: str, sun: LoadShape | None) -> Floats | None:
        """The temperature of a PVSystem's panels, in each step of its irradiance."""
        if not (shape := self.of(element, temperature=True)):
            return None
        heat = shape.profile
        laps = _minutes(sun.profile) / _minutes(heat) if sun else 0
        if not (sun and laps and math.isclose(laps, round(laps))):
            self.pass_over(heat.name, "temperatures need a shape of irradiance that repeats with them")
            return None
        middles_min = (np.arange(len(sun.profile.of_kw)) + 0.5) * sun.profile.step_minutes
        return heat.of_kw.take((middles_min // heat.step_minutes).astype(np.int64), mode="wrap")

    def keep(self, profile: Profile) -> str:
        """The name of this profile in the feeder. Equal ones are kept once."""
        kvar = None if profile.of_kvar is None else profile.of_kvar.tobytes()
        key = profile.name, profile.start, hash(profile.of_kw.tobytes()), hash(kvar)
        if key not in self._profiles:
            name = f"{profile.name} ({len(self._names)})" if profile.name in self._names else profile.name
            self._names.add(name)
            self._profiles[key] = replace(profile, name=name)
        return self._profiles[key].name

    def _order(self, element: str) -> tuple[str, ...]:
        if not self._class:
            return SHAPE_CLASSES
        # A Generator's yearly solution alone does not fall back on the daily shape.
        alone = self._class == "yearly" and element.startswith("generator.")
        return (self._class,) if alone else (self._class, "daily")

    def _load_shape(self, name: str, yearly: bool) -> LoadShape | str:
        """The LoadShape of this name, or the reason why it has no use."""
        shapes = self._engine.api.LoadShape
        shapes.Name(name)
        count = shapes.Npts()

        def column(values: list[float], key: str) -> Floats | None:
            # The engine gives one zero for a column that is absent.
            present = len(values) == count and (count > 1 or self._engine.value(key))
            return np.array(values, float) if present else None

        columns = column(shapes.PMult(), "mult"), column(shapes.QMult(), "qmult")
        hours = column(shapes.TimeArray(), "hour")
        held = self._engine.value("interpolation").lower() == "edge"
        profile = _profile(name, yearly, shapes.HrInterval(), hours, *columns, held=held)
        return profile if isinstance(profile, str) else LoadShape(profile, bool(shapes.UseActual()))

    def _temperature_shape(self, name: str, yearly: bool) -> LoadShape | str:
        engine = self._engine
        engine.api.Basic.SetActiveClass("TShape")
        engine.api.ActiveClass.Name(name)
        hours, degrees = (
            np.array(each, float) if each else None for each in map(engine.array, ("hour", "temp"))
        )
        profile = _profile(name, yearly, engine.number("interval"), hours, degrees, None, held=False)
        return profile if isinstance(profile, str) else LoadShape(profile, is_actual=True)


def _minutes(profile: Profile) -> float:
    return profile.step_minutes * len(profile.of_kw)


def _profile(
    name: str,
    yearly: bool,
    step_h: float,
    hours: Floats | None,
    of_kw: Floats | None,
    of_kvar: Floats | None,
    *,
    held: bool,
) -> Profile | str:
    """A shape's values as a profile, or the reason why there is none. `hours` count where `step_h` is 0."""
    if of_kw is None:
        return "they have no values, or no NPts before them"
    if not all(np.isfinite(each).all() for each in (of_kw, of_kvar) if each is not None):
        return "they hold values that are not numbers"
    if len(of_kw) == 1:
        step_h = HOURS_A_DAY
    elif not step_h:
        if hours is None or not ((np.diff(hours) >= 0).all() and 0 < hours[-1] <= _LONGEST_H):
            return "their hours are missing, do not rise, or span over ten years"
        steps = math.ceil(hours[-1] * (12 if hours[-1] <= _WEEK_H else 4))
        step_h, of_kw = hours[-1] / steps, _on_even_steps(hours, of_kw, steps, held)
        of_kvar = None if of_kvar is None else _on_even_steps(hours, of_kvar, steps, held)
    if not 0 < round(60 * step_h, 12) < math.inf:
        return "their interval is not a positive number"
    start, length_h = "", round(step_h * len(of_kw), 3)
    if yearly and length_h > HOURS_A_DAY:
        start = _NEW_LEAP_YEAR if length_h == _LEAP_YEAR_H else _NEW_YEAR
    return Profile(name, round(60 * step_h, 12), of_kw, of_kvar, start)


def _on_even_steps(hours: Floats, values: Floats, steps: int, held: bool) -> Floats:
    """The value in the middle of each step. The shape begins again at its last hour."""
    middles = (np.arange(steps) + 0.5) * hours[-1] / steps
    if hours[0] > 0:
        hours, values = np.append(0, hours), np.append(values[-1], values)
    return values[np.searchsorted(hours, middles, "right") - 1] if held else np.interp(middles, hours, values)


@dataclass(frozen=True)
class Device:
    """A load or a generator, and how it is wired."""

    name: str
    """The name with its class, such as `load.671`."""
    bus: str
    drawn_kva: complex
    pairs: list[tuple[str, str]]
    """The pairs of nodes between which it lies, such as `650.1` and `650.0`."""
    follows: Following | None = None
    """The profile that a load follows."""

    def scaled(self, share: float) -> Device:
        if follows := self.follows:
            follows = replace(follows, kw=share * follows.kw, kvar=share * follows.kvar)
        return replace(self, drawn_kva=share * self.drawn_kva, follows=follows)


def closed_pairs(engine: Engine, kind: str) -> list[bool]:
    """Whether each of the active device's pairs of nodes is closed."""
    element = engine.api.CktElement
    if not element.IsOpen(1, 0):
        return [True] * element.NumPhases()
    closed = [not element.IsOpen(1, 1 + conductor) for conductor in range(element.NumConductors())]
    others = closed[1:] + closed[:1] if _is_delta(engine, kind) else [closed[-1]] * len(closed)
    return [one and other for one, other in zip(closed, others, strict=True)][: element.NumPhases()]


def astray_notes(names: list[str]) -> list[str]:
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
        if (drawn := abs(present_kva(engine))) < _UNSERVED_SHARE * abs(kva):
            unserved.append((name, kva.real))
            continue
        device, closed = read_device(engine, "Load", name, kva), closed_pairs(engine, "Load")
        share = sum(closed) / len(closed)
        opened += [name] * (share < 1)
        astray += [device.name] * (drawn > (1 + ASTRAY_SHARE) * abs(kva))
        if status != _FIXED:
            # OpenDSS's yearly solution alone knows no exemption.
            further = multiplier if status != VARIABLE and shapes.mode == "yearly" else 1
            if shape := shapes.of(device.name) or (None if further == 1 else _CONSTANT):
                device = replace(
                    device, follows=_following(engine, device.name, shapes, shape, further * kva)
                )
        found.append(replace(device.scaled(share), pairs=list(compress(device.pairs, closed))))
    for kind in _OTHER_DEVICES:
        found += [read_device(engine, kind, name, present_kva(engine)) for name in engine.each(kind)]
    notes += astray_notes(astray)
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


def present_kva(engine: Engine) -> complex:
    return complex(*engine.api.CktElement.TotalPowers()[:2])


def _is_delta(engine: Engine, kind: str) -> bool:
    return kind in ("Load", *GENERATORS, "IndMach012") and engine.value("conn").lower() == "delta"


def read_device(engine: Engine, kind: str, name: str, drawn_kva: complex) -> Device:
    phases, (nodes, *second) = engine.api.CktElement.NumPhases(), engine.terminals()
    if second:
        others = second[0]
    elif _is_delta(engine, kind):
        others = nodes[1:] + nodes[:1]
    else:
        others = [nodes[phases] if len(nodes) > phases else f"{engine.bus()}.0"] * phases
    pairs = list(zip(nodes[:phases], others[:phases], strict=True))
    return Device(f"{kind.lower()}.{name}", engine.bus(), drawn_kva, pairs)
