"""What a PVSystem gives under its shape, which scales the irradiance."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from feedermarket.messages.arrays import Floats

if TYPE_CHECKING:
    from feedermarket.formats.feeders.opendss.engine import Engine


def solar_output_kw(engine: Engine, multipliers: Floats, temperatures: Floats | None) -> Floats:
    """Of the active PVSystem, which then is active no more."""
    number, panel_curve, inverter_curve = engine.number, engine.value("p-tcurve"), engine.value("effcurve")
    pmpp, kva, irradiance = map(number, ("pmpp", "kva", "irradiance"))
    most_kw, inverter = pmpp * number("%pmpp") / 100, _Inverter(engine)
    on_kw, off_kw = (kva * number(key) / 100 for key in ("%cutin", "%cutout"))
    temperatures = np.array([number("temperature")]) if temperatures is None else temperatures

    panel_kw = pmpp * irradiance * multipliers * on_curve(engine, panel_curve, temperatures)
    # Between the two thresholds the inverter stays as it was, also where the shape begins again.
    decided = np.flatnonzero((panel_kw >= on_kw) | (panel_kw < off_kw))
    latest = np.searchsorted(decided, np.arange(len(panel_kw)), "right") - 1
    is_on = panel_kw[decided[latest]] >= max(on_kw, off_kw) if decided.size else True
    output_kw = is_on * panel_kw * on_curve(engine, inverter_curve, panel_kw / kva)
    return inverter.passed_kw(np.clip(output_kw, 0, most_kw))


class _Inverter:
    """Of the active PVSystem, by its own settings. An InvControl does not act in a run."""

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


def on_curve(engine: Engine, name: str, x: Floats) -> Floats:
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
