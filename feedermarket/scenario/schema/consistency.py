"""Rules that span several keys and need no file."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from feedermarket.messages.units import HOURS_A_DAY
from feedermarket.scenario.schema import limits
from feedermarket.scenario.schema.faults import Faults, Key, dotted
from feedermarket.scenario.schema.scenario import HorizonSection, Scenario, listed_devices
from feedermarket.scenario.schema.series import series_files
from feedermarket.scenario.schema.supply import ConventionalSection, StorageSection, SubstationSection

PRICE_CAP: Key = ("market", "price_cap_per_mwh")
PHASES: Key = ("feeder", "phases")
DATE: Key = ("horizon", "date")
LOOK_AHEAD: Key = ("horizon", "look_ahead_hours")
RUN_LENGTH: list[Key] = [("horizon", "slots"), ("horizon", "days")]
_HOUSEHOLD_KEYS = (
    "power_factor",
    "ev_share",
    "catalogue",
    "appliances",
    "utility",
    "demand_response",
    "participation",
)
_THERMAL_KEYS = ("heat_pumps", "air_conditioners")
_WITHOUT_BLOCKS = {"p_max_kw": 400, "cost_per_mwh": 80}
"""The keys that a conventional unit without blocks needs, each with an example."""


@dataclass(frozen=True)
class Idle:
    """A key that is set and would do nothing, because of the keys in `causes`."""

    key: Key
    causes: tuple[Key, ...]
    why: str
    remedy: str


def idle_settings(scenario: Scenario) -> Iterator[Idle]:
    return (idle for idle in _without_effect(scenario) if _differs_from_default(scenario, idle.key))


def _differs_from_default(section: Any, key: Key) -> bool:
    for part in key[:-1]:
        section = section[part] if isinstance(part, int) else getattr(section, part)
    return getattr(section, str(key[-1])) != type(section).model_fields[key[-1]].default


def _without_effect(scenario: Scenario) -> Iterator[Idle]:
    market, demand = scenario.market, scenario.aggregators
    yield from _idle_in_horizon(scenario)
    if market.algorithm not in ("gradient", "gradient_as_written"):
        causes: tuple[Key, ...] = (("market", "algorithm"),)
        yield Idle(("market", "gradient_step"), causes, f"under {market.algorithm}", "choose gradient")
    if scenario.feeder.model != "linear":
        yield Idle(("market", "polygon_sides"), (("feeder", "model"),), "under ac", "choose the linear model")
    if scenario.feeder.phases == "balanced":
        devices = listed_devices(scenario) | {("aggregators", "extra"): demand.extra}
        for group, listed in devices.items():
            for index in range(len(listed)):
                remedy = "set feeder.phases to unbalanced"
                yield Idle((*group, index, "connection"), (PHASES,), "in a balanced run", remedy)
    if not demand.buses:
        yield Idle(("aggregators", "households"), (("aggregators", "buses"),), "with no buses", "list some")
    if not any(getattr(demand, name) for name in _THERMAL_KEYS):
        causes = tuple(("aggregators", name) for name in _THERMAL_KEYS)
        yield Idle(("aggregators", "outdoor_c"), causes, "without thermal devices", "add heat_pumps")
    counts = [each.households for each in demand.extra] + ([demand.households] if demand.buses else [])
    if all(count in (0, (0, 0)) for count in counts):
        causes = tuple(("aggregators", name) for name in ("households", "buses", "extra"))
        for name in (*_HOUSEHOLD_KEYS, *_THERMAL_KEYS, "outdoor_c"):
            yield Idle(("aggregators", name), causes, "without households", "add some")
    for index, extra in enumerate(demand.extra):
        key = ("aggregators", "extra", index)
        if extra.fixed_kw == extra.fixed_kvar == 0:
            causes = ((*key, "fixed_kw"), (*key, "fixed_kvar"))
            yield Idle((*key, "fixed_shape"), causes, "without a fixed demand", "set fixed_kw")
        for name in ("power_factor", "demand_response") if extra.households in (0, (0, 0)) else ():
            yield Idle((*key, name), ((*key, "households"),), "without households", "add some")


def _idle_in_horizon(scenario: Scenario) -> Iterator[Idle]:
    horizon, graded = scenario.horizon, ("horizon", "graded_steps")
    if horizon.look_ahead_hours is None:
        yield Idle(graded, (LOOK_AHEAD,), "without a look-ahead", f"set {dotted(LOOK_AHEAD)}")
    elif 2 * horizon.slot_minutes > 60:
        yield Idle(graded, (("horizon", "slot_minutes"),), "on slots of over 30 minutes", "shorten them")
    if horizon.date is None and not any(series_files(scenario)):
        yield Idle(("horizon", "timezone"), (DATE,), "without a date", f"set {dotted(DATE)}")
    if horizon.date is None and scenario.season == "calendar":
        yield Idle(("season",), (DATE,), "without a date", f"set {dotted(DATE)}")


def check_consistency(scenario: Scenario, faults: Faults) -> None:
    for idle in idle_settings(scenario):
        faults.add(idle.key, f"this has no effect {idle.why}", f"remove it, or {idle.remedy}", idle.causes)
    _check_horizon(scenario, faults)
    _check_network(scenario, faults)
    _check_demand(scenario, faults)
    _check_resources(scenario, faults)
    _check_links(scenario, faults)


def _check_order(faults: Faults, key: Key, section: Any, lower: str, upper: str) -> None:
    """Checks that two plain numbers are in order. Series are compared slot by slot when the case is built."""
    low, high = getattr(section, lower), getattr(section, upper)
    if isinstance(low, int | float) and isinstance(high, int | float) and low > high:
        problem = f"{low:g} is above {upper}, which is {high:g}"
        faults.add((*key, lower), problem, f"lower it, or raise {upper}", [(*key, upper)])
        faults.doubt((*key, lower))


def _check_reactive(faults: Faults, key: Key, unit: ConventionalSection | SubstationSection) -> None:
    _check_order(faults, key, unit, "q_min_kvar", "q_max_kvar")
    if unit.q_min_kvar is None and isinstance(unit.q_max_kvar, float) and unit.q_max_kvar < 0:
        problem = "it is negative, so the minimum, which is minus it, lies above it"
        faults.add((*key, "q_max_kvar"), problem, "drop the sign, or set q_min_kvar", [(*key, "q_min_kvar")])


def _check_horizon(scenario: Scenario, faults: Faults) -> None:
    if scenario.horizon.days is not None and "slots" in scenario.horizon.model_fields_set:
        faults.add(("horizon", "days"), "slots sets the same", "keep one of them")
        faults.doubt(("horizon", "slots"))
    if excess := past_limits(scenario.horizon):
        faults.add(("horizon",), *excess)


def past_limits(horizon: HorizonSection) -> tuple[str, str] | None:
    """The problem and its fix, if the run or its window is too long."""
    length = "slots" if horizon.days is None else "days"
    if horizon.slots > limits.SLOTS:
        problem = f"there are {horizon.slots:,} slots, and the limit is {limits.SLOTS:,}"
        return problem, f"lower {length}, or raise slot_minutes"
    if horizon.days is None and (days := horizon.hours / HOURS_A_DAY) > limits.DAYS:
        problem = f"the slots last {days:,g} days in all, and the limit is {limits.DAYS}"
        return problem, "lower slots or slot_minutes"
    if horizon.look_ahead_hours is None and (horizon.hours > limits.HOURS or horizon.slots > limits.STEPS):
        problem = (
            f"the {horizon.slots:,} slots last {horizon.hours:,g} hours in all, and a run that plans "
            f"to its end may have {limits.STEPS:,} slots and {limits.HOURS} hours"
        )
        return problem, f"set {dotted(LOOK_AHEAD)}, as to 24, or lower {length}"
    if horizon.steps > limits.STEPS:
        problem = f"each slot would plan {horizon.steps:,} steps, and the limit is {limits.STEPS:,}"
        return problem, "lower look_ahead_hours, raise slot_minutes, or remove graded_steps"
    return None


def _check_network(scenario: Scenario, faults: Faults) -> None:
    _check_reactive(faults, ("substation",), scenario.substation)
    if scenario.feeder.phases == "unbalanced" and scenario.feeder.model == "linear":
        problem = "the linear model is the paper's, which has one phase, and feeder.phases is unbalanced"
        faults.add(("feeder", "model"), problem, "choose ac, or set feeder.phases to balanced", [PHASES])
    for index, device in enumerate(scenario.feeder.devices):
        if (device.kind, device.dispatchable, device.capacity_kwh) == (None, None, None):
            fix = "set kind, dispatchable or capacity_kwh"
            faults.add(("feeder", "devices", index), "this changes nothing", fix)
    for index, rating in enumerate(scenario.feeder.ratings):
        if (rating.branch is None) == (rating.between is None):
            fix = "give either `branch: NAME` or `between: [BUS, BUS]`"
            faults.add(("feeder", "ratings", index), "this does not name one branch", fix)
        if (rating.rating_kva is None) == (rating.rating_a is None):
            fix = "give either `rating_kva` or `rating_a`"
            faults.add(("feeder", "ratings", index), "this does not give one rating", fix)


def _check_demand(scenario: Scenario, faults: Faults) -> None:
    demand = scenario.aggregators
    for name in _THERMAL_KEYS:
        if getattr(demand, name) and demand.outdoor_c is None:
            fix = "set aggregators.outdoor_c to a number, a list or a file"
            faults.add(("aggregators", "outdoor_c"), f"{name} need an outdoor temperature", fix)
    if demand.ev_share is not None and getattr(demand.appliances.get("ev"), "ownership", None) is not None:
        faults.add(("aggregators", "ev_share"), "appliances.ev.ownership sets the same", "keep one of them")
    for name, kind in demand.appliances.items():
        if kind.start_log and kind.hourly_shares:
            key = ("aggregators", "appliances", name, "hourly_shares")
            faults.add(key, "start_log sets the same", "keep one of them")
        if kind.start_log and kind.start_log.logged_appliances and kind.uses_per_day is not None:
            key = ("aggregators", "appliances", name, "uses_per_day")
            faults.add(key, "start_log.logged_appliances sets the same", "keep one of them")


def _check_resources(scenario: Scenario, faults: Faults) -> None:
    for missing in missing_keys(scenario):
        fix = f"add it, as in `{missing[-1]}: {_WITHOUT_BLOCKS[str(missing[-1])]}`, or give blocks"
        faults.add(missing, "this key is missing", fix, [(*missing[:-1], "blocks")])
    for index, generator in enumerate(scenario.generators):
        key = ("generators", index)
        if generator.conventional:
            _check_conventional(faults, (*key, "conventional"), generator.conventional)
        elif not generator.renewable:
            faults.add(key, "the generator has no unit", "add `conventional`, `renewable` or both")
        plant = generator.renewable
        if plant and plant.history and plant.band:
            faults.add((*key, "renewable", "band"), "history sets the same", "keep one of them")
        if plant and not (plant.kind or plant.history or plant.band):
            fix = "set kind to pv or wind, or give history or band"
            faults.add((*key, "renewable"), "nothing says what this plant puts out", fix)
        if plant and plant.confidence_cap is not None and plant.inverter_kva is not None:
            problem = "a unit with inverter_kva cannot also cap its confidence level"
            faults.add((*key, "renewable", "confidence_cap"), problem, "keep one of them")
    for index, battery in enumerate(scenario.storage):
        _check_battery(scenario, faults, ("storage", index), battery)


def missing_keys(scenario: Scenario) -> Iterator[Key]:
    """The keys that a conventional unit without blocks needs and lacks."""
    for index, generator in enumerate(scenario.generators):
        if (unit := generator.conventional) and not unit.blocks:
            lacking = (name for name in _WITHOUT_BLOCKS if getattr(unit, name) is None)
            yield from (("generators", index, "conventional", name) for name in lacking)


def _check_conventional(faults: Faults, key: Key, unit: ConventionalSection) -> None:
    _check_order(faults, key, unit, "p_min_kw", "p_max_kw")
    _check_reactive(faults, key, unit)
    if not unit.blocks:
        return
    if unit.cost_per_mwh is not None:
        faults.add((*key, "cost_per_mwh"), "blocks sets the same", "keep one of them", [(*key, "blocks")])
    size_kw = math.fsum(block.p_kw for block in unit.blocks)
    if isinstance(unit.p_min_kw, float) and unit.p_min_kw > size_kw:
        problem = f"{unit.p_min_kw:g} is above the {size_kw:g} kW of all blocks together"
        faults.add((*key, "p_min_kw"), problem, "lower it, or add a block", [(*key, "blocks")])
        faults.doubt((*key, "p_min_kw"))


def _check_battery(scenario: Scenario, faults: Faults, key: Key, battery: StorageSection) -> None:
    _check_order(faults, key, battery, "initial_kwh", "capacity_kwh")
    _check_order(faults, key, battery, "min_kwh", "initial_kwh")
    _check_order(faults, key, battery, "final_kwh", "capacity_kwh")
    check_below_cap(scenario, faults, (*key, "wear_per_mwh"), battery.wear_per_mwh)
    # Every window ends on that charge, and the first begins on the initial one.
    hours = min(scenario.horizon.hours, scenario.horizon.look_ahead_hours or math.inf)
    power_kw = min(battery.power_kw, battery.inverter_kva or math.inf)
    reach_kwh = battery.initial_kwh + hours * power_kw * math.sqrt(battery.round_trip_efficiency)
    if battery.final_kwh is not None and battery.final_kwh > reach_kwh:
        problem = f"charging at {power_kw:g} kW for the whole {hours:g} h reaches only {reach_kwh:g} kWh"
        given = [(*key, name) for name in ("initial_kwh", "power_kw", "round_trip_efficiency")]
        fix = "lower it, or raise initial_kwh or the power"
        faults.add((*key, "final_kwh"), problem, fix, [("horizon",), *given])


def check_below_cap(scenario: Scenario, faults: Faults, key: Key, price: float, what: str = "") -> None:
    cap = scenario.market.price_cap_per_mwh
    if abs(price) >= cap:
        problem = f"{what}{price:,g} per MWh is not within the price cap of ±{cap:,g}"
        fix = f"check its unit, or raise {dotted(PRICE_CAP)} well above {abs(price):,g}"
        faults.add(key, problem, fix, [PRICE_CAP])


def _check_links(scenario: Scenario, faults: Faults) -> None:
    links, slots = scenario.links, scenario.horizon.slots
    deadline: Key = ("links", "deadline_ms")
    if 2 * links.delay_ms >= links.deadline_ms:
        problem = f"a signal and its answer take {2 * links.delay_ms:g} ms, so none arrives by the deadline"
        faults.add(("links", "delay_ms"), problem, "lower it, or raise links.deadline_ms", [deadline])
    if links.deadline_ms > limits.RETRIES * links.retry_ms:
        problem = f"a signal could be repeated more than {limits.RETRIES:,} times in a round"
        faults.add(("links", "retry_ms"), problem, "raise it, or lower links.deadline_ms", [deadline])
    for index, outage in enumerate(links.outages):
        key = ("links", "outages", index)
        _check_order(faults, key, outage, "first_slot", "last_slot")
        for name in ("first_slot", "last_slot"):
            if (getattr(outage, name) or 0) >= slots:
                problem = f"there is no slot {getattr(outage, name)}"
                faults.add((*key, name), problem, f"slots count from 0 to {slots - 1}", RUN_LENGTH)
