"""What the feeder's file adds to a run: its time series, and its devices as agents."""

import calendar
import datetime
import math
import re
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from feedermarket.agents.specs import AgentSpec, Block, Conventional, Renewable, StorageSpec
from feedermarket.dno.network.balanced.flow import held_voltages
from feedermarket.dno.network.circuit import Connection
from feedermarket.dno.network.feeder import EnergyStore, ExistingGenerator, Feeder, Profile, ProfiledLoad
from feedermarket.dno.network.nominal import nominal_flow
from feedermarket.dno.network.unbalanced.admittance import Phases
from feedermarket.formats.feeders.devices import LIMIT_NAMES, battery_kw, by_role, offers_a_band, usable_store
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.series.slots import SEASONS
from feedermarket.messages.arrays import Complexes, Floats
from feedermarket.messages.units import HOURS_A_DAY, KW_PER_MW, MINUTES_A_DAY
from feedermarket.scenario.building.day_series import RunInputs
from feedermarket.scenario.building.naming import AgentList, Directory
from feedermarket.scenario.building.network import SOURCE, LoadSites
from feedermarket.scenario.building.supply import bundled_climate, file_blocks, generator_spec, plant_in
from feedermarket.scenario.schema.faults import Faults, Key
from feedermarket.scenario.schema.supply import DeviceSection, FeederSection
from feedermarket.scenario.schema.values import shown

DEVICES: Key = ("feeder", "devices")
_MID_MONTH = 15
_DIGITS = 10
"""A mean is a difference of two long sums, whose last digits are rounding."""

ASSUMED_COST_SPAN = 0.2
"""Over its range, the marginal cost of a file's generator that has none rises by this share of the price."""


def with_chosen_devices(feeder: Feeder, section: FeederSection, faults: Faults) -> Feeder:
    """The feeder with its devices as the scenario overrules them. A later item wins over an earlier one."""
    devices = [one for one in feeder.generators if section.file_generators or one.kind == "load"]
    names = [one.name for one in devices]
    for index, choice in enumerate(section.devices):
        for row in _named(names, choice.name, (*DEVICES, index, "name"), faults):
            devices[row] = _overruled(devices[row], choice, (*DEVICES, index), faults)
    return replace(feeder, generators=tuple(one for one in devices if one.kind != "none"))


def _named(names: list[str], name: str, key: Key, faults: Faults) -> list[int]:
    if not names:
        faults.add(key, "no device of the feeder's file takes part", "remove this item", [SOURCE])
        return []
    pattern = re.compile(".*?".join(map(re.escape, re.split(r"\*+", name))), re.IGNORECASE)
    if "*" in name and (rows := [row for row, each in enumerate(names) if pattern.fullmatch(each)]):
        return rows
    row = Directory("device", {each: row for row, each in enumerate(names)}, faults).find(name, key)
    return [] if row is None else [row]


def _overruled(
    device: ExistingGenerator, choice: DeviceSection, key: Key, faults: Faults
) -> ExistingGenerator:
    if choice.kind not in (None, device.kind):
        least_kw = max(device.p_min_kw, 0) if device.kind == "battery" else device.p_min_kw
        device = replace(device, kind=choice.kind, kind_from="the scenario", store=None, p_min_kw=least_kw)
    battery, name = device.kind == "battery", shown(device.name)
    if choice.dispatchable is not None and not (battery and "*" in choice.name):
        if battery and not choice.dispatchable:
            faults.add(
                (*key, "dispatchable"), f"{name} is a battery, and so has no fixed output", "remove it"
            )
        if device.dispatchable and not choice.dispatchable:
            device = _at_its_power_factor(device)
        device = replace(device, dispatchable=choice.dispatchable)
    if choice.capacity_kwh is not None and not battery:
        faults.add((*key, "capacity_kwh"), f"{name} is no battery", "remove it, or set kind to battery")
    elif choice.capacity_kwh is not None:
        store = device.store or EnergyStore(choice.capacity_kwh)
        share = choice.capacity_kwh / store.capacity_kwh
        device = replace(device, store=store.resized(share, inverter=False))
    elif choice.kind == "battery" and device.store is None:
        faults.add(key, f"the file gives {name} no capacity", "set capacity_kwh")
    return device


def _at_its_power_factor(device: ExistingGenerator) -> ExistingGenerator:
    """The device held at the power factor of the file's own power flow, unless it states another."""
    if device.kvar_per_kw is not None:
        return device
    kvar_per_kw = device.q_kvar / device.p_kw if device.p_kw and device.q_kvar else None
    return replace(device, kvar_per_kw=kvar_per_kw, q_min_kvar=device.q_kvar, q_max_kvar=device.q_kvar)


def add_file_devices(run: RunInputs, agents: AgentList, wholesale_per_mwh: Floats) -> None:
    """Adds the file's devices as agents. The feeder's profiles must be on the run's slots."""
    if agents.feeder is None or not (devices := agents.feeder.generators):
        return
    size_kva = float(np.hypot(agents.feeder.buses.load_kw, agents.feeder.buses.load_kvar).sum())
    stated = dict(agents.phases.circuit.generator_connections) if agents.phases else {}
    shapes = {profile.name: profile.of_kw for profile in agents.feeder.profiles}
    # The first window's, so that a longer run begins as a shorter one does.
    price_per_mwh = float(wholesale_per_mwh[run.horizon.window(0).slots].mean())
    # A network whose generators hold its voltage may have no flow while they are idle.
    held = held_voltages(agents.feeder) and not (agents.phases or run.faults.found)
    openings = nominal_flow(agents.feeder).generator_kva if held else np.zeros((len(devices), 2))
    for device, (p_kw, q_kvar) in zip(devices, openings.tolist(), strict=True):
        spec: AgentSpec
        if device.kind != "battery":
            unit, plant = _units(run, _bounded(device, size_kva), shapes, price_per_mwh)
            unit = unit and replace(unit, opening_kva=(p_kw, q_kvar))
            spec = generator_spec(run, agents.free_name(device.name), unit, plant)
        elif store := usable_store(device):
            spec = _storage(run, agents.free_name(device.name), device, store)
        else:
            continue
        agents.add(spec, device.bus, stated.get(device.name) or agents.connection(device.bus, None, SOURCE))
    run.faults.notes += _notes(run, devices)


def _notes(run: RunInputs, devices: tuple[ExistingGenerator, ...]) -> list[str]:
    roles = "; ".join(
        f"{len(names):,} {words} ({listed(names)})" for words, names in by_role(devices).items()
    )
    note = f"Devices of the feeder's file: {roles}."
    chosen = [one for one in devices if one.kind in ("conventional", "load") and one.dispatchable]
    if any(one.cost_per_mwh is None and not one.follows for one in chosen):
        note += " Those without a cost give the file's output at the mean wholesale price"
        note += "." if run.horizon.look_ahead_slots is None else " of the first look-ahead."
    notes = [
        f"{note} Set feeder.devices to change one, or feeder.file_generators to false to keep only loads."
    ]
    batteries = [one for one in devices if usable_store(one)]
    if uneven := [one.name for one in batteries if not math.isclose(-one.p_min_kw, one.p_max_kw)]:
        notes.append(
            f"Batteries {listed(uneven)} have unequal limits for charging and discharging. The lower one "
            "that is not zero holds both ways."
        )
    if priced := [one.name for one in batteries if one.cost_per_mwh]:
        notes.append(f"The cost per MWh of batteries {listed(priced)} counts as wear on what they discharge.")
    return notes


def _storage(run: RunInputs, name: str, device: ExistingGenerator, store: EnergyStore) -> StorageSpec:
    return StorageSpec(
        name,
        store.capacity_kwh,
        battery_kw(device),
        store.round_trip_efficiency,
        store.initial_kwh,
        wear_per_mwh=abs(device.cost_per_mwh or 0.0),
        solver=run.scenario.market.solver,
        min_kwh=store.min_kwh,
        inverter_kva=store.inverter_kva,
    )


def _bounded(device: ExistingGenerator, feeder_kva: float) -> ExistingGenerator:
    """An agent needs finite limits. One that the file leaves open becomes the size of the whole feeder."""
    bounds = {name: getattr(device, name) for name in LIMIT_NAMES}
    most = max(
        feeder_kva, *(abs(kw) for kw in (device.p_kw, device.q_kvar, *bounds.values()) if abs(kw) < math.inf)
    )
    finite: dict[str, Any] = {name: max(-most, min(bound, most)) for name, bound in bounds.items()}
    return replace(device, **finite)


def _units(
    run: RunInputs, device: ExistingGenerator, shapes: dict[str, Floats], price_per_mwh: float
) -> tuple[Conventional | None, Renewable | None]:
    reactive = (device.q_min_kvar, device.q_max_kvar) if device.kvar_per_kw is None else (0.0, 0.0)
    most_kw: Floats | float = device.p_max_kw if device.dispatchable else device.p_kw
    if device.follows:
        most_kw = device.follows.kw * shapes[device.follows.profile]
    if device.kind in ("pv", "wind"):
        plant = _plant(run, device, most_kw)
        if offers_a_band(device):
            beside = Conventional(0.0, 0.0, *reactive, run.constant(0), 0.0, device.fixed_cost_per_h)
            return beside if any(reactive) or device.fixed_cost_per_h else None, plant
        most_kw = plant.actual_kw
    least_kw = np.minimum(device.p_min_kw, most_kw) if device.dispatchable else most_kw
    least_kw, most_kw = (
        run.shared(np.asarray(kw)) if np.ndim(kw) else float(kw) for kw in (least_kw, most_kw)
    )
    linear, quadratic, blocks = _cost(run, device, price_per_mwh)
    unit = Conventional(
        least_kw, most_kw, *reactive, run.constant(linear), quadratic, device.fixed_cost_per_h
    )
    return replace(unit, blocks=blocks, kvar_per_kw=device.kvar_per_kw or 0.0), None


def _plant(run: RunInputs, device: ExistingGenerator, profiled_kw: Floats | float) -> Renewable:
    """A profile is a forecast that comes true."""
    curtail, forecast = run.scenario.renewable_defaults
    capacity_kw = max(device.p_max_kw, 0.0)
    if device.follows:
        actual_kw = run.shared(np.asarray(profiled_kw).clip(0))
        plant = Renewable(max(capacity_kw, float(actual_kw.max())), actual_kw, actual_kw, actual_kw)
    else:
        plant = plant_in(
            run, capacity_kw, bundled_climate(run, "pv" if device.kind == "pv" else "wind"), forecast
        )
    return replace(plant, curtail=curtail and device.dispatchable)


def _cost(
    run: RunInputs, device: ExistingGenerator, price_per_mwh: float
) -> tuple[float, float, tuple[Block, ...]]:
    """A device's linear cost, its quadratic cost and its cheaper blocks."""
    if device.cost_per_mwh is not None:
        return device.cost_per_mwh, device.cost_per_mw2h, file_blocks(run, device)
    if device.kind in ("pv", "wind") or not device.dispatchable or device.follows:
        return 0.0, device.cost_per_mw2h, ()
    range_mw = (device.p_max_kw - device.p_min_kw) / KW_PER_MW
    quadratic = ASSUMED_COST_SPAN * abs(price_per_mwh) / (2 * range_mw) if range_mw > 0 else 0.0
    quadratic = device.cost_per_mw2h or quadratic
    return price_per_mwh - 2 * quadratic * device.p_kw / KW_PER_MW, quadratic, ()


def with_profiles_on_slots(feeder: Feeder, run: RunInputs) -> Feeder:
    """Only the profiles that the scenario uses stay, each with one value a slot."""
    scenario, faults = run.scenario, run.faults
    loads, devices = feeder.profiled_loads, feeder.generators
    if scenario.aggregators.fixed_load != "file":
        if loads:
            faults.notes.append(
                f"Not used: the file's profiles of loads {listed(one.name for one in loads)}. To follow them "
                "alone, set aggregators.fixed_load to file and aggregators.households to 0."
            )
        loads = ()
    elif not loads:
        problem = "no load of the feeder's file has a profile"
        faults.add(("aggregators", "fixed_load"), problem, "write nominal, or give a series", [SOURCE])
    if not scenario.feeder.file_profiles:
        if names := [one.name for one in devices if one.follows]:
            faults.notes.append(
                f"Not used: the file's profiles of generators {listed(names)}. Set feeder.file_profiles to "
                "true to follow them."
            )
        devices = tuple(replace(one, follows=None) for one in devices)
    wanted = {one.follows.profile for one in loads} | {one.follows.profile for one in devices if one.follows}
    taken, profiles = defaultdict[str, list[str]](list), []
    for profile in (each for each in feeder.profiles if each.name in wanted):
        starts_min, words = _placed(profile, run)
        taken[words].append(profile.name)
        of_kw = _means(profile.of_kw, profile.step_minutes, starts_min, run)
        of_kvar = of_kw
        if profile.of_kvar is not None:
            of_kvar = _means(profile.of_kvar, profile.step_minutes, starts_min, run)
        profiles.append(Profile(profile.name, run.clock.slot_minutes, of_kw, of_kvar))
    faults.notes += [f"The file's profiles {listed(names)} {words}" for words, names in taken.items()]
    return replace(feeder, generators=devices, profiles=tuple(profiles), profiled_loads=loads)


def _placed(profile: Profile, run: RunInputs) -> tuple[Floats, str]:
    """Each slot's start in minutes after the profile's, and that in words."""
    local_h, step = run.clock.local_starts_h, f"in steps of {profile.step_minutes:g} min"
    if not profile.start:
        return 60 * local_h, f"run from midnight of the first day, {step}, and repeat."
    start = datetime.datetime.fromisoformat(profile.start)
    length_min = len(profile.of_kw) * profile.step_minutes
    first, advice = run.clock.local.date, ""
    if first is None:
        first = datetime.date(start.year, 1 + 3 * SEASONS.index(run.season), _MID_MONTH)
        advice = f" That stands for {run.season}: set horizon.date for another day."
        if _minutes_into(first, start, length_min) >= length_min:
            first, advice = start.date(), " Set horizon.date for another day."
    days, hours = np.divmod(local_h, HOURS_A_DAY)
    dates = [first + datetime.timedelta(days=count) for count in range(int(days.max()) + 1)]
    midnights_min = np.array([_minutes_into(date, start, length_min) for date in dates])
    starts_min = midnights_min[days.astype(np.int64)] + 60 * hours
    moment = start + datetime.timedelta(minutes=float(starts_min[0] % length_min))
    if starts_min.min() < 0 or starts_min.max() >= length_min:
        advice += f" They last only {length_min / MINUTES_A_DAY:g} days, and so repeat."
    return starts_min, f"are taken from their {moment:%d %B %H:%M} on, {step}.{advice}"


def _minutes_into(date: datetime.date, start: datetime.datetime, length_min: float) -> float:
    """Minutes from a profile's start to a date's midnight, or to that of the first year that holds it."""

    def minutes(year: int) -> float:
        last = calendar.monthrange(year, date.month)[1]
        return (datetime.datetime(year, date.month, min(date.day, last)) - start).total_seconds() / 60

    if -MINUTES_A_DAY < minutes(date.year) < length_min:
        return minutes(date.year)
    return minutes(start.year + (minutes(start.year) <= -MINUTES_A_DAY))


def _means(values: Floats, step_minutes: float, starts_min: Floats, run: RunInputs) -> Floats:
    """The mean over each slot of a step function that repeats."""
    sums = np.append(0, np.cumsum(values))
    edges = np.array([starts_min, starts_min + run.clock.slot_minutes]) / step_minutes
    laps, within = np.divmod(edges, len(values))
    before, after = np.interp(within, np.arange(len(sums)), sums)
    total = (laps[1] - laps[0]) * sums[-1] + after - before
    return run.shared((total * step_minutes / run.clock.slot_minutes).round(_DIGITS) + 0.0)


def profiled_kva(feeder: Feeder, sites: LoadSites, phases: Phases | None) -> dict[int, Complexes]:
    """By site that has a load with a profile, all that it draws in each slot."""
    profiles = {each.name: each for each in feeder.profiles}
    nominal_kva, drawn = sites.load_kw + 1j * sites.load_kvar, dict[int, Complexes]()
    for load in feeder.profiled_loads:
        profile = profiles[load.follows.profile]
        of_kvar = profile.of_kw if profile.of_kvar is None else profile.of_kvar
        change_kva = load.follows.kw * profile.of_kw + 1j * load.follows.kvar * of_kvar
        change_kva -= complex(load.load_kw, load.load_kvar)
        for site, share in _sites_of(load, sites, phases):
            drawn[site] = drawn.get(site, nominal_kva[site]) + share * change_kva
    return drawn


def _sites_of(load: ProfiledLoad, sites: LoadSites, phases: Phases | None) -> list[tuple[int, float]]:
    """A load's sites and shares. One that was lumped, or has lost a phase, is spread over its bus."""
    at_bus = range(*np.searchsorted(sites.bus, [load.bus, load.bus + 1]))
    if phases and phases.circuit.bus_names[load.bus] == load.circuit_bus:
        own = {frozenset(node.rpartition(".")[2] for node in pair) for pair in load.pairs}
        for site in at_bus:
            if _node_numbers(sites.connection[site], phases) == own:
                return [(site, 1.0)]
    sizes = np.hypot(sites.load_kw[at_bus], sites.load_kvar[at_bus])
    sizes = sizes if sizes.any() else sizes + 1
    return list(zip(at_bus, (sizes / sizes.sum()).tolist(), strict=True))


def _node_numbers(connection: Connection, phases: Phases) -> set[frozenset[str]]:
    numbers = phases.circuit.nodes.number
    return {frozenset(str(numbers[node]) if node >= 0 else "0" for node in pair) for pair in connection}


def mean_shape(sites: LoadSites, drawn_kva: dict[int, Complexes], run: RunInputs) -> Floats:
    """All fixed load as a share of the nominal, by which households are sized beside it."""
    loaded = sites.load_kw > 0
    changes_kw = [kva.real - sites.load_kw[site] for site, kva in drawn_kva.items() if loaded[site]]
    return run.constant(1) + sum(changes_kw) / (sites.load_kw[loaded].sum() or 1.0)
