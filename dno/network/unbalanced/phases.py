"""The phases of each bus: the pairs across which its voltage is measured, limited and priced."""

from itertools import combinations

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from feedermarket.dno.network.circuit import EARTH, Circuit, Connection, Pair
from feedermarket.dno.network.unbalanced.admittance import Admittance
from feedermarket.messages.arrays import Bools, Floats

LIVE_PU = 0.25
"""A node below this at no load is a neutral, or is dead."""

EARTHING_SHARE = 1e-3
"""An element earths its buses if it passes this share of its own admittance to earth. A delta winding passes
a millionth, only so that the matrix can be factored."""

_LETTERS = {1: "a", 2: "b", 3: "c"}
_CLOCK_HOUR = np.pi / 6
"""Windings shift a voltage by multiples of this angle."""


class Phases:
    """Each phase to its neutral, or between phases where the bus has no earth."""

    def __init__(self, admittance: Admittance) -> None:
        self.circuit = circuit = admittance.circuit
        self.no_load_pu = admittance.no_load_pu
        """By node, with earth at the end."""
        self._number = np.append(circuit.nodes.number, 0).tolist()
        self._live = (np.abs(self.no_load_pu) > LIVE_PU).tolist()
        self.earthed = _earthed(admittance)
        """By bus."""
        self._live_nodes: list[list[int]] = [[] for _ in circuit.bus_names]
        neutrals, returns = np.full(len(circuit.bus_names), EARTH), _returns(circuit)
        for node in np.argsort(circuit.nodes.number, kind="stable").tolist():
            bus = circuit.nodes.bus[node]
            if self._live[node]:
                self._live_nodes[bus].append(node)
            elif neutrals[bus] == EARTH and returns[node]:
                neutrals[bus] = node
        self.floating = ~self.earthed & (neutrals == EARTH)
        """By bus: it has neither earth nor neutral."""
        self.of_bus: list[Connection] = [
            self._between(nodes) if floats else tuple((node, neutral) for node in nodes)
            for nodes, floats, neutral in zip(self._live_nodes, self.floating, neutrals.tolist(), strict=True)
        ]
        """Empty where no device could take power, such as behind an open phase."""

    def choices(self, bus: int) -> dict[str, Pair]:
        """The pairs that a device at this bus may use, by name."""
        return {self.name(pair): pair for pair in (*self.of_bus[bus], *self._between(self._live_nodes[bus]))}

    def name(self, pair: Pair) -> str:
        """Such as `a` or `bc`. A live node that is none of the three phases goes by its number."""
        numbers = (self._number[node] for node in self.ordered(pair) if self._live[node])
        return "".join(_LETTERS.get(number, str(number)) for number in numbers)

    def connection_name(self, connection: Connection) -> str:
        return "+".join(map(self.name, connection))

    def ordered(self, pair: Pair) -> Pair:
        """Constant power does not care which way round a pair is, so each has one spelling."""
        first, second = sorted(pair, key=lambda node: (not self._live[node], self._number[node]))
        is_ca = self._live[second] and (self._number[first], self._number[second]) == (1, 3)
        return (second, first) if is_ca else (first, second)

    def nominal_pu(self, pairs: Connection) -> Floats:
        """Over the bus's base: 1 to neutral, √3 between phases, and 2 across a centre-tapped winding."""
        ends = np.array(pairs, np.int64).reshape(-1, 2).T
        voltage = self.no_load_pu[ends]
        # A node is a neutral, a phase, or the far corner of a delta that is earthed on its side.
        near, far = np.array([0, 1, np.sqrt(3)])[
            np.digitize(np.abs(voltage), [LIVE_PU, (1 + np.sqrt(3)) / 2])
        ]
        angle = np.round(np.angle(voltage[0] * voltage[1].conj()) / _CLOCK_HOUR) * _CLOCK_HOUR
        floats = np.append(self.floating[self.circuit.nodes.bus], False)[ends[0]]
        return np.where(floats, np.sqrt(3), np.abs(near * np.exp(1j * angle) - far))

    def _between(self, nodes: list[int]) -> Connection:
        """A phase that is only fed back through a winding has no voltage against the one that feeds it."""
        voltage = self.no_load_pu
        apart = (
            pair for pair in combinations(nodes, 2) if abs(voltage[pair[0]] - voltage[pair[1]]) > LIVE_PU
        )
        return tuple(sorted(map(self.ordered, apart), key=self.name))


def _returns(circuit: Circuit) -> Bools:
    """By node: a device returns its current there, or a line has a wire for it beside the phases.

    The star point of a winding or of a capacitor is no neutral by itself, since it may take no current.
    """
    conductors, returns = circuit.conductors, np.zeros(len(circuit.nodes.bus) + 1, bool)
    is_line = np.array([name.startswith("line.") for name in circuit.elements.name])
    returns[conductors.node[is_line[conductors.element]]] = True
    returns[:-1] &= circuit.nodes.number > len(_LETTERS)
    returns[circuit.loads.other] = True
    returns[[other for _, connection in circuit.generator_connections for _, other in connection]] = True
    return returns


def _earthed(admittance: Admittance) -> Bools:
    """By bus: whether a source, a winding or a reactor earths the buses that lines join it to."""
    circuit: Circuit = admittance.circuit
    element, size = circuit.conductors.element, len(circuit.bus_names)
    entries = coo_array(admittance.primitive)
    bus = np.append(circuit.nodes.bus, EARTH)[admittance.node]
    inside = (bus[entries.row] != EARTH) & (bus[entries.col] != EARTH)
    row, column, value = entries.row[inside], entries.col[inside], entries.data[inside]
    joins = ~circuit.elements.isolates[element[row]]
    graph = coo_array((np.ones(joins.sum()), (bus[row[joins]], bus[column[joins]])), shape=(size, size))
    count, island = connected_components(graph, directed=False)

    # What each element passes to earth when all of an island's nodes rise together.
    within = island[bus[row]] == island[bus[column]]
    groups, group = np.unique(element[row[within]] * count + island[bus[row[within]]], return_inverse=True)
    common, largest = np.zeros(len(groups), complex), np.zeros(len(groups))
    np.add.at(common, group, value[within])
    np.maximum.at(largest, group, np.abs(value[within]))
    capacitive = common.imag > common.real
    return np.isin(island, groups[(np.abs(common) > EARTHING_SHARE * largest) & ~capacitive] % count)
