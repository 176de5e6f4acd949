"""TODO."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from feedermarket.dno.network.feeder import EnergyStore, ExistingGenerator, Following
from feedermarket.formats.feeders.checks import made_unique
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.feeders.opendss.devices import (
    ASTRAY_SHARE,
    GENERATORS,
    Device,
    astray_notes,
    present_kva,
    read_device,
)
from feedermarket.formats.feeders.opendss.shapes import LoadShape, Shapes
from feedermarket.formats.feeders.opendss.solar import solar_output_kw
from feedermarket.formats.feeders.opendss.wind import Turbine
from feedermarket.messages.arrays import Floats

if TYPE_CHECKING:
    from feedermarket.formats.feeders.opendss.engine import Engine


_HOLDS_VOLTAGE = "3"


def read_generators(
    engine: Engine, shapes: Shapes, turbines: dict[str, Turbine], notes: list[str]
) -> list[tuple[Device, ExistingGenerator]]:
    """With the batteries. The numbers of their buses are not known yet."""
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
