"""Questions about the feeder's graph."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, dijkstra

from feedermarket.dno.network.feeder import Feeder
from feedermarket.messages.arrays import Floats, Ints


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


def path_sums(size: int, start: Ints, end: Ints, root: int, lengths: Floats) -> Floats:
    """By bus, the least sum of the branches' lengths on a path from the root."""
    return dijkstra(coo_array((np.abs(lengths), (start, end)), (size, size)).tocsr(), False, root)


def sole_users(size: int, start: Ints, end: Ints, root: int, buses: Ints) -> Ints:
    """By branch, the one user, of those at these `buses`, whose power alone it carries; or else -1."""
    at_bus: list[set[int]] = [set() for _ in range(size)]
    for branch, ends in enumerate(zip(start.tolist(), end.tolist(), strict=True)):
        for bus in ends:
            at_bus[bus].add(branch)
    count, user = np.bincount(buses, minlength=size), np.full(size, -1)
    user[buses] = np.arange(len(buses))
    sole = np.full(len(start), -1)
    leaves = [bus for bus, branches in enumerate(at_bus) if len(branches) == 1]
    while leaves:
        bus = leaves.pop()
        if bus != root and count[bus] <= 1 and len(at_bus[bus]) == 1:
            branch = at_bus[bus].pop()
            parent = int(start[branch] + end[branch]) - bus
            at_bus[parent].remove(branch)
            sole[branch] = user[bus]
            count[parent] += count[bus]
            user[parent] = max(user[parent], user[bus])
            leaves.append(parent)
    return sole
