"""Seeded random days on the bundled feeders, from slack to impossible."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from feedermarket.dno.clearing import Clearing
from feedermarket.dno.network.feeder import Feeder
from feedermarket.dno.network.nominal import NominalFlow, nominal_flow
from feedermarket.dno.network.unbalanced.admittance import Admittance, Phases
from feedermarket.formats.feeders import read_feeder
from feedermarket.formats.feeders.equivalent.outline import outline
from feedermarket.hosting.inline_market import InlineMarket
from feedermarket.scenario.building import build_case
from feedermarket.scenario.case import Case
from feedermarket.scenario.loading import load_scenario

FEEDERS = {
    "ieee13": 0.22,
    "ieee34": 0.24,
    "ieee37": 0.22,
    "ieee123": 0.24,
    "feeder1500": 0.05,
    "ieee8500": 0.03,
}
UNBALANCED_FEEDERS = {
    "ieee13": 0.24,
    "ieee34": 0.23,
    "ieee37": 0.22,
    "ieee123": 0.24,
    "european-lv": 0.04,
    "feeder1500": 0.03,
}
LARGE_BUSES, LARGE_SLOTS = 500, 4
"""By phase, an impossible slot of a large feeder takes seconds, so its day is short."""


@cache
def _feeder(name: str) -> tuple[Feeder, NominalFlow]:
    feeder = read_feeder(name).feeder
    return feeder, nominal_flow(feeder)


def _generator(rng: np.random.Generator, bus: str, load_kw: float) -> dict[str, Any]:
    size = load_kw * 10 ** rng.uniform(-2, -0.5)
    unit = {
        "p_min_kw": size * rng.choice([0, 0, 0, 0.3]),
        "p_max_kw": size,
        "q_max_kvar": size * rng.choice([0, 0.3, 0.6]),
        "cost_per_mwh": rng.uniform(20, 200),
        "cost_per_mw2h": rng.choice([0, 1, 1]) * rng.uniform(0, 3e4) / size,
    }
    generator = {"bus": bus, "conventional": {key: float(value) for key, value in unit.items()}}
    if rng.random() < 0.4:
        capacity_kw = load_kw * 10 ** rng.uniform(-1.5, 0.2)
        generator["renewable"] = {"kind": str(rng.choice(["pv", "wind"])), "capacity_kw": capacity_kw}
    return generator


def random_settings(seed: int, feeders: dict[str, float] = FEEDERS) -> dict[str, Any]:
    """Overrides that turn a bundled scenario into a random one. Even seeds are `ac`, odd ones `linear`."""
    rng = np.random.default_rng(seed)
    name = str(rng.choice(list(feeders), p=list(feeders.values())))
    feeder, flow = _feeder(name)
    scale = float(rng.choice([1, 1, 1, 0.1, 0.02]))  # A small feeder has few households, and rough answers.
    load_kw, names = scale * float(feeder.buses.load_kw.sum()), feeder.buses.name
    stress = rng.random()
    slots = int(rng.choice([24, 24, 12, 6] if feeder.size < 1000 else [6, 8]))

    network: dict[str, Any] = {
        "source": name,
        "model": "linear" if seed % 2 else "ac",
        "capacity_scale": scale,
    }
    if rng.random() < 0.7:
        network["voltage_pu"] = [0.88 + 0.12 * stress, 1.1 - 0.07 * stress * rng.random()]
    loaded = np.flatnonzero(scale * flow.flow_kva > 0.02 * load_kw)
    network["ratings"] = [
        {
            "branch": feeder.branches.name[k],
            "rating_kva": float(scale * flow.flow_kva[k] * (1.5 - 1.2 * stress * rng.random())),
        }
        for k in rng.choice(loaded, rng.integers(0, 5), replace=False)
    ]
    prices = rng.choice([70, 70, 70, 25, 0]) + rng.choice([0, 10, 40]) * rng.standard_normal(slots)
    substation = {
        "price_per_mwh": prices.tolist(),
        "cost_per_mw2h": float(rng.choice([0, 1e4, 4e4]) / load_kw),
    }
    if rng.random() < 0.3:
        substation |= {"import_max_kw": load_kw * (1.3 - stress), "export_max_kw": load_kw * rng.random() / 2}

    demand: dict[str, Any] = {"ev_share": float(rng.choice([0, 0.1, 0.1, 0.5]))}
    if rng.random() < 0.25:
        demand["fixed_load"] = float(3 * stress**3)
    elif rng.random() < 0.25:
        each = load_kw / np.count_nonzero(feeder.buses.load_kw) * (0.05 + 2 * stress**2)
        demand["households"] = [1, int(each) + 2]
    buses = rng.choice(names, rng.integers(0, 13)).tolist()
    storage = [
        {"bus": bus, "capacity_kwh": 0.1 * load_kw, "power_kw": 0.04 * load_kw}
        for bus in rng.choice(names, rng.choice([0, 0, 0, 2])).tolist()
    ]
    settings = {
        "seed": seed,
        "horizon": {"slots": slots, "start": f"{rng.choice([6, 6, 15]):02}:00"},
        "feeder": network,
        "substation": substation,
        "aggregators": demand,
        "generators": [_generator(rng, bus, load_kw) for bus in buses],
        "storage": storage,
        "market.risk_weight": float(rng.choice([0, 5, 50])),
    }
    _add_operating_rules(np.random.default_rng([seed, 2]), settings)
    return settings


def _add_operating_rules(rng: np.random.Generator, settings: dict[str, Any]) -> None:
    """Blocks, inverters, outages, envelopes and the like, each on some days."""
    substation, feeder = settings["substation"], settings["feeder"]

    def by_slot(value: float, *shares: float) -> dict[str, list[float]]:
        return {"by_hour": (value * rng.choice(shares, 24)).tolist()}

    feeder["controls"] = str(rng.choice(["coordinated", "coordinated", "local"]))
    settings["market.renewables"] = str(rng.choice(["secure", "secure", "secure", "offered"]))
    if rng.random() < 0.3:
        substation["export_price_per_mwh"] = min(substation["price_per_mwh"]) - float(rng.choice([0, 30]))
    if "import_max_kw" in substation and rng.random() < 0.5:
        substation["export_max_kw"] = by_slot(substation["export_max_kw"], 0, 1)
        substation["import_max_kw"] = by_slot(substation["import_max_kw"], 0.7, 1, 1.3)
    for generator in settings["generators"]:
        unit, plant = generator["conventional"], generator.get("renewable")
        if rng.random() < 0.3:
            costs = unit.pop("cost_per_mwh") * np.sort(rng.uniform(0.5, 2, 3))
            unit["blocks"] = [{"p_kw": unit["p_max_kw"] / 3, "cost_per_mwh": cost} for cost in costs.tolist()]
        if not unit["p_min_kw"] and rng.random() < 0.2:
            unit["p_max_kw"] = by_slot(unit["p_max_kw"], 0, 1, 1, 1)
        if plant:
            plant |= {"curtail": rng.random() < 0.85, "forecast": str(rng.choice(["rolling", "fixed"]))}
            if rng.random() < 0.4:
                plant["inverter_kva"] = plant["capacity_kw"] * float(rng.choice([0.3, 0.6, 1.1]))
    for battery in settings["storage"]:
        battery |= {"min_kwh": 0.1 * battery["capacity_kwh"], "final_kwh": 0.2 * battery["capacity_kwh"]}
        if rng.random() < 0.6:
            battery["inverter_kva"] = battery["power_kw"] * float(rng.choice([1, 1.2]))


def random_case(seed: int, feeders: dict[str, float] = FEEDERS, **overrides: str) -> Case:
    return build_case(load_scenario("ieee13", random_settings(seed, feeders) | overrides))


def random_unbalanced_case(
    seed: int, feeders: dict[str, float] = UNBALANCED_FEEDERS, **overrides: str
) -> Case:
    """The same kind of day by phase, with each device on a random connection."""
    rng, settings = np.random.default_rng([seed, 1]), random_settings(seed, feeders)
    feeder, phases = _by_phase(settings["feeder"]["source"])
    settings["feeder"] |= {"model": "ac", "phases": "unbalanced"}
    settings["feeder"]["ratings"] = [
        each for each in settings["feeder"]["ratings"] if each["branch"] in feeder.branches.name
    ]
    if feeder.size > LARGE_BUSES:
        settings["horizon"]["slots"] = LARGE_SLOTS
        del settings["substation"]["price_per_mwh"][LARGE_SLOTS:]
    for device in (*settings["generators"], *settings["storage"]):
        bus = int(rng.integers(feeder.size))
        choices = list(phases.choices(bus))
        device["bus"] = feeder.buses.name[bus]
        if rng.random() < 0.7:
            device["connection"] = "+".join(
                rng.choice(choices, min(rng.integers(1, 3), len(choices)), replace=False)
            )
    return build_case(load_scenario("ieee13", settings | overrides))


@cache
def _by_phase(name: str) -> tuple[Feeder, Phases]:
    feeder = outline(_feeder(name)[0])
    assert feeder.circuit is not None
    return feeder, Phases(Admittance(feeder.circuit))


def clear_day(case: Case) -> Iterator[Clearing]:
    market = InlineMarket(case)
    for slot in range(case.horizon.slots):
        yield market.close(market.clear(slot)).clearing
