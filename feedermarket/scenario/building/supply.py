"""The substation, generators and batteries."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from feedermarket.agents.specs import Block, Conventional, GeneratorSpec, Renewable, StorageSpec
from feedermarket.dno.network.feeder import ExistingGenerator, Feeder
from feedermarket.dno.network.model import NoPowerFlow
from feedermarket.dno.network.nominal import nominal_flow
from feedermarket.formats.feeders.devices import LIMIT_NAMES, grid_terms, unstated_grid
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.series import uses
from feedermarket.messages.arrays import Floats
from feedermarket.messages.units import KW_PER_MW
from feedermarket.scenario.building.day_series import RunInputs
from feedermarket.scenario.building.forecast import Climate
from feedermarket.scenario.building.naming import AgentList
from feedermarket.scenario.schema import limits
from feedermarket.scenario.schema.consistency import check_below_cap
from feedermarket.scenario.schema.faults import Key, dotted
from feedermarket.scenario.schema.series import HistoryFile
from feedermarket.scenario.schema.supply import (
    BandSection,
    ConventionalSection,
    ForecastKind,
    RenewableSection,
)
from feedermarket.scenario.typical_days import RenewableKind, bundled_weather, typical_prices

CLOSED_SUBSTATION_NOTE = (
    "The substation sells nothing, as its import_max_kw is 0. Its price_per_mwh is therefore no offer in the "
    "market: it only costs, in the books, the shortfalls and losses that the substation covers as the slack "
    "bus. Raise that limit to trade."
)
DemandRange = Callable[[Feeder], Floats]
"""Gives the least and the most that the scenario's agents can draw from a feeder, each as (kW, kvar)."""
_COST_NAMES = ("cost_per_mwh", "cost_per_mw2h", "blocks", "fixed_cost_per_h")
_LIMIT_KINDS = (
    (0, -1, "least", "kW"),
    (0, 1, "greatest", "kW"),
    (1, -1, "least reactive", "kvar"),
    (1, 1, "greatest reactive", "kvar"),
)
"""For each of LIMIT_NAMES: its place in (kW, kvar), 1 for an upper limit or -1, and its words."""


def trades(supply: Conventional) -> bool:
    """Whether the substation may sell or buy at the wholesale price. An export price is a block below it."""
    return bool(np.any(supply.p_max_kw) or (np.any(supply.p_min_kw) and not supply.blocks))


def wholesale_supply(
    run: RunInputs, feeder: Feeder | None, demand_range: DemandRange
) -> tuple[Conventional, Feeder | None]:
    """The substation's supply, and the feeder with only those terms of its grid that hold in this run."""
    section, key = run.scenario.substation, ("substation", "price_per_mwh")
    stated: dict[str, Any] = {}
    if section.export_max_kw is not None:
        stated["p_min_kw"] = 0.0 - run.limit_kw(section.export_max_kw, ("substation", "export_max_kw"))
    if section.import_max_kw is not None:
        stated["p_max_kw"] = run.limit_kw(section.import_max_kw, ("substation", "import_max_kw"))
    if section.q_max_kvar is not None:
        stated |= {"q_min_kvar": 0.0 - section.q_max_kvar, "q_max_kvar": section.q_max_kvar}
    if section.q_min_kvar is not None:
        stated["q_min_kvar"] = section.q_min_kvar
    feeder = feeder and _with_file_terms(
        run, feeder, [*stated, *_COST_NAMES * section.states_price], demand_range
    )
    grid = (feeder.grid if feeder else None) or unstated_grid(0)
    blocks: tuple[Block, ...] = ()
    if grid.cost_per_mwh is None:
        price = section.price_per_mwh
        if isinstance(price, str):
            price = tuple(typical_prices(run.clock, run.season).tolist())
        import_per_mwh = run.prices(price, key)
    else:
        import_per_mwh, blocks = run.constant(grid.cost_per_mwh), file_blocks(run, grid)
    least_kw, most_kw = (stated.get(name, run.constant(getattr(grid, name))) for name in LIMIT_NAMES[:2])
    q_min, q_max = (stated.get(name, getattr(grid, name)) for name in LIMIT_NAMES[2:])
    if section.export_price_per_mwh is not None:
        export_key = ("substation", "export_price_per_mwh")
        blocks = tuple(block for block in blocks if block.up_to_kw > 0)
        cheapest_per_mwh = blocks[0].cost_per_mwh if blocks else import_per_mwh
        blocks = (Block(0.0, run.prices(section.export_price_per_mwh, export_key)), *blocks)
        fix = "lower it: buying to sell back would pay without limit"
        resold_per_mwh = np.where(most_kw > 0, blocks[0].cost_per_mwh, -np.inf)
        run.check_order(resold_per_mwh, cheapest_per_mwh, export_key, key, fix)
    if grid_terms(grid) and ((least_kw > most_kw).any() or q_min > q_max):
        problem = "a limit here lies beyond the opposite one of the feeder's file"
        run.faults.add(("substation",), problem, "state both, or set feeder.file_substation to false")
    quadratic = section.cost_per_mw2h or grid.cost_per_mw2h
    supply = Conventional(
        least_kw, most_kw, q_min, q_max, import_per_mwh, quadratic, grid.fixed_cost_per_h, blocks
    )
    return supply, feeder


def _without(grid: ExistingGenerator, names: Iterable[str]) -> ExistingGenerator:
    return replace(grid, **{name: getattr(unstated_grid(grid.bus), name) for name in names})


def _with_file_terms(
    run: RunInputs, feeder: Feeder, overruled: list[str], demand_range: DemandRange
) -> Feeder:
    """The feeder without the `overruled` limits and cost of its grid connection, or those out of reach."""
    if feeder.grid is None:
        return feeder
    grid = _without(feeder.grid, overruled)
    used, notes = run.scenario.feeder.file_substation, run.faults.notes
    if used and grid_terms(grid):
        with suppress(NoPowerFlow):
            grid, devices = _within_reach(run, feeder, grid, cache(partial(demand_range, feeder)))
            feeder = replace(feeder, generators=devices)
    if (terms := ", ".join(grid_terms(grid))) and used:
        notes.append(
            f"The substation's supply is as in the feeder's file: {terms}. Keys under substation replace "
            "these, and feeder.file_substation set to false drops them."
        )
    elif terms:
        notes.append(
            f"Not used: what the feeder's file states of the substation's supply ({terms}). Set "
            "feeder.file_substation to true to use it."
        )
    return replace(feeder, grid=grid if terms and used else None)


def _within_reach(
    run: RunInputs, feeder: Feeder, grid: ExistingGenerator, demand_range: Callable[[], Floats]
) -> tuple[ExistingGenerator, tuple[ExistingGenerator, ...]]:
    """The grid and the devices without the terms that the file's own flow breaks and no dispatch can keep.

    Those are left over from a template. A limit that another dispatch keeps is part of an OPF, and stays.
    """
    scenario, flow, devices = run.scenario, nominal_flow(feeder), list(feeder.generators)
    if not flow.solved:
        return grid, feeder.generators
    free = np.array([one.dispatchable or bool(scenario.feeder.devices) for one in devices], bool)
    may_need_less = bool(scenario.generators or scenario.storage or feeder.profiled_loads)
    loads, notes = (feeder.buses.load_kw.sum(), feeder.buses.load_kvar.sum()), run.faults.notes

    def too_dear(name: str, supply_kw: float) -> bool:
        headroom = scenario.market.price_cap_per_mwh - (grid.cost_per_mwh or 0.0)
        return name == "p_max_kw" and 0 < headroom < 2 * grid.cost_per_mw2h * max(supply_kw, 0.0) / KW_PER_MW

    for name, (axis, sign, words, unit) in zip(LIMIT_NAMES, _LIMIT_KINDS, strict=True):
        if sign > 0 and may_need_less:
            continue
        supply, own = (flow.source_kw, flow.source_kvar)[axis], flow.generator_kva[:, axis]
        room = np.where(free, sign * ([getattr(one, name) for one in devices] - own), 0.0)
        # Another dispatch has other losses, which are taken to lie between none and twice these.
        losses = abs(supply + own.sum() - loads[axis])
        reach = supply - sign * (room.sum() + losses * (room > 0).any())
        limit, broken = getattr(grid, name), []
        if sign * reach > sign * limit or too_dear(name, reach):
            # A slot in which the scenario's agents draw more or less than the file's loads may keep it.
            relief = max((sign * (loads[axis] - demand_range()[:, axis])).max(), 0.0)
            reach -= sign * (relief + losses * (relief > losses and not (room > 0).any()))
        if sign * reach > sign * limit:
            if sign * supply > sign * limit:
                broken.append(f"the substation ({limit:z,.1f} {unit}, against {supply:z,.1f})")
                grid = _without(grid, [name])
            for row in np.flatnonzero(room < 0):
                one = devices[row]
                broken.append(f"{one.name} ({getattr(one, name):z,.1f} {unit}, against {own[row]:z,.1f})")
                devices[row] = replace(one, **{name: own[row].item()})
            notes.append(
                f"Dropped: the {words} supply of {listed(broken)}. The file's own power flow breaks that, "
                "and no dispatch of its devices keeps it. Correct the file if the limit is meant."
            )
        if too_dear(name, reach):
            grid = _without(grid, _COST_NAMES)
            notes.append(
                "Dropped: the file's cost of the substation's supply, which passes the price cap before the "
                f"{supply:,.1f} kW of its own power flow. Correct it, or raise market.price_cap_per_mwh."
            )
    return grid, tuple(devices)


def file_blocks(run: RunInputs, device: ExistingGenerator) -> tuple[Block, ...]:
    """The cost blocks of a file's device, checked against the price cap."""
    dearest = max([device.cost_per_mwh or 0.0, *(cost for _, cost in device.blocks)], key=abs)
    what = f"generator {device.name} of the feeder's file: "
    check_below_cap(run.scenario, run.faults, ("feeder", "source"), dearest, what)
    if len(device.blocks) >= limits.BLOCKS:
        problem = f"the cost of generator {device.name} has more than {limits.BLOCKS} segments"
        run.faults.add(("feeder", "source"), problem, "join some of them")
    return tuple(Block(up_to_kw, run.constant(cost)) for up_to_kw, cost in device.blocks)


def add_generators(run: RunInputs, agents: AgentList) -> None:
    for index, section in enumerate(run.scenario.generators):
        key = ("generators", index)
        name, bus = agents.place("generator", section.name, section.bus, key)
        unit = (
            _conventional(run, section.conventional, (*key, "conventional")) if section.conventional else None
        )
        plant = _renewable(run, section.renewable, (*key, "renewable")) if section.renewable else None
        agents.add(
            generator_spec(run, name, unit, plant), bus, agents.connection(bus, section.connection, key)
        )


def generator_spec(
    run: RunInputs, name: str, unit: Conventional | None, plant: Renewable | None
) -> GeneratorSpec:
    market = run.scenario.market
    return GeneratorSpec(name, unit, plant, market.foresight, market.solver, market.renewables == "secure")


def _conventional(run: RunInputs, section: ConventionalSection, key: Key) -> Conventional:
    blocks = _blocks(run, section, key)
    least_kw, most_kw = (
        run.limit_kw(getattr(section, name), (*key, name)) for name in ("p_min_kw", "p_max_kw")
    )
    most_kw = run.shared(np.minimum(most_kw, blocks[-1].up_to_kw))
    most = (*key, "blocks" if section.p_max_kw is None else "p_max_kw")
    run.check_order(least_kw, most_kw, (*key, "p_min_kw"), most, f"lower it, or raise {most[-1]}")
    least_kvar, most_kvar = _reactive_range(run, section, key)
    condensing = np.flatnonzero((most_kw == 0) & ((least_kvar != 0) | (most_kvar != 0)))
    if condensing.size and most_kw.any():
        run.faults.notes.append(
            f"{dotted(key)}: p_max_kw is 0 in {run.slot_name(condensing[0])}, where the unit can still sell "
            "reactive power at zero output. For an outage, set q_max_kvar and q_min_kvar to 0 there too."
        )
    return Conventional(
        p_min_kw=least_kw,
        p_max_kw=most_kw,
        q_min_kvar=least_kvar,
        q_max_kvar=most_kvar,
        cost_per_mwh=blocks[-1].cost_per_mwh,
        cost_per_mw2h=section.cost_per_mw2h,
        fixed_cost_per_h=section.fixed_cost_per_h,
        blocks=tuple(blocks[:-1]),
    )


def _reactive_range(
    run: RunInputs, section: ConventionalSection, key: Key
) -> tuple[Floats | float, Floats | float]:
    """The least and the greatest kvar. Two plain numbers stay numbers, and the schema has compared them."""
    least, most = section.q_min_kvar, section.q_max_kvar
    if isinstance(most, float) and isinstance(least, float | None):
        return 0.0 - most if least is None else least, most
    least_key, most_key = (*key, "q_min_kvar"), (*key, "q_max_kvar")
    most_kvar = run.series(most, most_key, uses.read_reactive_power)
    if least is None:
        least_kvar, fix = run.shared(0.0 - most_kvar), "drop the sign of q_max_kvar, or set q_min_kvar"
    else:
        least_kvar = run.series(least, least_key, uses.read_reactive_power)
        fix = "lower it, or raise q_max_kvar"
    run.check_order(least_kvar, most_kvar, least_key, most_key, fix)
    return least_kvar, most_kvar


def _blocks(run: RunInputs, section: ConventionalSection, key: Key) -> list[Block]:
    """A unit with one cost has one block, with no end."""
    if not section.blocks:
        return [Block(math.inf, run.prices(section.cost_per_mwh or 0.0, (*key, "cost_per_mwh")))]
    keys = [(*key, "blocks", index, "cost_per_mwh") for index in range(len(section.blocks))]
    costs = [run.prices(block.cost_per_mwh, at) for block, at in zip(section.blocks, keys, strict=True)]
    for cheaper, dearer in pairwise(range(len(costs))):
        fix = "list the blocks from the cheapest to the dearest"
        run.check_order(costs[cheaper], costs[dearer], keys[cheaper], keys[dearer], fix)
    return list(map(Block, accumulate(block.p_kw for block in section.blocks), costs))


def _renewable(run: RunInputs, section: RenewableSection, key: Key) -> Renewable:
    if section.band:
        plant = Renewable(section.capacity_kw, *_given_band(run, section.band, section.capacity_kw, key))
    else:
        measured = section.history and _measured(run, section.history, (*key, "history"))
        # After a fault, any band will do for the remaining checks.
        climate = measured or bundled_climate(run, section.kind or "pv")
        plant = plant_in(run, section.capacity_kw, climate, section.forecast)
    return replace(
        plant,
        confidence_cap=section.confidence_cap,
        curtail=section.curtail,
        inverter_kva=section.inverter_kva,
    )


def _measured(run: RunInputs, history: HistoryFile, key: Key) -> Climate | None:
    name = history.model_dump_json()
    if name not in run.climates:
        if not (weather := run.read(history, key, partial(uses.read_weather, rated_kw=history.rated_kw))):
            return None
        run.climates[name] = Climate(weather)
    return run.climates[name]


def bundled_climate(run: RunInputs, kind: RenewableKind) -> Climate:
    if kind not in run.climates:
        run.climates[kind] = Climate(bundled_weather(kind, run.season, run.clock, (run.scenario.seed,)))
    return run.climates[kind]


def plant_in(run: RunInputs, capacity_kw: float, climate: Climate, forecast: ForecastKind) -> Renewable:
    weather = climate.weather
    lowest, highest, actual = (
        run.shared(capacity_kw * share) for share in (weather.lowest, weather.highest, weather.actual)
    )
    return Renewable(
        capacity_kw, lowest, highest, actual, forecast=climate.forecast if forecast == "rolling" else None
    )


def _given_band(
    run: RunInputs, band: BandSection, capacity_kw: float, plant: Key
) -> tuple[Floats, Floats, Floats]:
    key = (*plant, "band")
    outputs = {name: run.inline(value, (*key, name)) for name, value in band}
    for name, output in outputs.items():
        if (outside := np.flatnonzero((output < 0) | (output > capacity_kw))).size:
            problem = f"{output[outside[0]]:g} kW in {run.slot_name(outside[0])} is outside 0 to capacity_kw"
            run.faults.add((*key, name), problem, "correct it or the capacity", [(*plant, "capacity_kw")])
    edges = (*key, "lowest_kw"), (*key, "highest_kw")
    run.check_order(outputs["lowest_kw"], outputs["highest_kw"], *edges, "lower it, or raise highest_kw")
    return outputs["lowest_kw"], outputs["highest_kw"], outputs["actual_kw"]


def add_storage(run: RunInputs, agents: AgentList) -> None:
    for index, section in enumerate(run.scenario.storage):
        key = ("storage", index)
        name, bus = agents.place("storage", section.name, section.bus, key)
        spec = StorageSpec(
            name,
            capacity_kwh=section.capacity_kwh,
            power_kw=section.power_kw,
            round_trip_efficiency=section.round_trip_efficiency,
            initial_kwh=section.initial_kwh,
            wear_per_mwh=section.wear_per_mwh,
            min_kwh=section.min_kwh,
            final_kwh=section.final_kwh,
            inverter_kva=section.inverter_kva,
            solver=run.scenario.market.solver,
        )
        agents.add(spec, bus, agents.connection(bus, section.connection, key))
