"""Building a feeder's arrays, and cutting them down."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from feedermarket.dno.network.feeder import BASE_KVA, Branches, Buses, Feeder
from feedermarket.messages.arrays import Bools, Floats, Ints

BUS_DEFAULTS = {
    "load_kw": 0.0,
    "load_kvar": 0.0,
    "shunt_kw": 0.0,
    "shunt_kvar": 0.0,
    "voltage_min_pu": np.nan,
    "voltage_max_pu": np.nan,
    "x": np.nan,
    "y": np.nan,
}
BRANCH_DEFAULTS = {"charging_pu": 0.0, "ratio": 1.0, "shift_deg": 0.0, "rating_kva": np.inf}
NOWHERE = -1
"""The home of a bus that is left out with all that it holds."""

_Rows = TypeVar("_Rows", Buses, Branches)


def make_buses(names: Sequence[str], **columns: ArrayLike) -> Buses:
    """Columns that are not given take their defaults, and one number fills a column."""
    return Buses(tuple(names), **_filled(len(names), {**BUS_DEFAULTS, **columns}))


def make_branches(
    names: Sequence[str],
    start: ArrayLike,
    end: ArrayLike,
    *,
    rating_is_current: ArrayLike = False,
    **columns: ArrayLike,
) -> Branches:
    start, end = np.asarray(start, dtype=np.int64), np.asarray(end, dtype=np.int64)
    numbers = _filled(len(names), {**BRANCH_DEFAULTS, **columns})
    is_current = np.asarray(rating_is_current, dtype=bool) & np.isfinite(numbers["rating_kva"])
    return Branches(tuple(names), start, end, rating_is_current=is_current, **numbers)


def rating_of_both_ends(at_start_kva: Floats | float, at_end_kva: Floats | float, ratio: Floats) -> Floats:
    """The one rated current that binds when the first of a transformer's two does. All are kVA at 1 p.u.

    Per unit, the current at the end is `ratio` times that at the start.
    """
    return np.minimum(ratio * at_start_kva, at_end_kva) / np.minimum(ratio, 1)


def _filled(count: int, columns: dict[str, ArrayLike]) -> dict[str, Floats]:
    return {key: np.full(count, values, dtype=float) for key, values in columns.items()}


def select(rows: _Rows, keep: Bools) -> _Rows:
    arrays = {field.name: getattr(rows, field.name)[keep] for field in fields(rows)[1:]}
    return replace(rows, name=tuple(rows.name[index] for index in np.flatnonzero(keep)), **arrays)


def append(rows: _Rows, more: _Rows) -> _Rows:
    arrays = {
        field.name: np.concatenate([getattr(rows, field.name), getattr(more, field.name)])
        for field in fields(rows)[1:]
    }
    return replace(rows, name=rows.name + more.name, **arrays)


def base_ohm(base_kv: Floats) -> Floats:
    return base_kv**2 * 1000 / BASE_KVA


def rehome(feeder: Feeder, home: Ints) -> Feeder:
    """Keep the buses that are their own `home`, and move what the others hold to theirs.

    Branches inside one home go, and leave their charging there. So do the aliases of buses that go.
    """
    kept = home == np.arange(feeder.size)
    number = np.where(home == NOWHERE, NOWHERE, (np.cumsum(kept) - 1)[home])
    placed = number != NOWHERE
    branches = replace(feeder.branches, start=number[feeder.branches.start], end=number[feeder.branches.end])
    between = branches.start != branches.end
    totals = {
        key: np.bincount(number[placed], getattr(feeder.buses, key)[placed], kept.sum())
        for key in ("load_kw", "load_kvar", "shunt_kw", "shunt_kvar")
    }
    inside = ~between & (branches.start != NOWHERE)
    np.add.at(totals["shunt_kvar"], branches.start[inside], branches.charging_pu[inside] * BASE_KVA)
    branch_number = np.cumsum(between) - 1
    return replace(
        feeder,
        buses=replace(select(feeder.buses, kept), **totals),  # type: ignore[arg-type]
        branches=select(branches, between),
        slack=int(number[feeder.slack]),
        regulators=tuple(
            replace(one, branch=int(branch_number[one.branch]))
            for one in feeder.regulators
            if between[one.branch]
        ),
        capacitors=tuple(
            replace(one, bus=int(number[one.bus])) for one in feeder.capacitors if placed[one.bus]
        ),
        generators=tuple(
            replace(one, bus=int(number[one.bus])) for one in feeder.generators if placed[one.bus]
        ),
        grid=feeder.grid and replace(feeder.grid, bus=int(number[feeder.slack])),
        profiled_loads=tuple(
            replace(one, bus=int(number[one.bus])) for one in feeder.profiled_loads if placed[one.bus]
        ),
        aliases={name: int(number[bus]) for name, bus in feeder.aliases.items() if kept[bus]},
    )


def walk(size: int, start: Ints, end: Ints, root: int) -> tuple[Ints, Ints]:
    """The buses that `root` reaches, nearest first, and each bus's parent, which is negative for none."""
    order, parent = breadth_first_order(_graph(size, start, end), root, directed=False)
    return order.astype(np.int64), parent.astype(np.int64)


def components(size: int, start: Ints, end: Ints) -> Ints:
    return connected_components(_graph(size, start, end), directed=False)[1].astype(np.int64)


def _graph(size: int, start: Ints, end: Ints) -> coo_array:
    return coo_array((np.ones(len(start)), (start, end)), shape=(size, size)).tocsr()
