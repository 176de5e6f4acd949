"""The substation, generators and batteries."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from feedermarket.agents.specs import Conventional, GeneratorSpec, Renewable, StorageSpec
from feedermarket.dno.network.feeder import ExistingGenerator
from feedermarket.formats.series import uses
from feedermarket.formats.series.uses import Weather
from feedermarket.messages.arrays import Floats
from feedermarket.messages.units import KW_PER_MW
from feedermarket.scenario.building.day_series import Day
from feedermarket.scenario.building.naming import Roster
from feedermarket.scenario.schema.consistency import check_below_cap
from feedermarket.scenario.schema.findings import Key
from feedermarket.scenario.schema.resources import BandSection, ConventionalSection, RenewableSection
from feedermarket.scenario.typical_days import RenewableKind, bundled_weather, typical_prices

ASSUMED_COST_SPAN = 0.2
"""Over its range, the marginal cost of a file's generator that has none rises by this share of the price."""


def wholesale_supply(day: Day) -> Conventional:
    section, key = day.scenario.substation, ("substation", "price_per_mwh")
    price = section.price_per_mwh
    if isinstance(price, str):
        price = tuple(typical_prices(day.clock, day.scenario.season))
    q_max = _or_unlimited(section.q_max_kvar)
    return Conventional(
        p_min_kw=0.0 - _or_unlimited(section.export_max_kw),
        p_max_kw=_or_unlimited(section.import_max_kw),
        q_min_kvar=0.0 - q_max if section.q_min_kvar is None else section.q_min_kvar,
        q_max_kvar=q_max,
        cost_per_mwh=day.prices(price, key),
        cost_per_mw2h=section.cost_per_mw2h,
    )


def _or_unlimited(limit: float | None) -> float:
    return math.inf if limit is None else limit


def add_generators(day: Day, roster: Roster) -> None:
    market = day.scenario.market
    for index, section in enumerate(day.scenario.generators):
        key = ("generators", index)
        name, bus = roster.place("generator", section.name, section.bus, key)
        conventional = _conventional(day, section.conventional, key) if section.conventional else None
        renewable = _renewable(day, section.renewable, (*key, "renewable")) if section.renewable else None
        spec = GeneratorSpec(name, conventional, renewable, market.foresight, market.solver)
        roster.add(spec, bus, roster.connection(bus, section.connection, key))


def _conventional(day: Day, section: ConventionalSection, key: Key) -> Conventional:
    return Conventional(
        p_min_kw=section.p_min_kw,
        p_max_kw=section.p_max_kw,
        q_min_kvar=0.0 - section.q_max_kvar if section.q_min_kvar is None else section.q_min_kvar,
        q_max_kvar=section.q_max_kvar,
        cost_per_mwh=day.prices(section.cost_per_mwh, (*key, "conventional", "cost_per_mwh")),
        cost_per_mw2h=section.cost_per_mw2h,
        fixed_cost_per_h=section.fixed_cost_per_h,
    )


def _renewable(day: Day, section: RenewableSection, key: Key) -> Renewable:
    if section.band:
        outputs = _given_band(day, section.band, section.capacity_kw, key)
        return Renewable(section.capacity_kw, *outputs, confidence_cap=section.confidence_cap)
    weather = None
    if section.history:
        reader = partial(uses.read_weather, rated_kw=section.history.rated_kw)
        weather = day.read(section.history, (*key, "history"), reader)
    # After a fault, any band will do for the remaining checks.
    return _plant(section.capacity_kw, weather or _bundled(day, section.kind or "pv"), section.confidence_cap)


def _bundled(day: Day, kind: RenewableKind) -> Weather:
    if kind not in day.weather:
        day.weather[kind] = bundled_weather(kind, day.scenario.season, day.clock, (day.scenario.seed,))
    return day.weather[kind]


def _plant(capacity_kw: float, weather: Weather, confidence_cap: float | None = None) -> Renewable:
    lowest, highest, actual = (
        capacity_kw * share for share in (weather.lowest, weather.highest, weather.actual)
    )
    return Renewable(capacity_kw, lowest, highest, actual, confidence_cap)


def _given_band(day: Day, band: BandSection, capacity_kw: float, plant: Key) -> tuple[Floats, Floats, Floats]:
    key = (*plant, "band")
    outputs = {name: day.inline(value, (*key, name)) for name, value in band}
    for name, output in outputs.items():
        if (outside := np.flatnonzero((output < 0) | (output > capacity_kw))).size:
            problem = f"{output[outside[0]]:g} kW in slot {outside[0]} is outside 0 to capacity_kw"
            day.findings.add((*key, name), problem, "correct it or the capacity", [(*plant, "capacity_kw")])
    if (crossed := np.flatnonzero(outputs["lowest_kw"] > outputs["highest_kw"])).size:
        problem = f"it is above highest_kw in slot {crossed[0]}"
        day.findings.add(
            (*key, "lowest_kw"), problem, "lower it, or raise highest_kw", [(*key, "highest_kw")]
        )
    return outputs["lowest_kw"], outputs["highest_kw"], outputs["actual_kw"]


def add_file_generators(day: Day, roster: Roster, wholesale_per_mwh: Floats) -> None:
    if roster.feeder is None:
        return
    generators, market = roster.feeder.generators, day.scenario.market
    size_kva = float(np.hypot(roster.feeder.buses.load_kw, roster.feeder.buses.load_kvar).sum())
    stated = dict(roster.phases.circuit.generator_connections) if roster.phases else {}
    for generator in generators:
        conventional, renewable = _units_of(
            day, _bounded(generator, size_kva), float(wholesale_per_mwh.mean())
        )
        spec = GeneratorSpec(
            roster.free_name(generator.name), conventional, renewable, market.foresight, market.solver
        )
        connection = stated.get(generator.name) or roster.connection(
            generator.bus, None, ("feeder", "source")
        )
        roster.add(spec, generator.bus, connection)
    if generators:
        note = f"Generators of the feeder's file that take part in the market: {len(generators)}."
        if any(each.kind == "conventional" and each.cost_per_mwh is None for each in generators):
            note += " Those without a cost give the file's output at the mean wholesale price."
        day.findings.notes.append(f"{note} Set feeder.file_generators to false to leave them out.")


def _bounded(generator: ExistingGenerator, feeder_kva: float) -> ExistingGenerator:
    """An agent needs finite limits. One that the file leaves open becomes the size of the whole feeder."""
    most = max(feeder_kva, abs(generator.p_kw), abs(generator.q_kvar))
    bounds = {name: getattr(generator, name) for name in ("p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar")}
    most = max([most, *(abs(bound) for bound in bounds.values() if math.isfinite(bound))])
    finite: dict[str, Any] = {name: max(-most, min(bound, most)) for name, bound in bounds.items()}
    return replace(generator, **finite)


def _units_of(
    day: Day, generator: ExistingGenerator, price_per_mwh: float
) -> tuple[Conventional | None, Renewable | None]:
    reactive = (generator.q_min_kvar, generator.q_max_kvar)
    if generator.kind != "conventional" and generator.p_max_kw > 0:
        inverter = Conventional(0.0, 0.0, *reactive, day.constant(0)) if any(reactive) else None
        return inverter, _plant(generator.p_max_kw, _bundled(day, "pv" if generator.kind == "pv" else "wind"))
    linear, quadratic = generator.cost_per_mwh, generator.cost_per_mw2h
    if linear is None:
        range_mw = (generator.p_max_kw - generator.p_min_kw) / KW_PER_MW
        quadratic = ASSUMED_COST_SPAN * abs(price_per_mwh) / (2 * range_mw) if range_mw > 0 else 0.0
        linear = price_per_mwh - 2 * quadratic * generator.p_kw / KW_PER_MW
    else:
        what = f"generator {generator.name} of the feeder's file: "
        check_below_cap(day.scenario, day.findings, ("feeder", "source"), linear, what)
    return Conventional(
        generator.p_min_kw, generator.p_max_kw, *reactive, day.constant(linear), quadratic
    ), None


def add_storage(day: Day, roster: Roster) -> None:
    for index, section in enumerate(day.scenario.storage):
        key = ("storage", index)
        name, bus = roster.place("storage", section.name, section.bus, key)
        sizes = section.model_dump(exclude={"name", "bus", "connection"})
        spec = StorageSpec(name, **sizes, solver=day.scenario.market.solver)
        roster.add(spec, bus, roster.connection(bus, section.connection, key))
