"""Questions about the feeder's graph."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order

from dno.network.feeder import Feeder
from messages.arrays import Ints


def _search(bus_count: int, start: Ints, end: Ints, slack: int) -> tuple[Ints, Ints]:
    graph = coo_array((np.ones(len(start)), (start, end)), shape=(bus_count, bus_count)).tocsr()
    return breadth_first_order(graph, slack, directed=False)


def unreached(bus_count: int, start: Ints, end: Ints, slack: int) -> Ints:
    """The buses that no path of branches joins to the slack bus."""
    return np.setdiff1d(np.arange(bus_count), _search(bus_count, start, end, slack)[0])


def regulator_zones(feeder: Feeder) -> tuple[Ints, Ints]:
    """The first regulator on the way to the slack bus, or -1: from each bus, and from each regulator."""
    branches = feeder.branches
    order, parent = _search(feeder.size, branches.start, branches.end, feeder.slack)
    regulated = [int(branches.end[each.branch]) for each in feeder.regulators]
    own = {bus: number for number, bus in enumerate(regulated)}
    zone = np.full(feeder.size, -1)
    for bus in order[1:] if regulated else ():
        zone[bus] = own.get(bus, zone[parent[bus]])
    return zone, np.array([zone[parent[bus]] if parent[bus] >= 0 else -1 for bus in regulated], np.int64)
