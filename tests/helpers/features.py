"""Tiny scenarios that combine the market's features: at random, or so that every pair of them meets.

To add a feature, or an option of one, add a line to `FEATURES`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import yaml

import feedermarket

BASE_KV = 0.4
AMPERES_PER_KVA = 1 / (3**0.5 * BASE_KV)

Settings = dict[str, Any]
"""Dotted scenario keys, the rows of feeder tables under their file names, and a user's own `agents`."""
Choices = dict[str, str]
"""An option for each of some features."""


class Site:
    """The sizes of one case, drawn from its seed: a radial street from `sub` through `head` to `end`."""

    def __init__(self, combination: "Combination") -> None:
        self.choices = combination.choices
        self.rng = rng = np.random.default_rng([combination.seed, 0])
        self.slots = min(int(rng.integers(3, 5)), combination.most_slots)
        self.loaded = [*["fork", "lane"][: rng.integers(3)], "end"]
        self.load_kw = self.between(20, 60)
        self.drop_pu = self.between(0.03, 0.06)
        """About how far the voltage falls along the street at its nominal load."""
        self.households = int(rng.integers(2, 6))
        self.start_hour = int(rng.integers(9, 16))

    def between(self, least: float, most: float) -> float:
        return round(float(self.rng.uniform(least, most)), 4)

    def kw(self, least: float, most: float) -> float:
        """A power between two shares of the nominal load."""
        return round(self.load_kw * self.between(least, most), 2)

    def series(self, least: float, most: float) -> dict[str, list[float]]:
        return {"by_hour": self.rng.uniform(least, most, 24).round(2).tolist()}

    def bus(self) -> str:
        return str(self.rng.choice(self.loaded))


def _street(site: Site, start: str) -> Settings:
    buses = [start, *(["head"] if start == "sub" else []), *site.loaded]
    ends = [
        ("fork" if bus == "end" and "lane" in buses else buses[k], bus) for k, bus in enumerate(buses[1:])
    ]
    ohm = site.drop_pu * 1000 * BASE_KV**2 / site.load_kw / min(len(ends), 2)
    impedance = {"r1_ohm": 0.8 * ohm, "x1_ohm": 0.6 * ohm, "r0_ohm": 1.6 * ohm, "x0_ohm": 1.5 * ohm}
    return {
        "buses.csv": [{"bus": bus, "base_kv": BASE_KV} for bus in ["sub", "head", *site.loaded]],
        "lines.csv": [{"line": b, "from_bus": a, "to_bus": b, "phases": "abc"} | impedance for a, b in ends],
    }


def _regulated_street(site: Site) -> Settings:
    """A regulator on each phase between `sub` and `head`."""
    volts = site.between(119, 123)
    plate = {"from_kv": BASE_KV / 3**0.5, "to_kv": BASE_KV / 3**0.5, "kva": site.load_kw}
    plate |= {"from_bus": "sub", "to_bus": "head", "r_percent": 0.1, "x_percent": 0.5}
    return _street(site, "head") | {
        "transformers.csv": [
            {"transformer": p, "from_connection": p, "to_connection": p} | plate for p in "abc"
        ],
        "regulators.csv": [{"transformer": phase, "set_point_v": volts} for phase in "abc"],
    }


def _capacitor(site: Site, switched: bool) -> Settings:
    kvar = site.kw(0.1, 0.3)
    control = {"capacitor": "bank", "senses": "kvar", "ct_element": f"line.{site.loaded[0]}"}
    control |= {"on_setting": kvar / 4, "off_setting": -kvar / 4}
    tables = {"capacitors.csv": [{"capacitor": "bank", "bus": "end", "kvar": kvar}]}
    return tables | ({"capacitor_controls.csv": [control]} if switched else {})


def _loads(site: Site, *shares: tuple[str, float]) -> Settings:
    """Equal loads at the loaded buses. That of `end` is split among these connections."""
    kw = site.load_kw / len(site.loaded)
    rows = [(bus, "a+b+c", kw) for bus in site.loaded[:-1]] + [("end", on, kw * part) for on, part in shares]
    return {"loads.csv": [{"bus": bus, "connection": on, "kw": p, "kvar": 0.4 * p} for bus, on, p in rows]}


def _conventional(site: Site, blocks: bool) -> Settings:
    kw, cost = site.kw(0.2, 0.6), site.between(30, 110)
    unit: dict[str, Any] = {"p_max_kw": kw, "cost_per_mwh": cost, "cost_per_mw2h": site.between(0, 3e4 / kw)}
    if blocks:
        unit = {"blocks": [{"p_kw": kw / 3, "cost_per_mwh": cost * rise} for rise in (0.7, 1, 1.8)]}
    unit["q_max_kvar"] = site.kw(0, 0.2)
    return {"generators": [{"name": "generator", "bus": site.bus(), "conventional": unit}]}


def _renewable(site: Site, kind: str, inverter: bool = False) -> Settings:
    kw = site.kw(0.3, 1.5)
    unit = {"kind": kind, "capacity_kw": kw} | (
        {"inverter_kva": kw * site.between(0.5, 1.1)} if inverter else {}
    )
    return {"generators": [{"name": kind, "bus": site.bus(), "renewable": unit}]}


def _battery(site: Site, inverter: bool = False) -> Settings:
    kw, hours = site.kw(0.1, 0.4), site.between(0.5, 3)
    unit = {"power_kw": kw, "capacity_kwh": kw * hours, "initial_kwh": kw * hours * site.between(0, 1)}
    unit |= {"inverter_kva": kw * site.between(1, 1.2)} if inverter else {}
    return {"storage": [{"name": "battery", "bus": site.bus()} | unit]}


def _cars(site: Site) -> Settings:
    """They come home as the run starts, or a run of a few slots would seldom see one."""
    shares = [float(0 <= hour - site.start_hour < 2) for hour in range(24)]
    return {
        "aggregators.ev_share": 0.5,
        "aggregators.appliances": {"ev": {"hourly_shares": shares, "uses_per_day": 1}},
    }


def _pump(site: Site, rolling: bool) -> Settings:
    """A user's own agent. It fills a tank that drains steadily, and starts and ends half full."""
    kw = site.kw(0.1, 0.3)

    def in_window(p_kw, state, start_hours, step_hours):
        level = state[0] + cp.cumsum(cp.multiply(step_hours, -p_kw - kw / 2))
        wear = 0.01 / kw * cp.multiply(step_hours, cp.square(p_kw))
        return -wear, [p_kw <= 0, level >= 0, level <= kw, level[-1] >= kw / 2], [level[0]]

    def in_run(p_kw, slot, applied_kw, slot_hours):
        level = kw / 2 + slot_hours * np.sum(-applied_kw - kw / 2)
        return in_window(p_kw, [level], None, slot_hours)[:2]

    place = {"name": "pump", "bus": site.bus(), "rated_kw": kw}
    if rolling:
        return {"agents": [feedermarket.RollingAgent(**place, problem=in_window, initial_state=[kw / 2])]}
    return {"agents": [feedermarket.CustomAgent(**place, problem=in_run)]}


def _narrow_band(site: Site) -> Settings:
    return {"feeder.voltage_pu": [1 - site.drop_pu * site.between(0.5, 0.9), site.between(1.01, 1.04)]}


def _weak_line(site: Site) -> Settings:
    """Its rating is a current, which means the same balanced and by phase."""
    amperes = site.kw(0.5, 0.9) * AMPERES_PER_KVA
    return {"feeder.ratings": [{"branch": f"line.{site.loaded[0]}", "rating_a": amperes}]}


def _small_substation(site: Site) -> Settings:
    return {"substation.import_max_kw": site.kw(0.5, 0.9), "substation.export_max_kw": site.kw(0, 0.1)}


def _outage(site: Site, agent: str) -> Settings:
    first, last = sorted(site.rng.integers(site.slots, size=2).tolist())
    return {"links.outages": [{"agent": agent, "first_slot": first, "last_slot": last}]}


def _aggregator_outage(site: Site) -> Settings:
    """By phase, uneven loads give `end` two aggregators, which are named by their connections."""
    two = (site.choices["phases"], site.choices["loads"]) == ("unbalanced", "uneven")
    return _outage(site, "aggregator-end-a" if two else "aggregator-end")


FEATURES: dict[str, dict[str, Settings | Callable[[Site], Settings]]] = {
    "phases": {name: {"feeder.phases": name} for name in ("balanced", "unbalanced")},
    "model": {name: {"feeder.model": name} for name in ("ac", "linear")},
    "algorithm": {name: {"market.algorithm": name} for name in ("newton", "proximal", "gradient")},
    "renewables": {name: {"market.renewables": name} for name in ("secure", "offered")},
    "controls": {name: {"feeder.controls": name} for name in ("coordinated", "local")},
    "look_ahead": {"none": {}, "3 hours": {"horizon.look_ahead_hours": 3}},
    "slot": {f"{minutes} minutes": {"horizon.slot_minutes": minutes} for minutes in (60, 20)},
    "loads": {
        "identical": lambda s: _loads(s, ("a+b+c", 1)),
        "uneven": lambda s: _loads(s, ("a+b+c", 0.7), ("a", 0.3)),
    },
    "regulator": {"none": lambda s: _street(s, "sub"), "bank": _regulated_street},
    "capacitor": {
        "none": {},
        "fixed": lambda s: _capacitor(s, False),
        "switched": lambda s: _capacitor(s, True),
    },
    "generator": {
        "none": {},
        "smooth": lambda s: _conventional(s, False),
        "blocks": lambda s: _conventional(s, True),
    },
    "pv": {
        "none": {},
        "plain": lambda s: _renewable(s, "pv"),
        "inverter": lambda s: _renewable(s, "pv", True),
    },
    "wind": {"none": {}, "plain": lambda s: _renewable(s, "wind")},
    "battery": {"none": {}, "plain": _battery, "inverter": lambda s: _battery(s, True)},
    "heat_pumps": {"none": {}, "some": {"aggregators.heat_pumps.ownership": 0.5, "aggregators.outdoor_c": 2}},
    "cars": {"none": {"aggregators.ev_share": 0}, "some": _cars},
    "pump": {"none": {}, "custom": lambda s: _pump(s, False), "rolling": lambda s: _pump(s, True)},
    "tariff": {"none": {}, "by hour": lambda s: {"aggregators.tariff_per_mwh": s.series(80, 250)}},
    "prices": {
        "positive": lambda s: {"substation.price_per_mwh": s.series(40, 120)},
        "negative": lambda s: {"substation.price_per_mwh": s.series(-60, 15)},
    },
    "voltage_limit": {
        "wide": {"feeder.voltage_pu": [0.8, 1.2]},
        "tight": _narrow_band,
    },
    "line_limit": {
        "none": {},
        "tight": _weak_line,
    },
    "substation_limit": {
        "none": {},
        "tight": _small_substation,
    },
    "messages": {"safe": {}, "lossy": {"links.loss": 0.2, "links.deadline_ms": 600}},
    "outage": {
        "none": {},
        "aggregator": _aggregator_outage,
        "substation": lambda s: _outage(s, "substation"),
        "generator": lambda s: _outage(s, "generator"),
        "pv": lambda s: _outage(s, "pv"),
        "battery": lambda s: _outage(s, "battery"),
        "pump": lambda s: _outage(s, "pump"),
    },
}

REFUSED: list[Choices] = [
    {"phases": "unbalanced", "model": "linear"},
    *({"outage": agent, agent: "none"} for agent in ("generator", "pv", "battery", "pump")),
]
"""The only pairs that are left out. The market refuses each with an `InputError`."""


@dataclass(frozen=True)
class Combination:
    """An option of every feature, and the seed of the sizes."""

    seed: int
    choices: Choices
    most_slots: int = 4

    def __str__(self) -> str:
        return ", ".join(
            f"{feature} {option}" for feature, option in self.choices.items() if option != "none"
        )

    def but(self, **choices: str) -> "Combination":
        return replace(self, choices=self.choices | choices)

    def write(self, folder: Path) -> tuple[Path, list[Any]]:
        """Writes the scenario and its feeder. Returns the scenario's path, and the user's own agents."""
        site = Site(self)
        settings: Settings = {
            "seed": self.seed,
            "feeder.source": "feeder",
            "horizon.slots": site.slots,
            "horizon.start": f"{site.start_hour:02}:00",
            "aggregators.households": site.households,
            "aggregators.fixed_load": site.series(0.2, 0.6),
        }
        for feature, choice in self.choices.items():
            site.rng = np.random.default_rng([self.seed, *feature.encode()])  # No feature resizes another.
            option = FEATURES[feature][choice]
            for key, value in (option(site) if callable(option) else option).items():
                settings[key] = settings[key] + value if key in settings else value
        agents, scenario = settings.pop("agents", []), {}
        (folder / "feeder").mkdir(parents=True)
        for key, value in settings.items():
            if key.endswith(".csv"):
                lines = [",".join(map(str, row)) for row in [value[0], *(row.values() for row in value)]]
                (folder / "feeder" / key).write_text("\n".join(lines) + "\n")
            else:
                *groups, last = key.split(".")
                reduce(lambda group, name: group.setdefault(name, {}), groups, scenario)[last] = value
        (path := folder / "scenario.yaml").write_text(yaml.safe_dump(scenario, default_flow_style=None))
        return path, agents


def allowed(choices: Choices) -> bool:
    return not any(refused.items() <= choices.items() for refused in REFUSED)


def random_combination(seed: int) -> Combination:
    rng = np.random.default_rng([seed, 1])
    while True:
        choices = {feature: str(rng.choice(list(options))) for feature, options in FEATURES.items()}
        if allowed(choices):
            return Combination(seed, choices)


def covering_combinations(seed: int) -> list[Combination]:
    """Few combinations that hold every allowed pair.

    Each starts at random around a pair that is still missing. One feature at a time then takes the option
    that adds the most missing pairs. Those of features with many options are hardest to fit, and weigh most.
    A tie goes to the earlier option, which is the quicker to run.
    """
    options = [(feature, option) for feature in FEATURES for option in FEATURES[feature]]
    pairs = [dict(two) for two in combinations(options, 2)]
    missing = {
        frozenset(pair.items()): math.prod(len(FEATURES[feature]) for feature in pair) ** 3
        for pair in pairs
        if len(pair) == 2 and allowed(pair)
    }
    found: list[Combination] = []
    while missing:
        wanted = dict(max(missing, key=missing.__getitem__))
        while not allowed(choices := random_combination(seed).choices | wanted):
            seed += 1
        for feature in 3 * [name for name in FEATURES if name not in wanted]:
            gains = {
                option: sum(
                    missing.get(frozenset({(feature, option), other}), 0) for other in choices.items()
                )
                for option in FEATURES[feature]
                if allowed(choices | {feature: option})
            }
            choices[feature] = max(gains, key=gains.__getitem__)
        found.append(Combination(seed, choices, most_slots=3))
        missing = {pair: weight for pair, weight in missing.items() if not pair <= choices.items()}
        seed += 1
    return found
