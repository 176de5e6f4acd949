"""Questions about the feeder's graph."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order

from dno.network.feeder import Feeder
from messages.arrays import Bools, Ints


def _search(bus_count: int, start: Ints, end: Ints, slack: int) -> tuple[Ints, Ints]:
    graph = coo_array((np.ones(len(start)), (start, end)), shape=(bus_count, bus_count)).tocsr()
    return breadth_first_order(graph, slack, directed=False)


def unreached(bus_count: int, start: Ints, end: Ints, slack: int) -> Ints:
    """The buses that no path of branches joins to the slack bus."""
    return np.setdiff1d(np.arange(bus_count), _search(bus_count, start, end, slack)[0])


def regulators_upstream(feeder: Feeder) -> Bools:
    """Entry (i, j) is true where regulator j is the first one on the way from regulator i to the slack bus."""
    branches = feeder.branches
    _, parent = _search(feeder.size, branches.start, branches.end, feeder.slack)
    regulated = {int(branches.end[each.branch]): j for j, each in enumerate(feeder.regulators)}
    upstream = np.zeros((len(feeder.regulators),) * 2, bool)
    for i, regulator in enumerate(feeder.regulators):
        bus = parent[branches.end[regulator.branch]]
        while bus >= 0 and bus not in regulated:
            bus = parent[bus]
        if bus >= 0:
            upstream[i, regulated[bus]] = True
    return upstream
