"""The feeder map: where each bus is drawn, and the data that assets/map.js shows on it."""

import base64
import math
import zlib
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from feedermarket.messages.arrays import Bools, Floats, Ints
from feedermarket.report import charts
from feedermarket.report.page import WHOLE_PAGE, PageBudget
from feedermarket.results import Result
from feedermarket.results.result import by_slot, first_slot, is_unbalanced, nodal_prices
from feedermarket.results.settlement import PRICE_PARTS
from feedermarket.results.tables import PRICES

_LEAST_KNOWN_SHARE = 0.5
"""With fewer distinct places than this share of the buses, a map would be mostly guesswork."""
_HEIGHT_OVER_WIDTH = 0.65
"""About the shape of the map in a report."""
_TALLEST_ROW = 2.0
"""The most height of a row, in steps between buses, so that one lateral does not fill the map."""
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
"""An angle in radians whose multiples never repeat a direction."""


PART_COLOURS = dict(zip(PRICE_PARTS, (charts.GREY, charts.BLUE, charts.ORANGE, charts.RED), strict=True))

_PLACE_DECIMALS = 6
"""The decimals of a place, as a share of the map's width. They suffice for the closest zoom."""


def map_data(result: Result, budget: PageBudget = WHOLE_PAGE) -> dict[str, Any]:
    """The data of the map. Prices and voltages go by *point*: a phase of a bus, or a balanced bus."""
    buses, branches, nodal = result.buses, result.branches, nodal_prices(result)
    index = pd.Index(buses.bus)
    start, end = index.get_indexer(branches.from_bus), index.get_indexer(branches.to_bus)
    given = buses[["x", "y"]].to_numpy()
    slack = int(buses.slack.argmax())
    places = lay_out(given, start, end, slack)
    places = (places - places.min(axis=0)) / (np.ptp(places, axis=0).max() or 1.0)

    points = first_slot(result, nodal)
    shown = _slots_shown(result, max(budget.map_rows // len(points), 1))
    slots = result.slots.iloc[shown]
    point_bus, point_phase = index.get_indexer(points.bus), list(points.get("phase", []))
    prices = by_slot(result, nodal.active_per_mwh)[shown]
    uncleared = np.flatnonzero(slots.status != "cleared")
    opening = uncleared[0] if len(uncleared) else np.ptp(prices, axis=1).argmax()
    from_substation = prices[opening] - prices[opening, point_bus == slack].mean()
    agents = first_slot(result, result.dispatch)
    columns = [column.name for column in PRICES.columns if column.holds == "float"]
    series = {name: by_slot(result, nodal[name])[shown] for name in columns}
    series["ac_loading_percent"] = by_slot(result, result.flows.ac_loading_percent)[shown]
    if len(result.unbalance):
        by_bus = result.unbalance.pivot(index="slot", columns="bus", values="unbalance_percent")
        series["unbalance_percent"] = by_bus.reindex(index=slots.slot, columns=index).to_numpy()
    return {
        "schematic": not _has_coordinates(given),
        "unbalanced": is_unbalanced(result),
        "slots": slots.slot.tolist(),
        "slotsInAll": len(result.slots),
        "times": slots.time.tolist(),
        "statuses": slots.status.tolist(),
        "firstSlot": opening,
        "firstBus": point_bus[np.abs(from_substation).argmax()],
        "timeAxis": charts.TIME.layout(),
        "partColours": PART_COLOURS,
        "phaseColours": {phase: charts.phase_colour(phase) for phase in charts.in_phase_order(point_phase)},
        "phases": charts.in_phase_order(point_phase),
        "buses": {
            "name": buses.bus.tolist(),
            "place": places.round(_PLACE_DECIMALS),
            "lowest": buses.voltage_min_pu.tolist(),
            "highest": buses.voltage_max_pu.tolist(),
        },
        "points": {"bus": point_bus, "phase": point_phase},
        "branches": {"start": start, "end": end},
        "rated": bool(result.flows.ac_loading_percent.notna().any()),
        "agents": list(
            zip(agents.agent, agents.kind, index.get_indexer(agents.bus), agents.connection, strict=True)
        ),
        "series": {name: _packed(values) for name, values in series.items()},
    }


def _slots_shown(result: Result, most: int) -> Ints:
    """The worst slot in each of up to `most` even spans of time, so that thinning keeps the trouble."""
    slots, spread = result.slots, np.ptp(by_slot(result, nodal_prices(result).active_per_mwh), axis=1)
    rank = np.lexsort((spread, slots.delivered_outside, slots.status != "cleared")).argsort()
    span = math.ceil(len(slots) / most)
    return np.array([first + rank[first : first + span].argmax() for first in range(0, len(slots), span)])


def _packed(values: ArrayLike) -> str:
    """Deflated 32-bit floats. All first bytes come first, and so on, since neighbours share the high ones."""
    planes = np.asarray(values, "<f4").ravel().view(np.uint8).reshape(-1, 4).T
    return base64.b64encode(zlib.compress(planes.tobytes(), level=1)).decode()


def lay_out(places: Floats, start: Ints, end: Ints, slack: int) -> Floats:
    """A place for every bus, as (buses, 2). `places` holds the known x and y, and NaN elsewhere."""
    size = len(places)
    links = sparse.csr_array((np.ones(len(start)), (start, end)), shape=(size, size))
    graph = sparse.csr_array((links + links.T) > 0).astype(float)
    if _has_coordinates(places):
        return _fill_in(places, graph, start, end)
    return _single_line_diagram(graph, slack)


def _has_coordinates(places: Floats) -> bool:
    distinct = len(np.unique(places[np.isfinite(places).all(axis=1)], axis=0))
    return distinct >= max(2, _LEAST_KNOWN_SHARE * len(places))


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
