"""Aggregators: their buses, their fixed load, and as many households as the feeder has room for."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import depth_first_order, dijkstra

from feedermarket.agents.specs import AgentSpec, AggregatorSpec, GeneratorSpec, StorageSpec
from feedermarket.dno.network.feeder import BASE_KVA, Feeder, path_sums
from feedermarket.formats.series import uses
from feedermarket.messages.arrays import Bools, Floats, Ints
from feedermarket.scenario.building.day_series import RunInputs
from feedermarket.scenario.building.file_devices import mean_shape, profiled_kva
from feedermarket.scenario.building.household import APPLIANCES, CATALOGUE, Household, sizing_slots
from feedermarket.scenario.building.naming import AgentList, stream_of
from feedermarket.scenario.building.network import load_sites
from feedermarket.scenario.schema import Scenario
from feedermarket.scenario.schema.faults import Key
from feedermarket.scenario.schema.series import InlineValue, SeriesValue
from feedermarket.scenario.schema.values import shown

BUSES: Key = ("aggregators", "buses")
HOUSEHOLDS: Key = ("aggregators", "households")
FIXED_LOAD: Key = ("aggregators", "fixed_load")
TARIFF: Key = ("aggregators", "tariff_per_mwh")
PEAK_DEVIATIONS = 3.0
"""Standard deviations above the mean. Shifting in time is left as a further reserve."""

MOST_SHORT_CIRCUITS = 50
"""A bus collapses below its short-circuit power. At this many times it, the rounds may not even find that."""

LEAST_RATING_SHARE, LEAST_BATTERY_SHARE = 1e-6, 1e-9
"""Shares of the nominal load, below which the rounds cannot resolve a branch or a battery's inverter."""

LEAST_POWER_FACTOR = 0.8
"""A load with a lower one is a motor or a reactor, which says nothing about households."""
USUAL_POWER_FACTOR = 0.95
LARGEST_LOAD_SHAPE = 20
"""A multiplier above this is in kW or per cent."""


def add_aggregators(run: RunInputs, agents: AgentList, household: Household) -> frozenset[str]:
    """Adds the aggregators, and returns the names of those under `extra`."""
    demand, market = run.scenario.aggregators, run.scenario.market
    template = AggregatorSpec(
        name="",
        seed=(),
        households=0,
        appliances=household.appliances,
        thermal=household.thermal,
        power_factor=USUAL_POWER_FACTOR,
        fixed_kw=0.0,
        fixed_kvar=0.0,
        utility=demand.utility,
        demand_response=demand.demand_response,
        foresight=market.foresight,
        solver=market.solver,
        tariff_per_mwh=None if demand.tariff_per_mwh is None else run.prices(demand.tariff_per_mwh, TARIFF),
        participation=demand.participation,
    )
    shape = _load_shape(run, demand.fixed_load, FIXED_LOAD)
    power_factors = np.ones(1)
    if feeder := agents.feeder:
        power_factors = _power_factors(feeder.buses.load_kw, feeder.buses.load_kvar, demand.power_factor)
        _add_at_sites(run, agents, feeder, template, household, shape)
    shapes: dict[str, Floats] = {}
    first_extra = len(agents.specs)
    for index, extra in enumerate(demand.extra):
        key = ("aggregators", "extra", index)
        name, bus = agents.place("aggregator", extra.name, extra.bus, key)
        if (stated := repr(extra.fixed_shape)) not in shapes:
            shapes[stated] = _load_shape(run, extra.fixed_shape, (*key, "fixed_shape"))
        spec = replace(
            _named(template, name, run.scenario.seed, extra.households),
            power_factor=extra.power_factor or float(power_factors[bus]),
            demand_response=demand.demand_response
            if extra.demand_response is None
            else extra.demand_response,
            fixed_kw=_load(run, extra.fixed_kw, (*key, "fixed_kw")),
            fixed_kvar=_load(run, extra.fixed_kvar, (*key, "fixed_kvar")),
            fixed_share=shapes[stated],
        )
        # Its shape may be zero throughout a short run, which is no fault of the scenario.
        if extra.households in (0, (0, 0)) and not (np.any(spec.fixed_kw) or np.any(spec.fixed_kvar)):
            run.faults.add(key, "this aggregator has no demand", "set households or fixed_kw")
        agents.add(spec, bus, agents.connection(bus, extra.connection, key))
    nobody = not any(isinstance(agent, AggregatorSpec) for agent in agents.specs)
    if nobody and demand.tariff_per_mwh is not None and not run.faults.found:
        fix = "remove it, or add households or a fixed load"
        run.faults.add(TARIFF, "this has no effect without aggregators", fix, [BUSES, HOUSEHOLDS])
    return frozenset(agent.name for agent in agents.specs[first_extra:])


def _add_at_sites(
    run: RunInputs,
    agents: AgentList,
    feeder: Feeder,
    template: AggregatorSpec,
    household: Household,
    shape: Floats,
) -> None:
    households = run.scenario.aggregators.households
    sites = load_sites(feeder, agents.phases)
    load_kw, load_kvar = sites.load_kw, sites.load_kvar
    power_factors = _power_factors(load_kw, load_kvar, run.scenario.aggregators.power_factor)
    # Where a bus has a load to size them by, its other sites get no households.
    loaded = np.bincount(sites.bus, load_kw > 0, feeder.size) > 0
    chosen = _chosen_buses(run, agents, feeder, loaded)[sites.bus] & ((load_kw > 0) | ~loaded[sites.bus])
    sized, shaped, profiled = None, bool(shape.any()), profiled_kva(feeder, sites, agents.phases)
    if households == "from_feeder":
        sizing = (mean_shape(sites, profiled, run) if profiled else shape)[sizing_slots(run)]
        wanted = _sized_to_loads(run, load_kw, chosen, household, sizing) * chosen
        sized = within_ratings(feeder, sites.bus, wanted, household, power_factors, float(sizing.max()))
        if (sized < wanted).any():
            run.faults.notes.append(
                f"Households left out so that their likely peak fits the file's ratings: "
                f"{(wanted - sized).sum():,} of {wanted.sum():,}. Set aggregators.households to a count, or "
                "feeder.file_ratings to false, to choose otherwise."
            )
        if chosen.any() and not wanted.any() and not shaped:
            run.faults.notes.append(
                f"The load of {load_kw[chosen].sum():g} kW gives no household, since one peaks at "
                f"{household.peak_kw:.1f} kW. Check that the feeder's loads are not in MW."
            )
    # Households cannot stand for an injection or for a purely reactive load.
    follows = np.isin(np.arange(load_kw.size), list(profiled))
    kept = ((load_kw < 0) | ((load_kw == 0) & (load_kvar != 0))) & ~follows
    if kept.any():
        note = f"Buses whose negative or purely reactive load stays as in the file: {kept.sum()}."
        run.faults.notes.append(note)
    housed = chosen & (households not in (0, (0, 0)))
    for site in np.flatnonzero(housed | kept | follows | ((load_kw > 0) & shaped)).tolist():
        count = (
            households if not isinstance(households, str) else int(sized[site]) if sized is not None else 0
        )
        name = agents.free_name(f"aggregator-{sites.name[site]}")
        spec = replace(
            _named(template, name, run.scenario.seed, count if housed[site] else 0),
            power_factor=float(power_factors[site]),
        )
        if follows[site]:
            kva = profiled[site]
            spec = replace(spec, fixed_kw=run.shared(kva.real.copy()), fixed_kvar=run.shared(kva.imag.copy()))
        elif kept[site] or shaped:
            kw, kvar, share = float(load_kw[site]), float(load_kvar[site]), 1.0 if kept[site] else shape
            spec = replace(spec, fixed_kw=kw, fixed_kvar=kvar, fixed_share=share)
        agents.add(spec, int(sites.bus[site]), sites.connection[site])


def _named(
    template: AggregatorSpec, name: str, seed: int, households: int | tuple[int, int]
) -> AggregatorSpec:
    if isinstance(households, tuple):
        random = np.random.default_rng(stream_of(seed, f"households\n{name}"))
        households = int(random.integers(*households, endpoint=True))
    return replace(template, name=name, seed=stream_of(seed, name), households=households)


def _load(run: RunInputs, value: InlineValue, key: Key) -> Floats | float:
    return float(value) if isinstance(value, int | float) else run.inline(value, key)


def _load_shape(run: RunInputs, value: SeriesValue | str, key: Key) -> Floats:
    if isinstance(value, str):
        return run.constant(value != "none")
    shape = run.series(value, key, uses.read_load_shape)
    if np.abs(shape).max() > LARGEST_LOAD_SHAPE:
        problem = f"this would multiply the load by {np.abs(shape).max():g}"
        run.faults.add(key, problem, "give shares of the load, such as 0.6, not kW or per cent")
    return shape


def _power_factors(load_kw: Floats, load_kvar: Floats, stated: float | None) -> Floats:
    """Power factors by site. One without a load takes the whole feeder's, and a leading load counts as 1."""
    if stated is not None:
        return np.full(load_kw.size, stated)
    loaded = load_kw > 0
    if not loaded.any():
        return np.full(load_kw.size, USUAL_POWER_FACTOR)
    kw, kvar = (np.where(loaded, load, load[loaded].sum()) for load in (load_kw, load_kvar))
    return np.maximum(kw / np.hypot(kw, np.maximum(kvar, 0)), LEAST_POWER_FACTOR)


def _chosen_buses(run: RunInputs, agents: AgentList, feeder: Feeder, loaded: Bools) -> Bools:
    """A mask of the buses that get households."""
    demand, faults, load_kw = run.scenario.aggregators, run.faults, feeder.buses.load_kw
    chosen, priced_loads = loaded.copy(), any(one.kind == "load" for one in feeder.generators)
    if demand.buses == "all":
        chosen |= np.arange(feeder.size) != feeder.slack
    elif isinstance(demand.buses, tuple):
        chosen = np.zeros(feeder.size, bool)
        for index, name in enumerate(demand.buses):
            if (bus := agents.bus(name, (*BUSES, index))) is None:
                continue
            if chosen[bus]:
                problem = f"bus {shown(feeder.buses.name[bus])} is listed twice, perhaps under two names"
                faults.add((*BUSES, index), problem, "list it once; aggregators.extra adds more at a bus")
            chosen[bus] = True
    elif not (chosen.any() or demand.extra or priced_loads or demand.households == 0):
        fix = "set aggregators.buses to `all` or a list, and aggregators.households to a count"
        faults.add(BUSES, "the feeder's file has no loads to place households at", fix, [HOUSEHOLDS])
    if demand.count is not None and demand.count > chosen.sum():
        problem = f"aggregators.buses gives only {chosen.sum()} buses"
        faults.add(("aggregators", "count"), problem, "lower it, or choose more buses", [BUSES])
    elif demand.count is not None:
        chosen = np.isin(np.arange(feeder.size), _most_loaded(np.flatnonzero(chosen), load_kw, demand.count))
    return chosen


def _most_loaded(buses: Ints, load_kw: Floats, count: int) -> Ints:
    """Buses that tie for the last places are taken at even steps, so that they do not cluster."""
    loads = np.maximum(load_kw[buses], 0)
    last = np.sort(loads)[-count]
    sure, tied = buses[loads > last], buses[loads == last]
    places = count - sure.size
    return np.concatenate([sure, tied[(2 * np.arange(places) + 1) * tied.size // (2 * places)]])


def _sized_to_loads(
    run: RunInputs, load_kw: Floats, chosen: np.ndarray, household: Household, shape: Floats
) -> Ints:
    """Households by site, such that their expected peak, with the fixed load, is the site's own load."""
    faults = run.faults
    if (unloaded := chosen & (load_kw <= 0)).any():
        problem = f"{unloaded.sum()} of these buses have no load to size households by"
        faults.add(BUSES, problem, "set aggregators.households to a count or a range", [HOUSEHOLDS])
    if household.peak_kw == 0:
        given = [CATALOGUE, APPLIANCES, ("season",)]
        faults.add(
            HOUSEHOLDS, "no appliance is in use", "add a kind for this season, or set this to 0", given
        )
        return np.zeros(load_kw.size, np.int64)
    drawing = household.demand_kw > 0
    room = np.maximum(1 - shape, 0)[drawing] / household.demand_kw[drawing]
    per_kw = float(room.min(initial=1 / household.peak_kw))
    if shape.any() and chosen.any() and per_kw < 1 / household.peak_kw:
        faults.notes.append(
            f"Beside the fixed load, households fill {per_kw * household.peak_kw:.0%} of the feeder's own "
            "load. Set aggregators.households to a count for more."
        )
    offset = np.random.default_rng(stream_of(run.scenario.seed, "rounding\n")).random()
    return rounded_in_turn(per_kw * np.maximum(load_kw, 0), offset)


def rounded_in_turn(amounts: Floats, offset: float) -> Ints:
    """Rounds the running total. A uniform offset biases no amount, and the sum is off by less than 1."""
    return np.diff(np.floor(np.cumsum(amounts) + offset), prepend=0).astype(np.int64)


def within_ratings(
    feeder: Feeder,
    site_bus: Ints,
    counts: Ints,
    household: Household,
    power_factors: Floats,
    fixed_share: float,
) -> Ints:
    """Households by site, thinned beyond each rated branch until their likely least peak fits it.

    That peak is n m + z √n s for n households, so it matters only where n is small.
    """
    counts = counts.copy()
    mean_kw, margin_kw = household.least_peak_kw, PEAK_DEVIATIONS * household.deviation_kw
    fixed_kva = fixed_share * np.hypot(feeder.buses.load_kw, feeder.buses.load_kvar)
    first_site = np.searchsorted(site_bus, np.arange(feeder.size + 1))
    for rating_kva, buses in _fed_through_ratings(feeder):
        each = first_site[buses + 1] - first_site[buses]
        sites = np.repeat(first_site[buses] - np.cumsum(each) + each, each) + np.arange(each.sum())
        if not (total := counts[sites].sum()):
            continue
        power_factor = total / (counts[sites] / power_factors[sites]).sum()
        room_kw = max(rating_kva - fixed_kva[buses].sum(), 0) * power_factor
        if total * mean_kw + np.sqrt(total) * margin_kw > room_kw:
            sizes = np.arange(1, total + 1)
            most = np.count_nonzero(sizes * mean_kw + np.sqrt(sizes) * margin_kw <= room_kw)
            counts[sites] = np.diff(np.cumsum(counts[sites]) * most // total, prepend=0)
    return counts


def _fed_through_ratings(feeder: Feeder) -> list[tuple[float, Ints]]:
    """Each rated branch that is on no loop, from the far ends in: its rating, and the buses beyond it."""
    branches = feeder.branches
    if np.isinf(branches.rating_kva).all():
        return []
    graph = coo_array((np.ones(branches.start.size), (branches.start, branches.end)), (feeder.size,) * 2)
    order, parent = depth_first_order(graph.tocsr(), feeder.slack, directed=False)
    place = np.argsort(order)
    # In a depth-first tree every branch joins a bus to one of its ancestors.
    descends = place[branches.start] < place[branches.end]
    near = np.where(descends, branches.start, branches.end)
    far = np.where(descends, branches.end, branches.start)
    entering = np.bincount(far, minlength=feeder.size) - np.bincount(near, minlength=feeder.size)
    beyond = np.ones(feeder.size, np.int64)
    for bus in order[:0:-1]:
        beyond[parent[bus]] += beyond[bus]
        entering[parent[bus]] += entering[bus]
    alone = np.flatnonzero(np.isfinite(branches.rating_kva) & (entering[far] == 1))
    return [
        (float(branches.rating_kva[branch]), order[place[far[branch]] :][: beyond[far[branch]]])
        for branch in alone[np.argsort(-place[far[alone]])]
    ]


def peak_sag_pu(feeder: Feeder, counts: Floats, household: Household) -> Floats:
    """By bus, how far the chance peaks of these households are likely to pull the voltage below its mean.

    A household lowers a voltage by the resistance that the two paths from the slack bus share. Reactance
    is left out: groups are small where the voltage is low, and lines there are resistive.
    """
    branches = feeder.branches
    # An explicit zero stays an edge in a sparse graph.
    graph = coo_array((np.abs(branches.r_pu), (branches.start, branches.end)), (feeder.size,) * 2).tocsr()
    resistance_pu, parent = dijkstra(graph, False, feeder.slack, return_predecessors=True)
    fed = np.flatnonzero(parent >= 0)
    tree = coo_array((np.ones(fed.size), (parent[fed], fed)), (feeder.size,) * 2).tocsr()
    order = depth_first_order(tree, feeder.slack, return_predecessors=False)[1:]
    beyond, squares = counts.copy(), np.zeros(feeder.size)
    for bus in order[::-1]:
        beyond[parent[bus]] += beyond[bus]
    for bus in order:
        added = resistance_pu[bus] ** 2 - resistance_pu[parent[bus]] ** 2
        squares[bus] = squares[parent[bus]] + beyond[bus] * added
    return PEAK_DEVIATIONS * household.deviation_kw / BASE_KVA * np.sqrt(squares)


def check_sizes(scenario: Scenario, feeder: Feeder, agents: AgentList, nominal_kw: float) -> None:
    """Refuses sizes that can only be a slip of the unit. A limit that is merely never reached may be huge."""
    branches, faults = feeder.branches, agents.faults
    branch_pu = np.hypot(branches.r_pu, branches.x_pu)
    impedance_pu = path_sums(feeder.size, branches.start, branches.end, feeder.slack, branch_pu)

    def check_least(key: Key, size: float, share: float) -> None:
        if size < share * nominal_kw:
            problem = (
                f"this allows at most {size:.3g} kVA, which is nothing beside a load of {nominal_kw:,.0f} kW"
            )
            faults.add(key, problem, "check its unit: powers are in kW or kVA, and currents in A")

    for agent, bus in zip(agents.specs, agents.buses, strict=True):
        if (key := agents.keys.get(agent.name)) is None:
            continue
        for place, power in _imposed(agent):
            if (size := float(np.max(power))) * impedance_pu[bus] > MOST_SHORT_CIRCUITS * BASE_KVA:
                problem = (
                    f"a power of {size:,.0f} is far more than bus {feeder.buses.name[bus]} can carry, as its "
                    f"short-circuit power is about {BASE_KVA / impedance_pu[bus]:,.0f} kVA"
                )
                faults.add((*key, *place), problem, "check its unit: powers are in kW and kvar")
        if isinstance(agent, StorageSpec) and agent.inverter_kva is not None:
            for name in "power_kw", "inverter_kva":
                check_least((*key, name), getattr(agent, name), LEAST_BATTERY_SHARE)
    # The highest voltage gives a current the most power that it could stand for.
    kva_per_ampere = np.sqrt(3) * feeder.buses.base_kv.max()
    for index, rating in enumerate(scenario.feeder.ratings):
        size = rating.rating_kva or kva_per_ampere * (rating.rating_a or np.inf)
        check_least(("feeder", "ratings", index), size, LEAST_RATING_SHARE)


def _imposed(agent: AgentSpec) -> Iterator[tuple[Key, Floats | float]]:
    """The powers that an agent may put on the network before any price can stop it, each with its key."""
    if isinstance(agent, AggregatorSpec):
        yield ("fixed_kw",), np.abs(agent.fixed_kw * agent.fixed_share)
        yield ("fixed_kvar",), np.abs(agent.fixed_kvar * agent.fixed_share)
    if isinstance(agent, GeneratorSpec) and (unit := agent.conventional):
        yield ("conventional", "p_min_kw"), unit.p_min_kw
        yield ("conventional", "q_min_kvar"), unit.q_min_kvar
        yield ("conventional", "q_max_kvar"), -unit.q_max_kvar
    if isinstance(agent, GeneratorSpec) and (plant := agent.renewable):
        yield ("renewable", "capacity_kw"), np.minimum(plant.highest_kw, plant.inverter_kva or np.inf)
