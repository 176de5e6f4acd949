"""A household on the slots of a run: its appliances, its expected draw, and warnings about both."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from feedermarket.agents.specs import AgentSpec, AggregatorSpec, ApplianceKind, Days, ThermalKind
from feedermarket.errors import InputError
from feedermarket.formats.files.table import column_key
from feedermarket.formats.series import uses
from feedermarket.formats.series.options import SeriesOptions
from feedermarket.formats.series.slots import SEASONS, SlotClock, hours_on_slots, interval_means
from feedermarket.messages.arrays import Floats, Ints
from feedermarket.messages.units import HOURS_A_DAY
from feedermarket.scenario.building.day_series import RunInputs, options_of
from feedermarket.scenario.households.catalogue import Appliance, load_catalogue, read_start_log
from feedermarket.scenario.schema.faults import Faults, Key
from feedermarket.scenario.schema.series import StartLogFile

APPLIANCES: Key = ("aggregators", "appliances")
CATALOGUE: Key = ("aggregators", "catalogue")
_POWER_SHARE = {1: (0.0, 1.0), 2: (0.0, 1.0), 3: (0.8, 1.05)}
_SPARE_HOURS = {1: (2.0, 8.0), 2: (0.5, 2.0), 3: (0.0, 0.0)}
"""By type, how much longer than its run time a window is if the catalogue gives none."""
_LEAST_PREFERENCE = 0.5
"""An awake appliance is wanted even at an hour when few are, so its value at most halves."""

VISIBLE_HOURS = 0.5
"""Hours of peak demand cut off that earn a note. Bundled households lose 0.25 at 06:00, 0.75 at midnight."""
_WINDOW_SAMPLES = 8

LEAST_TARIFF_SHARE = 0.01
"""A tariff below this share of the appliances' value is likely to be per kWh."""


@dataclass(frozen=True)
class Household:
    appliances: tuple[ApplianceKind, ...]
    thermal: tuple[ThermalKind, ...]
    demand_kw: Floats
    """The mean over many households in each of the `sizing_slots`, without demand response."""
    peak_kw: float
    """The greatest mean demand in a whole day, also where the slots cover only a part of it."""
    least_peak_kw: float
    """The peak of the mean demand with every appliance cut to the least that it accepts."""
    deviation_kw: float
    """The greatest standard deviation of one household's hourly demand."""


def sizing_slots(run: RunInputs) -> slice:
    """The slots that households are sized by. With a look-ahead they are the first day's."""
    rolls = run.horizon.look_ahead_slots is not None
    return slice(math.ceil(60 * HOURS_A_DAY / run.clock.slot_minutes) if rolls else None)


def typical_household(run: RunInputs) -> Household:
    """The scenario's mean household, with the figures of the season in which the run begins."""
    thermal = _thermal_kinds(run)
    replaced = {column_key(kind.name) for kind in thermal}
    rows = [row for row in _catalogue(run) if column_key(row.name) not in replaced]
    # Sizing on clock hours gives the same households whatever the slots.
    two_days = SlotClock(0, 2 * HOURS_A_DAY, 60)
    seasons, sizing = run.seasons, sizing_slots(run)
    hourly_kinds = appliance_kinds([row for row in rows if SEASONS[seasons[0]] in row.seasons], two_days)
    hourly_kw = expected_demand_kw(hourly_kinds, two_days)[HOURS_A_DAY:]
    holding_kw = sum(map(_holding_power_kw, thermal), run.constant(0))[sizing]
    demand_kw = hours_on_slots(hourly_kw, run.clock)[sizing] + holding_kw
    peak_kw = float(max(hourly_kw.max(), demand_kw.max()))
    least_peak_kw = float(_least_demand_kw(hourly_kinds, two_days).max() + holding_kw.max())
    deviation_kw = float(_demand_deviation_kw(hourly_kinds, two_days).max())
    kinds = appliance_kinds(rows, run.clock, seasons, daily=run.horizon.look_ahead_slots is not None)
    return Household(kinds, thermal, demand_kw, peak_kw, least_peak_kw, deviation_kw)


def _holding_power_kw(kind: ThermalKind) -> Floats:
    """A household's mean power to hold the middle of the comfort band."""
    gap_c = (np.mean(kind.comfort_c) - kind.outdoor_c) * (1 if kind.mode == "heating" else -1)
    return kind.ownership * np.clip(gap_c / (kind.resistance_c_per_kw * kind.cop), 0, kind.power_kw)


def _thermal_kinds(run: RunInputs) -> tuple[ThermalKind, ...]:
    demand, key = run.scenario.aggregators, ("aggregators", "outdoor_c")
    if demand.outdoor_c is None:
        return ()
    outdoor_c = run.series(demand.outdoor_c, key, uses.read_temperatures)
    if (odd := outdoor_c[(outdoor_c < uses.OUTDOOR_C[0]) | (outdoor_c > uses.OUTDOOR_C[1])]).size:
        run.faults.add(key, f"{odd[0]:g} °C is no outdoor temperature", "give degrees Celsius")
    modes: dict[str, Literal["heating", "cooling"]] = {"heat_pump": "heating", "air_conditioner": "cooling"}
    kinds = []
    for name, mode in modes.items():
        if section := getattr(demand, f"{name}s"):
            kinds.append(ThermalKind(name=name, mode=mode, outdoor_c=outdoor_c, **dict(section)))
            if name in demand.appliances:
                problem = f"this has no effect, since aggregators.{name}s replace this kind"
                run.faults.add((*APPLIANCES, name), problem, "remove it, or give the kind another name")
    return tuple(kinds)


def _catalogue(run: RunInputs) -> tuple[Appliance, ...]:
    file, faults = run.scenario.aggregators.catalogue, run.faults
    changes = _changes(run)
    if faults.doubts(CATALOGUE):
        return ()
    path, options = (Path(file.file), options_of(file)) if file else (None, None)
    seasons = [SEASONS[index] for index in np.unique(run.seasons)]
    try:
        catalogue = load_catalogue(seasons, changes, path, options, origin=("", ""))
    except InputError as error:
        with faults.reading(CATALOGUE):
            raise InputError(fault for fault in error.faults if fault.file) from None
        for fault in (fault for fault in error.faults if not fault.file):
            name, _, field = fault.place[1:].rpartition(".")
            if name in run.scenario.aggregators.appliances:
                faults.add((*APPLIANCES, name, field), fault.problem, fault.fix)
            else:
                faults.add(("aggregators", "ev_share"), "the catalogue has no kind `ev`", "remove this key")
        faults.doubt(CATALOGUE)
        return ()
    faults.notes += catalogue.notes
    return catalogue.appliances


def _changes(run: RunInputs) -> dict[str, dict[str, Any]]:
    demand = run.scenario.aggregators
    changes = {}
    for name, section in demand.appliances.items():
        changes[name] = section.model_dump(exclude_none=True, exclude={"start_log"})
        if section.start_log:
            reader = partial(_read_log, name, section.start_log)
            if log := run.read(section.start_log, (*APPLIANCES, name, "start_log"), reader):
                changes[name] |= log.changes
    if demand.ev_share is not None:
        changes.setdefault("ev", {})["ownership"] = demand.ev_share
    return changes


def _read_log(name: str, file: StartLogFile, path: Path, options: SeriesOptions, _: SlotClock) -> Any:
    return read_start_log(path, options, name, file.logged_appliances)


def appliance_kinds(
    appliances: Iterable[Appliance], clock: SlotClock, seasons: Ints | None = None, daily: bool = False
) -> tuple[ApplianceKind, ...]:
    """The kinds that are used during the slots, whose `seasons` are indices into SEASONS.

    The appliances of a `daily` kind wake again each day. Otherwise they wake once, and each further day adds
    a kind, as a run with no look-ahead has it.
    """
    first_slots = clock.day_edges()[:-1]
    kinds = [_daily_kind(appliance, clock, seasons, first_slots) for appliance in appliances]
    if not daily:
        kinds = [single for kind in kinds for single in _single_days(kind)]
    return tuple(kind for kind in kinds if kind.ownership > 0 and _is_used(kind))


def _daily_kind(
    appliance: Appliance, clock: SlotClock, seasons: Ints | None, first_slots: Ints
) -> ApplianceKind:
    shares = np.array(appliance.hourly_shares) / sum(appliance.hourly_shares)
    share_per_hour = hours_on_slots(shares, clock)
    if seasons is not None:
        share_per_hour = share_per_hour * np.isin(SEASONS, appliance.seasons)[seasons]
    chance = min(appliance.uses_per_day, 1.0)
    energy_kwh = appliance.energy_kwh * max(appliance.uses_per_day, 1.0)
    always_on = ApplianceKind(
        name=appliance.name,
        type=appliance.type,
        ownership=appliance.ownership,
        wake_probability=chance * (np.arange(clock.slots) == 0),
        nominal_kw=energy_kwh * share_per_hour,
        energy_kwh=None,
        window_hours=(clock.slots * clock.slot_hours,) * 2,
        power_share=appliance.power_share or _POWER_SHARE[appliance.type],
        energy_share=appliance.energy_share,
        value_per_mwh=appliance.value_per_mwh,
        value_spread=appliance.value_spread,
        preference=np.broadcast_to(1.0, clock.slots),
        outside_share=appliance.outside_share,
        days=Days(first_slots[:1], energy_kwh / HOURS_A_DAY, energy_kwh * float(shares.max())),
        delay_cost_per_mwh_h=appliance.delay_cost_per_mwh_h if appliance.type == 1 else 0.0,
    )
    if appliance.all_day or appliance.power_kw is None:
        return always_on
    run_hours = energy_kwh / appliance.power_kw
    shortest, longest = appliance.window_hours or np.add(run_hours, _SPARE_HOURS[appliance.type]).tolist()
    started = replace(
        always_on,
        wake_probability=chance * share_per_hour * clock.slot_hours,
        nominal_kw=np.broadcast_to(float(appliance.power_kw), clock.slots),
        energy_kwh=energy_kwh,
        window_hours=(max(shortest, run_hours), max(longest, run_hours)),
        days=Days(first_slots, appliance.power_kw, appliance.power_kw),
    )
    if appliance.type == 2:
        return replace(started, preference=hours_on_slots(_preference(shares, run_hours), clock))
    return started


def _single_days(kind: ApplianceKind) -> Iterator[ApplianceKind]:
    assert kind.days is not None
    day_of_slot = np.searchsorted(kind.days.first_slots, np.arange(len(kind.nominal_kw)), "right") - 1
    for day in range(len(kind.days.first_slots)):
        probability = kind.wake_probability * (day_of_slot == day)
        if kind.energy_kwh is not None:
            # Slots that do not divide a day, or rounding, can carry the sum past 1.
            probability /= max(probability.sum() * (1 + 1e-14), 1)
        name = f"{kind.name} (day {day + 1})" if day else kind.name
        yield replace(kind, name=name, wake_probability=probability, days=None)


def _is_used(kind: ApplianceKind) -> bool:
    return bool(kind.wake_probability.any() and kind.nominal_kw.any())


def _preference(start_shares: Floats, run_hours: float) -> Floats:
    """κ(h)/κ by clock hour: the root of how much the kind is used then, scaled to a mean of about 1."""
    running = _running_share(run_hours, 1.0, HOURS_A_DAY)
    use = sum(share * np.roll(start_shares, lag) for lag, share in enumerate(running))
    return np.maximum(np.sqrt(use) / np.average(np.sqrt(use), weights=use), _LEAST_PREFERENCE)


def _running_share(run_hours: float, slot_hours: float, slots: int) -> Floats:
    """The share of each slot, from the one of waking, for which an appliance runs at nominal power."""
    return interval_means(np.array([0.0, run_hours]), np.ones(1), slot_hours * np.arange(slots + 1.0))


def expected_demand_kw(kinds: Iterable[ApplianceKind], clock: SlotClock) -> Floats:
    """One household's mean demand in each slot, if every appliance runs at nominal power on waking."""
    return sum((_moment(kind, clock, 1) for kind in kinds), np.zeros(clock.slots))


def _least_demand_kw(kinds: Iterable[ApplianceKind], clock: SlotClock) -> Floats:
    """One household's mean demand in each slot, with every appliance cut to the least that it accepts."""
    demand = np.zeros(clock.slots)
    for kind in kinds:
        share = max(kind.power_share[0], 0 if kind.type == 3 else kind.energy_share[0])
        demand += share * _moment(kind, clock, 1)
    return demand


def _demand_deviation_kw(kinds: Iterable[ApplianceKind], clock: SlotClock) -> Floats:
    """The standard deviation of one household's demand, with the starts of each kind a Poisson count."""
    started = (kind for kind in kinds if kind.energy_kwh is not None)
    return np.sqrt(sum((_moment(kind, clock, 2) for kind in started), np.zeros(clock.slots)))


def _moment(kind: ApplianceKind, clock: SlotClock, order: int) -> Floats:
    """The mean of an appliance's power to this order, times the number in a household."""
    running = np.ones(clock.slots)
    if kind.energy_kwh is not None:
        running = _running_share(kind.energy_kwh / kind.nominal_kw[0], clock.slot_hours, clock.slots)
    share = np.convolve(kind.wake_probability, running**order)[: clock.slots]
    return kind.ownership * kind.nominal_kw**order * share


def note_end_effect(run: RunInputs, agents: list[AgentSpec], household: Household) -> None:
    aggregators = [agent for agent in agents if isinstance(agent, AggregatorSpec)]
    if run.horizon.look_ahead_slots is not None:
        if any(agent.households for agent in aggregators):
            run.faults.notes.append(
                "No appliance is waiting when the run starts, so its first day draws less than later ones. "
                "To study a period, start a day before it."
            )
        return
    waiting = sum(agent.households * agent.participation for agent in aggregators if agent.demand_response)
    cut_kwh = waiting * sum(_cut_kwh(kind, run) for kind in household.appliances)
    peak_kw = sum(
        agent.households * household.peak_kw + np.max(agent.fixed_kw * agent.fixed_share, initial=0)
        for agent in aggregators
    )
    if cut_kwh > VISIBLE_HOURS * peak_kw:
        run.faults.notes.append(
            f"The run's end cuts short the windows of appliances. About {cut_kwh:,.0f} kWh that could wait "
            "until after it are bought before it or not at all, which distorts the last slots. Set "
            "horizon.look_ahead_hours to 24 to plan past the end."
        )


def _cut_kwh(kind: ApplianceKind, run: RunInputs) -> float:
    """A household's expected energy after the end, if each use were spread evenly over its window."""
    if kind.type == 3 or kind.energy_kwh is None:
        return 0.0
    left_h = run.horizon.slot_hours * np.arange(run.horizon.slots, 0, -1)
    windows_h = np.linspace(*kind.window_hours, _WINDOW_SAMPLES)[:, None]
    cut = np.maximum(1 - left_h / windows_h, 0).mean(axis=0)
    return float(kind.ownership * kind.energy_kwh * (kind.wake_probability @ cut))


def note_odd_prices(wholesale_per_mwh: Floats | None, agents: list[AgentSpec], faults: Faults) -> None:
    """Prices in a small currency would silently push households down to their least demand."""
    home = next((agent for agent in agents if isinstance(agent, AggregatorSpec) and agent.households), None)
    if home is None or not home.appliances:
        return
    value, tariff = np.median([kind.value_per_mwh for kind in home.appliances]), home.tariff_per_mwh
    name, prices = ("wholesale price", wholesale_per_mwh) if tariff is None else ("tariff", tariff)
    if prices is not None and np.median(prices) > value:
        when = "In another currency than euros or dollars" if tariff is None else "If that is not meant"
        faults.notes.append(
            f"The {name} is mostly above the {value:g} per MWh at which appliances are typically valued, so "
            f"households will draw little. {when}, set value_per_mwh under aggregators.appliances."
        )
    if tariff is not None and 0 < (highest := np.abs(tariff).max()) < LEAST_TARIFF_SHARE * value:
        faults.notes.append(f"The tariff is at most {highest:g} per MWh. Check that it is not per kWh.")
