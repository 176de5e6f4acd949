"""Looking into a circuit's arrays, building them, and cutting them down."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, compress, pairwise

import numpy as np

from feedermarket.dno.network.circuit import EARTH, Circuit, Conductors, Connection, Elements, Loads, Nodes
from feedermarket.formats.feeders.arrays import walk
from feedermarket.messages.arrays import Bools, Complexes, Ints


def conductor_buses(circuit: Circuit) -> Ints:
    """EARTH for a conductor that is earthed."""
    return np.append(circuit.nodes.bus, EARTH)[circuit.conductors.node]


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


def joined_pairs(circuit: Circuit) -> tuple[Ints, Ints]:
    """The pairs of buses between which an element conducts, each once."""
    bus, size = conductor_buses(circuit), len(circuit.bus_names)
    start, end = bus[circuit.elements.row], bus[circuit.elements.column]
    return np.divmod(np.unique((start * size + end)[(start != EARTH) & (start < end)]), size)


def source_buses(circuit: Circuit) -> list[int]:
    buses = conductor_buses(circuit)[circuit.elements.is_source[circuit.conductors.element]]
    return list(dict.fromkeys(buses[buses != EARTH].tolist()))


def towards_source(circuit: Circuit) -> tuple[list[int], list[int]]:
    """The buses, nearest a source first, and the bus that feeds each. A source's bus feeds itself."""
    grid, sources, (start, end) = len(circuit.bus_names), source_buses(circuit), joined_pairs(circuit)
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
    """By element: whether all its conductors are on these buses, or on earth."""
    outside = ~np.append(buses, True)[conductor_buses(circuit)]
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
