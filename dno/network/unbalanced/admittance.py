"""The admittance matrix of a circuit, per unit on 1 MVA for one conductor and on each node's base voltage.

Vectors over nodes have one more entry, for earth, which is the last.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array
from scipy.sparse.linalg import SuperLU, splu

from feedermarket.dno.clearing import Positions
from feedermarket.dno.network.circuit import Circuit
from feedermarket.dno.network.feeder import BASE_KVA
from feedermarket.messages.arrays import Bools, Complexes, Floats, Ints

BASE_VA = 1000 * BASE_KVA


class Admittance:
    """Controls scale a few conductors' rows and columns: a tap by one over its turns, a switch by 0 or 1."""

    def __init__(self, circuit: Circuit) -> None:
        self.circuit, elements, conductors = circuit, circuit.elements, circuit.conductors
        self.earth, count = len(circuit.nodes.bus), len(conductors.node)
        self.base_volts = np.append(1000 * circuit.base_kv[circuit.nodes.bus] / np.sqrt(3), 1.0)
        self.node = conductors.node % (self.earth + 1)
        """By conductor."""
        base = self.base_volts[self.node]
        values = elements.siemens * base[elements.row] * base[elements.column] / BASE_VA
        self.primitive = csr_array((values, (elements.row, elements.column)), shape=(count, count))
        self.incidence = csr_array(
            ((self.node < self.earth) * 1.0, (np.arange(count), self.node)), shape=(count, self.earth + 1)
        )
        """Conductors by nodes."""
        self.at_source = elements.is_source[conductors.element]
        self.source_current: Complexes = self.incidence.T @ (
            self.primitive @ (conductors.source_volts / base)
        )

        scaled = [each.conductors for each in circuit.tap_changers]
        scaled += [each.conductors for each in circuit.capacitor_switches]
        self._control = np.full(count, len(scaled))
        """By conductor, the control that scales it, or one past the last."""
        for control, own in enumerate(scaled):
            self._control[list(own)] = control
        moving = np.isin(conductors.element, conductors.element[self._control < len(scaled)])
        self.controlled = np.flatnonzero(moving)
        """The conductors of the elements that a control changes."""
        self.fixed, self.sources = (
            self._between_nodes(~moving & ~self.at_source),
            self._between_nodes(self.at_source),
        )

    def neutral(self, slots: int) -> Positions:
        return Positions(
            np.zeros((len(self.circuit.tap_changers), slots), np.int64),
            np.zeros((len(self.circuit.capacitor_switches), slots), bool),
        )

    def scales(self, positions: Positions, conductors: Ints) -> Floats:
        """These conductors by slots."""
        step = np.array([each.step for each in self.circuit.tap_changers])[:, None]
        fixed = np.ones(positions.taps.shape[1])
        by_control = np.vstack([1 / (1 + positions.taps * step), positions.capacitors_on, fixed])
        return by_control[self._control[conductors]]

    def whole_elements(self, conductors: Ints) -> Ints:
        """All conductors of the elements that these belong to."""
        element = self.circuit.conductors.element
        return np.flatnonzero(np.isin(element, element[conductors]))

    @cached_property
    def unloaded(self) -> SuperLU:
        """The factors of the matrix at neutral positions, with earth held at zero."""
        closed = np.ones(len(self.node), bool)
        closed[[conductor for each in self.circuit.capacitor_switches for conductor in each.conductors]] = (
            False
        )
        earthing = diags_array(np.arange(self.earth + 1) // self.earth, dtype=complex)
        return splu((self._between_nodes(closed) + earthing).tocsc())

    @cached_property
    def no_load_pu(self) -> Complexes:
        return self.unloaded.solve(self.source_current)

    def _between_nodes(self, conductors: Bools) -> csr_array:
        incidence = diags_array(conductors * 1.0) @ self.incidence
        return csr_array(incidence.T @ self.primitive @ incidence)


class Currents:
    """The currents into some whole elements' conductors, as a linear map of node voltages in each slot."""

    def __init__(self, admittance: Admittance, conductors: Ints) -> None:
        self._admittance, self.conductors = admittance, conductors
        self.primitive = coo_array(admittance.primitive[conductors][:, conductors])
        self._forward, self._adjoint = self.primitive.tocsr(), self.primitive.conj().T.tocsr()
        self._incidence = admittance.incidence[conductors]
        self.to_nodes = self._incidence.T.tocsr()

    def scales(self, positions: Positions) -> Floats:
        return self._admittance.scales(positions, self.conductors)

    def of(self, scales: Floats, voltage: Complexes) -> Complexes:
        return scales * (self._forward @ (scales * (self._incidence @ voltage)))

    def adjoint(self, scales: Floats, weights: Complexes) -> Complexes:
        return self.to_nodes @ (scales * (self._adjoint @ (scales * weights)))

    def at_nodes(self, scales: Floats, voltage: Complexes, adjoint: bool = False) -> Complexes:
        """These elements' part of Y V, or of Yᴴ V."""
        return (
            self.adjoint(scales, self._incidence @ voltage)
            if adjoint
            else self.to_nodes @ self.of(scales, voltage)
        )
