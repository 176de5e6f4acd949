"""Building the arrays of a feeder and of a circuit, looking into them, and cutting them down."""

from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from itertools import chain, compress, pairwise
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from feedermarket.dno.network.circuit import EARTH, Circuit, Conductors, Connection, Elements, Loads, Nodes
from feedermarket.dno.network.feeder import BASE_KVA, Branches, Buses, Feeder
from feedermarket.messages.arrays import Bools, Complexes, Floats, Ints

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
_BRANCH_DEFAULTS = {"charging_pu": 0.0, "ratio": 1.0, "shift_deg": 0.0, "rating_kva": np.inf}
NOWHERE = -1
"""The home of a bus that is left out with all that it holds."""

_ROUNDING = 1e-14
"""What rounding leaves of a sum that should be zero, as a share of its terms."""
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
    numbers = _filled(len(names), {**_BRANCH_DEFAULTS, **columns})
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


def primitives(circuit: Circuit) -> list[tuple[slice, Complexes]]:
    """Each element's conductors, and its admittance matrix between them."""
    elements, owner = circuit.elements, circuit.conductors.element
    sizes = np.bincount(owner, minlength=len(elements.name))
    first, offset = np.cumsum(sizes) - sizes, np.cumsum(sizes**2) - sizes**2
    element, flat = owner[elements.row], np.zeros((sizes**2).sum(), complex)
    row, column = elements.row - first[element], elements.column - first[element]
    flat[offset[element] + row * sizes[element] + column] = elements.siemens
    return [
        (slice(start, start + size), flat[at : at + size**2].reshape(size, size))
        for start, at, size in zip(first.tolist(), offset.tolist(), sizes.tolist(), strict=True)
    ]


def make_elements(
    names: Iterable[str], matrices: Sequence[Complexes], isolates: ArrayLike, is_source: ArrayLike
) -> Elements:
    """Elements from each one's admittance matrix in siemens, with their conductors numbered in turn."""
    sizes = np.array([len(matrix) for matrix in matrices])
    siemens = np.concatenate([matrix.ravel() for matrix in matrices]).astype(complex)
    owner = np.repeat(np.arange(len(sizes)), sizes**2)
    row, column = np.divmod(np.arange(len(owner)) - (np.cumsum(sizes**2) - sizes**2)[owner], sizes[owner])
    first, used = (np.cumsum(sizes) - sizes)[owner], siemens != 0
    flags = np.array(isolates), np.array(is_source)
    return Elements(tuple(names), *flags, (first + row)[used], (first + column)[used], siemens[used])


def without_leak(admittance: Complexes, winding: list[int]) -> tuple[Complexes, Ints, Complexes]:
    """A transformer's matrix without one winding's admittance to earth, the conductors that leak, and that
    admittance as a matrix between them. A tap scales the winding, but not what earths it.

    The winding itself takes no current when its conductors rise together, so the leak is its rows' sums.
    """
    block, rest = admittance[winding][:, winding], admittance.copy()
    leak = block.sum(axis=1)
    leaking = (leak != 0) & (np.abs(leak) >= _ROUNDING * np.abs(block).max())
    conductors = np.array(winding)[leaking]
    rest[conductors, conductors] -= leak[leaking]
    return rest, conductors, np.diag(leak[leaking])


def _joined_pairs(circuit: Circuit) -> tuple[Ints, Ints]:
    """The pairs of buses between which an element conducts, each once."""
    bus, size = circuit.conductor_buses, len(circuit.bus_names)
    start, end = bus[circuit.elements.row], bus[circuit.elements.column]
    return np.divmod(np.unique((start * size + end)[(start != EARTH) & (start < end)]), size)


def source_buses(circuit: Circuit) -> list[int]:
    buses = circuit.conductor_buses[circuit.elements.is_source[circuit.conductors.element]]
    return list(dict.fromkeys(buses[buses != EARTH].tolist()))


def towards_source(circuit: Circuit) -> tuple[list[int], list[int]]:
    """The buses, nearest a source first, and the bus that feeds each. A source's bus feeds itself."""
    grid, sources, (start, end) = len(circuit.bus_names), source_buses(circuit), _joined_pairs(circuit)
    order, parent = walk(grid + 1, np.append(start, [grid] * len(sources)), np.append(end, sources), grid)
    parent[sources] = sources
    return order[1:].tolist(), parent[:grid].tolist()


def each_load(loads: Loads) -> list[tuple[Connection, complex]]:
    """Each load's pairs, and all that it draws."""
    pairs, kva = list(zip(loads.node.tolist(), loads.other.tolist(), strict=True)), loads.kw + 1j * loads.kvar
    starts = np.flatnonzero(np.diff(loads.load, prepend=-1)).tolist()
    return [(tuple(pairs[a:b]), complex(kva[a:b].sum())) for a, b in pairwise([*starts, len(pairs)])]


def make_loads(loads: Sequence[tuple[Connection, complex]]) -> Loads:
    load = np.repeat(np.arange(len(loads)), [len(pairs) for pairs, _ in loads])
    node, other = np.array([pair for pairs, _ in loads for pair in pairs], np.int64).reshape(-1, 2).T
    kva = np.array([kva / len(pairs) for pairs, kva in loads], complex)[load]
    return Loads(load, node.copy(), other.copy(), kva.real.copy(), kva.imag.copy())


def elements_within(circuit: Circuit, buses: Bools) -> Bools:
    """Whether each element has all its conductors on these buses, or on earth."""
    outside = ~np.append(buses, True)[circuit.conductor_buses]
    return np.bincount(circuit.conductors.element, outside, len(circuit.elements.name)) == 0


def keep_circuit_buses(circuit: Circuit, buses: Bools) -> Circuit:
    """Leave out the other buses, the elements that touch them, and the controls that need either.

    No load or generator may be there.
    """
    nodes, elements, conductors = circuit.nodes, circuit.elements, circuit.conductors
    node_stays, element_stays = np.append(buses[nodes.bus], True), elements_within(circuit, buses)
    conductor_stays = element_stays[conductors.element]
    entry_stays = conductor_stays[elements.row]
    node, conductor = np.append(np.cumsum(node_stays[:-1]) - 1, EARTH), np.cumsum(conductor_stays) - 1

    def pairs(connection: Connection) -> Connection:
        return tuple((int(node[one]), int(node[other])) for one, other in connection)

    def own(numbers: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(conductor[list(numbers)].tolist())

    def stays(numbers: tuple[int, ...], connection: Connection) -> bool:
        return bool(conductor_stays[list(numbers)].all() and node_stays[list(chain(*connection))].all())

    return Circuit(
        tuple(compress(circuit.bus_names, buses)),
        circuit.base_kv[buses],
        circuit.x[buses],
        circuit.y[buses],
        Nodes((np.cumsum(buses) - 1)[nodes.bus[node_stays[:-1]]], nodes.number[node_stays[:-1]]),
        Elements(
            tuple(compress(elements.name, element_stays)),
            elements.isolates[element_stays],
            elements.is_source[element_stays],
            conductor[elements.row[entry_stays]],
            conductor[elements.column[entry_stays]],
            elements.siemens[entry_stays],
        ),
        Conductors(
            (np.cumsum(element_stays) - 1)[conductors.element[conductor_stays]],
            node[conductors.node[conductor_stays]],
            conductors.rating_a[conductor_stays],
            conductors.source_volts[conductor_stays],
        ),
        replace(circuit.loads, node=node[circuit.loads.node], other=node[circuit.loads.other]),
        tuple((name, pairs(connection)) for name, connection in circuit.generator_connections),
        tuple(
            replace(
                each,
                conductors=own(each.conductors),
                terminal=own(each.terminal),
                ct=own(each.ct),
                pt=pairs(each.pt),
                remote_pt=pairs(each.remote_pt),
            )
            for each in circuit.tap_changers
            if stays(each.conductors, each.remote_pt)
        ),
        tuple(
            replace(each, conductors=own(each.conductors), ct=own(each.ct), pt=pairs(each.pt))
            for each in circuit.capacitor_switches
            if stays(each.conductors + each.ct, each.pt)
        ),
    )
