"""What fits on a feeder: small groups of households with their chance peaks, and the sizes of devices."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import depth_first_order, dijkstra

from feedermarket.agents.specs import AgentSpec, AggregatorSpec, GeneratorSpec, StorageSpec
from feedermarket.dno.network.feeder import BASE_KVA, Feeder
from feedermarket.messages.arrays import Floats, Ints
from feedermarket.scenario.building.household import Household
from feedermarket.scenario.building.naming import Roster
from feedermarket.scenario.schema import Scenario
from feedermarket.scenario.schema.findings import Key

PEAK_DEVIATIONS = 3.0
"""Standard deviations above the mean. Shifting in time is left as a further reserve."""

MOST_SHORT_CIRCUITS = 50
"""A bus collapses below its short-circuit power. At this many times it, the rounds may not even find that."""

LEAST_RATING_SHARE, LEAST_BATTERY_SHARE = 1e-6, 1e-9
"""Shares of the nominal load, below which the rounds cannot resolve a branch or a battery's inverter."""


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


def check_sizes(scenario: Scenario, feeder: Feeder, roster: Roster, nominal_kw: float) -> None:
    """Refuses sizes that can only be a slip of the unit. A limit that is merely never reached may be huge."""
    branches, findings = feeder.branches, roster.findings
    graph = coo_array(
        (np.hypot(branches.r_pu, branches.x_pu), (branches.start, branches.end)), (feeder.size,) * 2
    )
    impedance_pu = dijkstra(graph.tocsr(), False, feeder.slack)

    def check_least(key: Key, size: float, share: float) -> None:
        if size < share * nominal_kw:
            problem = (
                f"this allows at most {size:.3g} kVA, which is nothing beside a load of {nominal_kw:,.0f} kW"
            )
            findings.add(key, problem, "check its unit: powers are in kW or kVA, and currents in A")

    for agent, bus in zip(roster.agents, roster.buses, strict=True):
        if (key := roster.keys.get(agent.name)) is None:
            continue
        for place, power in _imposed(agent):
            if (size := float(np.max(power))) * impedance_pu[bus] > MOST_SHORT_CIRCUITS * BASE_KVA:
                problem = (
                    f"a power of {size:,.0f} is far more than bus {feeder.buses.name[bus]} can carry, as its "
                    f"short-circuit power is about {BASE_KVA / impedance_pu[bus]:,.0f} kVA"
                )
                findings.add((*key, *place), problem, "check its unit: powers are in kW and kvar")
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
