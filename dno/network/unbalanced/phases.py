"""The phases of each bus: the pairs across which its voltage is measured, limited and priced."""

from itertools import combinations

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from feedermarket.dno.network.circuit import EARTH, Circuit, Connection, Pair
from feedermarket.dno.network.unbalanced.admittance import Admittance
from feedermarket.messages.arrays import Bools, Complexes, Floats, Ints

LIVE_PU = 0.25
"""A node below this at no load is a neutral, or is dead."""

WEAK_PU = 300.0
"""A pair behind this impedance, on 1 MVA, could not supply 1 kW. A 1 kVA transformer has a tenth of it."""

EARTHING_SHARE = 1e-3
"""An element earths its buses if it passes this share of its own admittance to earth. A delta winding passes
a millionth, only so that the matrix can be factored."""

_LETTERS = {1: "a", 2: "b", 3: "c"}
_PROBES = 3
"""The currents of one could cancel by chance."""
_CLOCK_HOUR = np.pi / 6
"""Windings shift a voltage by multiples of this angle."""


class Phases:
    """Each phase to its neutral, or between phases where the bus has no earth."""

    def __init__(self, admittance: Admittance) -> None:
        self.circuit = circuit = admittance.circuit
        self.no_load_pu = admittance.no_load_pu
        """By node, with earth at the end."""
        self._number = np.append(circuit.nodes.number, 0).tolist()
        charged, earthed = np.abs(self.no_load_pu) > LIVE_PU, _earthed(admittance)
        self._give = _give(admittance, earthed)
        held = np.abs(self._give).max(axis=1) < WEAK_PU
        self.earthed = earthed & np.isin(np.arange(len(earthed)), circuit.nodes.bus[(charged & held)[:-1]])
        """By bus: a device there may return its current to earth."""
        to_earth = np.append(self.earthed[circuit.nodes.bus], True)
        live = charged & held & to_earth
        at_bus: list[list[int]] = [[] for _ in circuit.bus_names]
        for node in np.argsort(circuit.nodes.number, kind="stable").tolist():
            at_bus[circuit.nodes.bus[node]].append(node)
        for node in np.flatnonzero(charged & ~to_earth).tolist():
            live[node] = any(self.supplies((node, other)) for other in at_bus[circuit.nodes.bus[node]])
        self._live = live.tolist()
        self._live_nodes = [[node for node in nodes if self._live[node]] for nodes in at_bus]
        is_neutral = (_returns(circuit) & ~charged).tolist()
        neutrals = np.array([next((node for node in nodes if is_neutral[node]), EARTH) for nodes in at_bus])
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

    def buses(self) -> Ints:
        """The bus of each phase, in the order of `of_bus`."""
        return np.repeat(np.arange(len(self.of_bus)), list(map(len, self.of_bus)))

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

    def supplies(self, pair: Pair) -> bool:
        """Whether a device can take power here. Behind an open phase, a winding or a line's charging may
        leave any voltage, which the least load would pull down."""
        node, other = pair
        apart = abs(self.no_load_pu[node] - self.no_load_pu[other]) > LIVE_PU
        return bool(apart and np.abs(self._give[node] - self._give[other]).max() < WEAK_PU)

    def _between(self, nodes: list[int]) -> Connection:
        return tuple(sorted(map(self.ordered, filter(self.supplies, combinations(nodes, 2))), key=self.name))


def _give(admittance: Admittance, earthed: Bools) -> Complexes:
    """Nodes by probes: how far the voltages give under currents of about 1 p.u. into all but the lines.

    A line's nodes give as those at its end do. The currents sum to zero at a bus that has no earth.
    """
    circuit, probed = admittance.circuit, np.zeros(admittance.earth + 1, bool)
    probed[admittance.node[~_is_line(circuit)[circuit.conductors.element]]] = True
    nodes = np.flatnonzero(probed[:-1])
    bus, current = circuit.nodes.bus[nodes], np.zeros((len(probed), _PROBES), complex)
    current[nodes] = np.exp(2j * np.pi * np.random.default_rng(0).random((len(nodes), _PROBES)))
    excess = np.zeros((len(earthed), _PROBES), complex)
    np.add.at(excess, bus, current[nodes])
    current[nodes] -= excess[bus] * (~earthed[bus] / np.bincount(bus)[bus])[:, None]
    return admittance.unloaded.solve(current)


def _is_line(circuit: Circuit) -> Bools:
    return np.array([name.startswith("line.") for name in circuit.elements.name])


def _returns(circuit: Circuit) -> Bools:
    """By node: a device returns its current there, or a line has a wire for it beside the phases.

    The star point of a winding or of a capacitor is no neutral by itself, since it may take no current.
    """
    conductors, returns = circuit.conductors, np.zeros(len(circuit.nodes.bus) + 1, bool)
    returns[conductors.node[_is_line(circuit)[conductors.element]]] = True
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
