"""Where to draw each bus, when the feeder gives coordinates for all, some or none of them."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from feedermarket.messages.arrays import Bools, Floats, Ints

_LEAST_KNOWN_SHARE = 0.5
"""With fewer distinct places than this share of the buses, a map would be mostly guesswork."""
_HEIGHT_OVER_WIDTH = 0.65
"""About the shape of the map in a report."""
_TALLEST_ROW = 2.0
"""In steps between buses, so that a feeder with one lateral is not stretched over the whole map."""
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
"""Turning by it again and again never repeats a direction."""


def has_coordinates(places: Floats) -> bool:
    distinct = len(np.unique(places[np.isfinite(places).all(axis=1)], axis=0))
    return distinct >= max(2, _LEAST_KNOWN_SHARE * len(places))


def lay_out(places: Floats, start: Ints, end: Ints, slack: int) -> Floats:
    """`places` is buses by (x, y), NaN where unknown. The answer has a place for every bus."""
    size = len(places)
    links = sparse.csr_array((np.ones(len(start)), (start, end)), shape=(size, size))
    graph = sparse.csr_array((links + links.T) > 0).astype(float)
    if has_coordinates(places):
        return _fill_in(places, graph, start, end)
    return _single_line_diagram(graph, slack)


def _fill_in(places: Floats, graph: sparse.csr_array, start: Ints, end: Ints) -> Floats:
    """Buses between known ones lie evenly between them; dead ends sprout from their neighbour."""
    places = places.copy()
    known = np.isfinite(places[:, 0] + places[:, 1])
    lengths = np.linalg.norm(places[start] - places[end], axis=1)
    lengths = lengths[lengths > 0]
    step = np.median(lengths) if len(lengths) else np.ptp(places[known], axis=0).max() / np.sqrt(len(places))

    order, parent = csgraph.breadth_first_order(graph, int(np.argmax(known)))
    on_the_way = _leads_to(known, order, parent)
    between = on_the_way & ~known
    if between.any():
        laplacian = sparse.csr_array(csgraph.laplacian(graph[on_the_way][:, on_the_way]))
        free = between[on_the_way]
        pull = -laplacian[free][:, ~free] @ places[known]
        places[between] = spsolve(sparse.csc_array(laplacian[free][:, free]), pull).reshape(-1, 2)

    heading, children = np.zeros(len(places)), np.zeros(len(places))
    for bus in order[~on_the_way[order]]:
        above = parent[bus]
        heading[bus] = heading[above] + _GOLDEN_ANGLE * (children[above] + on_the_way[above])
        children[above] += 1
        places[bus] = places[above] + step * np.array([np.cos(heading[bus]), np.sin(heading[bus])])
    return places


def _leads_to(marked: Bools, order: Ints, parent: Ints) -> Bools:
    """The buses that are marked or have a marked one below them in the tree."""
    leads = marked.copy()
    for bus in order[:0:-1]:
        leads[parent[bus]] |= leads[bus]
    return leads


def _single_line_diagram(graph: sparse.csr_array, slack: int) -> Floats:
    """The longest path runs from left to right, and each lateral takes the nearest free row beside it.

    Laterals are placed from the far end back, so the line to a lateral crosses no other.
    """
    children = _children_tallest_first(graph, slack)
    places = np.zeros((graph.shape[0], 2))
    # On each side of the trunk, the furthest row in use in each column.
    skyline = {side: np.zeros(len(places) + 2) for side in (1, -1)}
    waiting = [(slack, 0.0, 0)]
    while waiting:
        first, x, side = waiting.pop()
        path = [first]
        while children[path[-1]]:
            path.append(children[path[-1]][0])
        places[path, 0] = x + np.arange(len(path))
        if first != slack:
            columns = slice(int(x), int(x) + len(path) + 1)
            side = side or min(skyline, key=lambda each: skyline[each][columns].max())
            skyline[side][columns] = row = skyline[side][columns].max() + 1
            places[path, 1] = side * row
        for bus in path:
            # Each further lateral of one bus starts a little more to the left, to clear those before it.
            laterals = [
                (child, places[bus, 0] + 0.5 / rank, side) for rank, child in enumerate(children[bus][1:], 1)
            ]
            waiting += reversed(laterals)
    width, height = np.maximum(np.ptp(places, axis=0), 1)
    places[:, 1] *= min(_HEIGHT_OVER_WIDTH * width / height, _TALLEST_ROW)
    return places


def _children_tallest_first(graph: sparse.csr_array, root: int) -> list[list[int]]:
    order, parent = csgraph.breadth_first_order(graph, root)
    height = [0] * graph.shape[0]
    children: list[list[int]] = [[] for _ in height]
    for bus in order[:0:-1].tolist():
        height[parent[bus]] = max(height[parent[bus]], height[bus] + 1)
        children[parent[bus]].append(bus)
    return [sorted(below, key=lambda bus: -height[bus]) for below in children]
