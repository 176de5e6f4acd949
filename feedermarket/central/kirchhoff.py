"""The AC power flow of a wiring, for all slots at once, and its linearisation.

A state x holds the nodes' voltages, and then the currents that `hybrid.py` makes unknowns. With u = A x the
voltages across the pairs and s the power put in there, Kirchhoff's and Ohm's laws are

    M x = b + Aᵀ conj(s / u).

Every vector runs over its rows by slots, flattened. A real one holds all real parts, then all imaginary ones.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from feedermarket.central.hybrid import hybrid_form
from feedermarket.central.wiring import Wiring
from feedermarket.messages.arrays import Complexes, Floats

FLOW_STEPS, FLOW_TOLERANCE_PU = 12, 1e-6


class Kirchhoff:
    def __init__(self, wiring: Wiring) -> None:
        self.wiring, self.slots, self.hybrid = wiring, wiring.ratio.shape[1], hybrid_form(wiring)
        inverted, nodes = self.hybrid.inverted, wiring.shunt.size
        unknown = np.flatnonzero(self.by_slot(inverted))
        identity = sparse.eye_array(nodes + len(unknown), format="csr")
        voltages = identity[:nodes]
        self.unknown_currents = (
            sparse.eye_array(wiring.ratio.size, format="csc")[:, unknown] @ identity[nodes:]
        )
        """This and the next two are conductors by the state."""
        self.terminal_voltages = diagonal(wiring.ratio.ravel()) @ self.each_slot(wiring.to_nodes) @ voltages

        kept, hybrid = diagonal(self.by_slot(~inverted) * 1.0), self.each_slot(self.hybrid.matrix)
        results = hybrid @ (kept @ self.terminal_voltages + self.unknown_currents)
        emf = self.by_slot(wiring.emf)
        self.currents = kept @ results + self.unknown_currents
        results_of_emf = -(hybrid @ (kept @ emf))
        self._currents_of_emf = kept @ results_of_emf

        into_nodes = self.terminal_voltages.conj().T
        self._matrix = (
            into_nodes @ self.currents
            + voltages.T @ diagonal(wiring.shunt.ravel()) @ voltages
            + self.unknown_currents.T @ (self.terminal_voltages - results)
        )
        self._sources = self.unknown_currents.T @ (emf + results_of_emf) - into_nodes @ self._currents_of_emf
        self.across = self.each_slot(wiring.across) @ voltages
        self.unloaded: Complexes = splu(self._matrix.tocsc()).solve(self._sources)

    def by_slot(self, values: NDArray[Any]) -> NDArray[Any]:
        return values.repeat(self.slots)

    def each_slot(self, matrix: sparse.csr_array) -> sparse.csr_array:
        return sparse.csr_array(sparse.kron(matrix, sparse.eye_array(self.slots), format="csr"))

    def currents_at(self, state: Complexes) -> Complexes:
        return self.currents @ state + self._currents_of_emf

    def linearised(
        self, state: Complexes, power: Complexes
    ) -> tuple[sparse.csr_array, sparse.csr_array, Floats]:
        """(J, B, r), all real, such that J δx + r = B s near this state and this power."""
        across = self.across @ state
        by_conjugate = self.across.T @ diagonal((power / across**2).conj()) @ self.across
        return (
            as_real(self._matrix) + as_real(by_conjugate, of_conjugate=True),
            as_real(self.across.T @ diagonal(1 / across.conj()), of_conjugate=True),
            as_parts(self._matrix @ state - self._sources),
        )

    def flow(self, power: Complexes) -> Complexes | None:
        """By Newton's method from no load. None if that finds no solution."""
        state = self.unloaded
        for _ in range(FLOW_STEPS):
            jacobian, by_power, rest = self.linearised(state, power)
            step = as_complex(splu(jacobian.tocsc()).solve(by_power @ as_parts(power) - rest))
            state = state + step
            # Pairs, not nodes, since next to nothing holds the common voltage of a delta.
            if np.abs(self.across @ step).max() < FLOW_TOLERANCE_PU:
                return state
        return None

    def voltage_gradients(self, state: Complexes) -> sparse.csr_array:
        """Pairs by the real state: of each voltage's magnitude, over its nominal one."""
        across = self.across @ state
        along = across.conj() / np.abs(across) / self.by_slot(self.wiring.nominal)
        return as_real(diagonal(along) @ self.across)[: len(across)]

    def voltage_sensitivity(self, weights: Floats) -> Floats:
        """Pairs by slots: how active power there moves this weighted sum of the voltages, at no load."""
        pairs = self.across.shape[0]
        jacobian, by_power, _ = self.linearised(self.unloaded, np.zeros(pairs, complex))
        by_state = self.voltage_gradients(self.unloaded).T @ self.by_slot(weights)
        adjoint = splu(jacobian.tocsc()).solve(by_state, trans="T")
        return (by_power.T @ adjoint)[:pairs].reshape(-1, self.slots)


def diagonal(values: Floats | Complexes) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags_array(values))


def as_real(matrix: sparse.csr_array, of_conjugate: bool = False) -> sparse.csr_array:
    """The real matrix of z → matrix z, or of z → matrix conj(z)."""
    sign = -1 if of_conjugate else 1
    blocks = [[matrix.real, -sign * matrix.imag], [matrix.imag, sign * matrix.real]]
    real = sparse.csr_array(sparse.block_array(blocks, format="csr"))
    real.eliminate_zeros()
    return real


def as_parts(values: Complexes) -> Floats:
    return np.concatenate([values.real, values.imag])


def as_complex(parts: Floats) -> Complexes:
    real, imaginary = np.split(parts, 2)
    return real + 1j * imaginary
