"""Room for small groups of households, whose peak lies well above its mean."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import depth_first_order, dijkstra

from feedermarket.dno.network.feeder import BASE_KVA, Feeder
from feedermarket.messages.arrays import Floats, Ints
from feedermarket.scenario.building.household import Household

PEAK_DEVIATIONS = 3.0
"""Standard deviations above the mean. Shifting in time is left as a further reserve."""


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
