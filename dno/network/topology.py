"""Which regulator feeds which bus."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order

from dno.network.feeder import Feeder
from messages.arrays import Ints


def regulator_zones(feeder: Feeder) -> tuple[Ints, Ints]:
    """The first regulator on the way to the slack bus, or -1: from each bus, and from each regulator."""
    branches = feeder.branches
    graph = coo_array((np.ones(len(branches.name)), (branches.start, branches.end)), (feeder.size,) * 2)
    order, parent = breadth_first_order(graph.tocsr(), feeder.slack, directed=False)
    regulated = [int(branches.end[each.branch]) for each in feeder.regulators]
    own = {bus: number for number, bus in enumerate(regulated)}
    zone = np.full(feeder.size, -1)
    for bus in order[1:] if regulated else ():
        zone[bus] = own.get(bus, zone[parent[bus]])
    return zone, np.array([zone[parent[bus]] if parent[bus] >= 0 else -1 for bus in regulated], np.int64)
