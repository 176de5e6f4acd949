"""A circuit's admittance matrix, and the phases that it gives each bus at no load.

Values are per unit, on 1 MVA for one conductor and on each node's base voltage. A vector over nodes has one
more entry at its end, for earth. A bus's *phases* are the pairs across which its voltage is measured, limited
and priced.
"""

from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from feedermarket.dno.clearing import Positions
from feedermarket.dno.network.circuit import EARTH, Circuit, Connection, Pair
from feedermarket.dno.network.feeder import BASE_KVA
from feedermarket.messages.arrays import Bools, Complexes, Floats, Ints

BASE_VA = 1000 * BASE_KVA

LIVE_PU = 0.25
"""The voltage at no load below which a node is a neutral or is dead."""

WEAK_PU = 300.0
"""The impedance, on 1 MVA, behind which a pair could not supply 1 kW. A 1 kVA transformer has a tenth."""

EARTHING_SHARE = 1e-3
"""The share of its own admittance that an element must pass to earth in order to earth its buses. A delta
winding passes a millionth, only so that the matrix can be factored."""

_LETTERS = {1: "a", 2: "b", 3: "c"}
_PROBES = 3
"""The number of random sets of test currents. The currents of a single set could cancel by chance."""
_CLOCK_HOUR = np.pi / 6
"""The angle by whose multiples a transformer's windings shift a voltage."""


class Admittance:
    """The admittance matrix Y of a circuit, parted into what is fixed and what the controls change.

    A control scales the rows and columns of a few conductors. A tap scales them by one over its turns, and a
    switch by 0 or 1.
    """

    def __init__(self, circuit: Circuit) -> None:
        self.circuit, elements, conductors = circuit, circuit.elements, circuit.conductors
        self.earth, count = len(circuit.nodes.bus), len(conductors.node)
        self.base_volts = np.append(1000 * circuit.base_kv[circuit.nodes.bus] / np.sqrt(3), 1.0)
        self.node = conductors.node % (self.earth + 1)
        """The node of each conductor, with earth as the last node."""
        base = self.base_volts[self.node]
        values = elements.siemens * base[elements.row] * base[elements.column] / BASE_VA
        self.primitive = csr_array((values, (elements.row, elements.column)), shape=(count, count))
        self.incidence = csr_array(
            ((self.node < self.earth) * 1.0, (np.arange(count), self.node)), shape=(count, self.earth + 1)
        )
        """The matrix that gives each conductor the voltage of its node, with shape (conductors, nodes)."""
        self.at_source = elements.is_source[conductors.element]
        self.source_current: Complexes = self.incidence.T @ (
            self.primitive @ (conductors.source_volts / base)
        )

        scaled = [each.conductors for each in circuit.tap_changers]
        scaled += [each.conductors for each in circuit.capacitor_switches]
        self._control = np.full(count, len(scaled))
        """The control that scales each conductor, or the number of controls if none does."""
        for control, own in enumerate(scaled):
            self._control[list(own)] = control
        moving = np.isin(conductors.element, conductors.element[self._control < len(scaled)])
        self.controlled = np.flatnonzero(moving)
        """The conductors of the elements that a control changes."""
        self.fixed = self._between_nodes(~moving & ~self.at_source)
        self.sources = self._between_nodes(self.at_source)

    def neutral(self, columns: int) -> Positions:
        return Positions(
            np.zeros((len(self.circuit.tap_changers), columns), np.int64),
            np.zeros((len(self.circuit.capacitor_switches), columns), bool),
        )

    def scales(self, positions: Positions, conductors: Ints) -> Floats:
        """The factors by which the controls scale these conductors, with shape (conductors, columns)."""
        step = np.array([each.step for each in self.circuit.tap_changers])[:, None]
        fixed = np.ones(positions.taps.shape[1])
        by_control = np.vstack([1 / (1 + positions.taps * step), positions.capacitors_on, fixed])
        return by_control[self._control[conductors]]

    def whole_elements(self, conductors: Ints) -> Ints:
        """All conductors of the elements that `conductors` belong to."""
        element = self.circuit.conductors.element
        return np.flatnonzero(np.isin(element, element[conductors]))

    @cached_property
    def unloaded(self) -> SuperLU:
        """The LU factors of Y with the controls at neutral, and with earth held at zero."""
        closed = np.ones(len(self.node), bool)
        closed[[conductor for each in self.circuit.capacitor_switches for conductor in each.conductors]] = (
            False
        )
        earthing = diags_array(np.arange(self.earth + 1) // self.earth, dtype=complex)
        return splu((self._between_nodes(closed) + earthing).tocsc())

    @cached_property
    def no_load_pu(self) -> Complexes:
        """Each node's complex voltage at no load, with the controls at neutral."""
        return self.unloaded.solve(self.source_current)

    def _between_nodes(self, conductors: Bools) -> csr_array:
        incidence = diags_array(conductors * 1.0) @ self.incidence
        return csr_array(incidence.T @ self.primitive @ incidence)


class Currents:
    """The currents into the conductors of some whole elements, as a linear map of the node voltages."""

    def __init__(self, admittance: Admittance, conductors: Ints) -> None:
        self._admittance, self.conductors = admittance, conductors
        self.primitive = coo_array(admittance.primitive[conductors][:, conductors])
        self._forward, self._adjoint = self.primitive.tocsr(), self.primitive.conj().T.tocsr()
        self._incidence = admittance.incidence[conductors]
        self.to_nodes = self._incidence.T.tocsr()

    def scales(self, positions: Positions) -> Floats:
        return self._admittance.scales(positions, self.conductors)

    def of(self, scales: Floats, voltage: Complexes) -> Complexes:
        """The currents at these node voltages, per unit, with shape (conductors, columns)."""
        return scales * (self._forward @ (scales * (self._incidence @ voltage)))

    def adjoint(self, scales: Floats, weights: Complexes) -> Complexes:
        """The adjoint of `of`, which takes weights on the conductors to weights on the nodes."""
        return self.to_nodes @ (scales * (self._adjoint @ (scales * weights)))

    def at_nodes(self, scales: Floats, voltage: Complexes, adjoint: bool = False) -> Complexes:
        """These elements' part of Y V, or of Yᴴ V, with shape (nodes, columns)."""
        return (
            self.adjoint(scales, self._incidence @ voltage)
            if adjoint
            else self.to_nodes @ self.of(scales, voltage)
        )


class Phases:
    """The phases of each bus: to the neutral or to earth, or between wires if the bus has neither."""

    def __init__(self, admittance: Admittance) -> None:
        self.circuit = circuit = admittance.circuit
        self.no_load_pu = admittance.no_load_pu
        """Each node's complex voltage at no load, with earth at the end."""
        self._number = np.append(circuit.nodes.number, 0).tolist()
        charged, earthed = np.abs(self.no_load_pu) > LIVE_PU, _earthed(admittance)
        self._give = _give(admittance, earthed)
        held = np.abs(self._give).max(axis=1) < WEAK_PU
        self.earthed = earthed & np.isin(np.arange(len(earthed)), circuit.nodes.bus[(charged & held)[:-1]])
        """Whether a device at each bus may return its current to earth."""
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
        """Whether each bus has neither earth nor a neutral."""
        self.of_bus: list[Connection] = [
            self._between(nodes) if floats else tuple((node, neutral) for node in nodes)
            for nodes, floats, neutral in zip(self._live_nodes, self.floating, neutrals.tolist(), strict=True)
        ]
        """Each bus's phases. It has none if no device could take power there, as behind an open phase."""

    def choices(self, bus: int) -> dict[str, Pair]:
        """The pairs that a device at this bus may use, by name."""
        return {self.name(pair): pair for pair in (*self.of_bus[bus], *self._between(self._live_nodes[bus]))}

    def buses(self) -> Ints:
        """The bus of each phase, in the order of `of_bus`."""
        return np.repeat(np.arange(len(self.of_bus)), list(map(len, self.of_bus)))

    def name(self, pair: Pair) -> str:
        """A pair's name, such as `a` or `bc`. A live node beyond the three phases goes by its number."""
        numbers = (self._number[node] for node in self.ordered(pair) if self._live[node])
        return "".join(_LETTERS.get(number, str(number)) for number in numbers)

    def connection_name(self, connection: Connection) -> str:
        return "+".join(map(self.name, connection))

    def ordered(self, pair: Pair) -> Pair:
        """The pair with its nodes in a standard order. Constant power is the same either way round."""
        first, second = sorted(pair, key=lambda node: (not self._live[node], self._number[node]))
        is_ca = self._live[second] and (self._number[first], self._number[second]) == (1, 3)
        return (second, first) if is_ca else (first, second)

    def nominal_pu(self, pairs: Connection) -> Floats:
        """Each pair's nominal voltage over its bus's base voltage.

        It is 1 to neutral, √3 between phases, and 2 across a centre-tapped winding.
        """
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
        """Whether a device can take power at this pair.

        A voltage alone does not tell. Behind an open phase, a winding or a line's charging may leave any
        voltage, which the least load would pull down.
        """
        node, other = pair
        apart = abs(self.no_load_pu[node] - self.no_load_pu[other]) > LIVE_PU
        return bool(apart and np.abs(self._give[node] - self._give[other]).max() < WEAK_PU)

    def _between(self, nodes: list[int]) -> Connection:
        return tuple(sorted(map(self.ordered, filter(self.supplies, combinations(nodes, 2))), key=self.name))


def _give(admittance: Admittance, earthed: Bools) -> Complexes:
    """How far the voltages move under test currents of about 1 p.u., with shape (nodes, probes).

    The currents enter at the nodes of all elements but lines, since a line's nodes move as those at its end
    do. They sum to zero at a bus that has no earth.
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
    """Whether each node is a return: a device's current goes back there, or a line has a wire beyond its
    phases.

    The star point of a winding or of a capacitor is not a neutral by itself, since it may take no current.
    """
    conductors, returns = circuit.conductors, np.zeros(len(circuit.nodes.bus) + 1, bool)
    returns[conductors.node[_is_line(circuit)[conductors.element]]] = True
    returns[:-1] &= circuit.nodes.number > len(_LETTERS)
    returns[circuit.loads.other] = True
    returns[[other for _, connection in circuit.generator_connections for _, other in connection]] = True
    return returns


def _earthed(admittance: Admittance) -> Bools:
    """Whether each bus is earthed by a source, a winding or a reactor, at itself or through lines."""
    circuit = admittance.circuit
    element, size = circuit.conductors.element, len(circuit.bus_names)
    entries = coo_array(admittance.primitive)
    bus = circuit.conductor_buses
    inside = (bus[entries.row] != EARTH) & (bus[entries.col] != EARTH)
    row, column, value = entries.row[inside], entries.col[inside], entries.data[inside]
    joins = ~circuit.elements.isolates[element[row]]
    graph = coo_array((np.ones(joins.sum()), (bus[row[joins]], bus[column[joins]])), shape=(size, size))
    count, island = connected_components(graph, directed=False)

    # Find the current that each element passes to earth when all nodes of an island rise together.
    within = island[bus[row]] == island[bus[column]]
    groups, group = np.unique(element[row[within]] * count + island[bus[row[within]]], return_inverse=True)
    common, largest = np.zeros(len(groups), complex), np.zeros(len(groups))
    np.add.at(common, group, value[within])
    np.maximum.at(largest, group, np.abs(value[within]))
    capacitive = common.imag > common.real
    return np.isin(island, groups[(np.abs(common) > EARTHING_SHARE * largest) & ~capacitive] % count)
