"""Looking into a circuit's arrays: its elements one by one, and the way from each bus to the source."""

import numpy as np

from feedermarket.dno.network.circuit import EARTH, Circuit
from feedermarket.formats.feeders.tidy import walk
from feedermarket.messages.arrays import Complexes, Ints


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
