"""The class WindGen, which this engine lacks. A Generator stands in for each, at its power curve's output."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from feedermarket.formats.feeders.opendss import rebuild
from feedermarket.formats.feeders.opendss.rebuild import Unfit
from feedermarket.formats.feeders.opendss.solar import on_curve
from feedermarket.formats.feeders.opendss.syntax import unquote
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


@dataclass
class Turbine:
    """With OpenDSS's names and defaults. Speeds are in m/s."""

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
    """3 for one that is stated for a phase of a positive-sequence model."""

    @property
    def rated_kw(self) -> float:
        return self.kva * abs(self.pf) or self.kw

    def set(self, name: str, text: str) -> None:
        if name in _AS_A_GENERATOR:
            self.wiring += (f"{name}={text}",)
        elif name == "ploss":
            self.ploss = unquote(text)
        elif name == "mva":
            self.kva = 1000 * rebuild.number(name, text)
        elif name == "kvar":
            self.pf = math.copysign(math.cos(math.atan2(kvar := rebuild.number(name, text), self.kw)), kvar)
        elif name in WIND_PROPERTIES and name in vars(self):
            setattr(self, name, rebuild.number(name, text))

    def output_kw(self, engine: Engine, speeds: Floats) -> Floats:
        losses = on_curve(engine, self.ploss, speeds) / 100 if self.ploss else 0.0
        kw = self.cp * self.pd * math.pi * self.rad**2 * speeds**3 / 2000 * (1 - losses)
        return np.clip(kw, 0, self.rated_kw) * ((self.vcutin <= speeds) & (speeds <= self.vcutout))


class Turbines:
    """Those that a script has defined so far."""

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
            element = rebuild.element_name(f"generator.{name}")
            engine.run(f"new {element} {' '.join(turbine.wiring)} kw={kw!r} pf={pf!r}")
            self.handed[name] = turbine
        handed, self._by_name, self._active = list(self._by_name.values()), {}, []
        return handed
