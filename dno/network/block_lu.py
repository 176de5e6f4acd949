"""Sparse LU factors of a batch of matrices that have a 2 x 2 block for each bus and branch.

The buses are ordered by least degree (Tinney and Walker, 1967) once in a run. The matrices of a batch share
that pattern, and lie along the last, vectorised axis. A general sparse solver would repeat the analysis for
each matrix, which would cost more than the rest of a round. A radial feeder has no fill, so time and memory
are linear in the number of buses.
"""

import heapq
from typing import NamedTuple

import numpy as np

from feedermarket.kernels import inlined_kernel, kernel
from feedermarket.messages.arrays import Floats, Ints


class Pattern(NamedTuple):
    """Where each block of the factors is stored, and the order of elimination.

    Block k is the diagonal of bus k. A *link* joins a pivot to a bus that is eliminated later. With n buses
    and E links, link e has the blocks n + e and n + E + e. Each sweep of a solve thus reads one run of
    memory, which matters because memory limits its speed.
    """

    order: Ints
    """The pivots in order of elimination. They are all buses but the slack, whose unknowns are zero."""
    first_link: Ints
    """The first link of each pivot, followed by the number of links."""
    later_bus: Ints
    """The bus to which each link leads."""
    updated: Ints
    """The block that each pair of a pivot's links updates, in the order of elimination."""
    forward: Ints
    """The block (start, end) of each branch, or -1 for a branch at the slack bus."""
    backward: Ints
    """The block (end, start) of each branch, or -1 for a branch at the slack bus."""
    slack: int
    blocks: int


def analyse(bus_count: int, start: Ints, end: Ints, slack: int) -> Pattern:
    """Order the buses by least degree, and give a place to each block that elimination fills in."""
    pairs = list(zip(start.tolist(), end.tolist(), strict=True))
    neighbours: list[set[int]] = [set() for _ in range(bus_count)]
    for i, j in pairs:
        if slack not in (i, j):
            neighbours[i].add(j)
            neighbours[j].add(i)
    queue = sorted((len(neighbours[bus]), bus) for bus in range(bus_count) if bus != slack)
    later: dict[int, list[int]] = {}
    while queue:
        degree, pivot = heapq.heappop(queue)
        if pivot in later or degree != len(neighbours[pivot]):
            continue
        later[pivot] = sorted(neighbours[pivot])
        for bus in later[pivot]:
            neighbours[bus] |= neighbours[pivot]
            neighbours[bus] -= {bus, pivot}
            heapq.heappush(queue, (len(neighbours[bus]), bus))

    upper = [(pivot, bus) for pivot, buses in later.items() for bus in buses]
    entries = [*((bus, bus) for bus in range(bus_count)), *upper, *((bus, pivot) for pivot, bus in upper)]
    block = {entry: number for number, entry in enumerate(entries)}

    def indices(values: list[int]) -> Ints:
        return np.array(values, np.int64)

    return Pattern(
        order=indices(list(later)),
        first_link=np.cumsum(indices([0, *map(len, later.values())])),
        later_bus=indices([bus for buses in later.values() for bus in buses]),
        updated=indices([block[i, j] for buses in later.values() for i in buses for j in buses]),
        forward=indices([block.get((i, j), -1) for i, j in pairs]),
        backward=indices([block.get((j, i), -1) for i, j in pairs]),
        slack=int(slack),
        blocks=len(block),
    )


@kernel
def factor(pattern: Pattern, a: Floats) -> None:
    """Factor the matrices `a`, of shape (blocks, 4, batch), in place. Pivots are stored inverted."""
    buses, batch = len(pattern.order) + 1, a.shape[2]
    update = 0
    for position, k in enumerate(pattern.order):
        for h in range(batch):
            p, q, r, s = a[k, 0, h], a[k, 1, h], a[k, 2, h], a[k, 3, h]
            scale = 1.0 / (p * s - q * r)
            a[k, 0, h], a[k, 1, h], a[k, 2, h], a[k, 3, h] = s * scale, -q * scale, -r * scale, p * scale
        first, last = pattern.first_link[position], pattern.first_link[position + 1]
        for row_link in range(first, last):
            low = buses + len(pattern.later_bus) + row_link
            for h in range(batch):
                for row in (0, 2):
                    left, right = a[low, row, h], a[low, row + 1, h]
                    a[low, row, h] = left * a[k, 0, h] + right * a[k, 2, h]
                    a[low, row + 1, h] = left * a[k, 1, h] + right * a[k, 3, h]
            for column_link in range(first, last):
                up, target = buses + column_link, pattern.updated[update]
                update += 1
                for row in (0, 2):
                    for column in (0, 1):
                        for h in range(batch):
                            a[target, row + column, h] -= (
                                a[low, row, h] * a[up, column, h] + a[low, row + 1, h] * a[up, 2 + column, h]
                            )


@inlined_kernel
def _subtract(x: Floats, target: int, a: Floats, block: int, source: int, transposed: bool) -> None:
    upper, lower = (2, 1) if transposed else (1, 2)
    for h in range(x.shape[2]):
        first, second = x[source, 0, h], x[source, 1, h]
        x[target, 0, h] -= a[block, 0, h] * first + a[block, upper, h] * second
        x[target, 1, h] -= a[block, lower, h] * first + a[block, 3, h] * second


@inlined_kernel
def _divide(x: Floats, a: Floats, pivot: int, transposed: bool) -> None:
    upper, lower = (2, 1) if transposed else (1, 2)
    for h in range(x.shape[2]):
        first, second = x[pivot, 0, h], x[pivot, 1, h]
        x[pivot, 0, h] = a[pivot, 0, h] * first + a[pivot, upper, h] * second
        x[pivot, 1, h] = a[pivot, lower, h] * first + a[pivot, 3, h] * second


@kernel
def solve(pattern: Pattern, factors: Floats, x: Floats, transposed: bool) -> None:
    """Overwrite the right-hand sides `x`, of shape (buses, 2, batch), with the solutions."""
    buses, links = x.shape[0], len(pattern.later_bus)
    down, back = (buses, buses + links) if transposed else (buses + links, buses)
    x[pattern.slack] = 0.0
    for position, k in enumerate(pattern.order):
        if transposed:
            _divide(x, factors, k, True)
        for link in range(pattern.first_link[position], pattern.first_link[position + 1]):
            _subtract(x, pattern.later_bus[link], factors, down + link, k, transposed)
    for position in range(buses - 2, -1, -1):
        k = pattern.order[position]
        for link in range(pattern.first_link[position], pattern.first_link[position + 1]):
            _subtract(x, k, factors, back + link, pattern.later_bus[link], transposed)
        if not transposed:
            _divide(x, factors, k, False)
