"""The AC power flow of an unbalanced or meshed feeder, and its linearisation for the central problem.

A `Wiring` states the feeder conductor by conductor, `Kirchhoff` holds its equations, and `LinearisedNetwork`
gives them to the central problem to first order.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from feedermarket.central.grid import CentralNetwork, PerUnitGrid, Places, selector, within
from feedermarket.dno.clearing import Positions
from feedermarket.dno.network.circuit import EARTH, Circuit
from feedermarket.dno.network.feeder import Feeder
from feedermarket.dno.network.unbalanced.admittance import Phases
from feedermarket.messages.arrays import Bools, Complexes, Floats, Ints

IDEAL_SOURCE_PU = 1e12
"""The admittance behind a slack bus. Only its inverse enters the equations."""

SHUNT_SHARE = 1e-3
"""What is left of an element below this share of its largest admittance is its charging or its core."""

LEAST_INVERTED_PU, MOST_KEPT_PU = 1e-3, 10.0
"""Whatever SHUNT_SHARE says, an admittance below the first is never inverted, and one above the second always
is."""

FLOW_STEPS, FLOW_TOLERANCE_PU = 12, 1e-6

STILL_PU = 1e-4
"""The most that the last step may move any voltage. It leaves about this share of error in a price, and its
square in the flow."""

LEAST_PRICE_PER_MWH = 1.0
"""The least price at which losses are valued, so that a step stays finite where energy is free."""

_LOCAL = (
    "No convex relaxation is exact on an unbalanced or meshed feeder, so the central solution is a local "
    "optimum of the AC problem."
)
_NONE_NEAR = (
    "No dispatch meets every limit of the linearised network, so the central solve found no solution."
)


@dataclass(frozen=True)
class Wiring:
    """A feeder conductor by conductor, per unit: an unbalanced circuit, or a balanced feeder as one phase."""

    primitive: sparse.csr_array
    """The admittances between conductors. Their currents are this times (ratio x node voltage - emf)."""
    element: Ints
    """The element of each conductor, in ascending order."""
    to_nodes: sparse.csr_array
    """Conductors by nodes. An earthed conductor has none."""
    ratio: Complexes
    """Conductors by columns: the ideal transformer of a tap or a phase shift, or 0 for an open switch."""
    emf: Complexes
    is_source: Bools
    rating: Floats
    rates_power: Bools
    """Whether each conductor's rating limits its apparent power, and not its current."""
    shunt: Complexes
    """Nodes by columns: any admittance to earth that is no element's."""
    across: sparse.csr_array
    """The map from the nodes' voltages to the voltages across the pairs."""
    nominal: Floats
    """By pair, the voltage that counts as 1 p.u."""
    voltage_min: Floats
    """Each pair's lower voltage limit. Both limits are infinite for a pair that has none."""
    voltage_max: Floats


def unbalanced_wiring(
    feeder: Feeder, phases: Phases, places: Places, positions: Positions, base_kva: float
) -> Wiring:
    assert feeder.circuit is not None
    circuit, columns = feeder.circuit, positions.taps.shape[1]
    elements, conductors, nodes = circuit.elements, circuit.conductors, len(circuit.nodes.bus)
    wired, bus = conductors.node != EARTH, circuit.nodes.bus[conductors.node]
    base_volts = 1000 * circuit.base_kv[bus] / np.sqrt(3)
    per_unit = elements.siemens * base_volts[elements.row] * base_volts[elements.column] / (1000 * base_kva)

    # A rating holds for an element that joins buses, and not for a shunt.
    joined = np.unique(np.stack([conductors.element[wired], bus[wired]]), axis=1)[0]
    in_series = wired & (np.bincount(joined, minlength=len(elements.name))[conductors.element] > 1)

    first, second = np.array(places.pairs).T
    pair_bus = circuit.nodes.bus[first]
    limited = (np.arange(len(first)) < places.phase_count) & (pair_bus != feeder.slack)
    return Wiring(
        primitive=sparse.csr_array((per_unit, (elements.row, elements.column)), shape=(len(bus), len(bus))),
        element=conductors.element,
        to_nodes=_incidence(conductors.node, nodes),
        ratio=_ratios(circuit, positions),
        emf=conductors.source_volts / base_volts,
        is_source=elements.is_source[conductors.element],
        rating=np.where(in_series, conductors.rating_a * base_volts / (1000 * base_kva), np.inf),
        rates_power=np.zeros(len(bus), bool),
        shunt=np.zeros((nodes, columns), complex),
        across=_incidence(first, nodes) - _incidence(second, nodes),
        nominal=phases.nominal_pu(places.pairs),
        voltage_min=np.where(limited, feeder.buses.voltage_min_pu[pair_bus], -np.inf),
        voltage_max=np.where(limited, feeder.buses.voltage_max_pu[pair_bus], np.inf),
    )


def balanced_wiring(grid: PerUnitGrid) -> Wiring:
    """The conductors are each branch's start and end in turn, and last the source's."""
    (branches, columns), buses = grid.turns.shape, len(grid.conductance)
    series, charging = 1 / (grid.r + 1j * grid.x), 1j * grid.half_charging
    sections = series[:, :, None] * np.array([[1, -1], [-1, 1]]) + charging[:, :, None] * np.eye(2)
    node = np.append(np.column_stack([grid.start.indices, grid.end.indices]), grid.slack)
    ratio = np.ones((len(node), columns), complex)
    ratio[:-1:2] = np.exp(-1j * grid.shift_rad) / grid.turns
    is_source, limited = np.arange(len(node)) == 2 * branches, np.arange(buses) != grid.slack
    return Wiring(
        primitive=sparse.csr_array(sparse.block_diag([*sections, [[IDEAL_SOURCE_PU]]])),
        element=np.arange(len(node)) // 2,
        to_nodes=selector(node, buses),
        ratio=ratio,
        emf=is_source * complex(grid.slack_voltage),
        is_source=is_source,
        rating=np.append(np.repeat(grid.rating, 2), np.inf),
        rates_power=np.append(np.repeat(~grid.rating_is_current, 2), False),
        shunt=grid.conductance + 1j * grid.susceptance,
        across=sparse.eye_array(buses, format="csr"),
        nominal=np.ones(buses),
        voltage_min=np.where(limited, grid.voltage_min[:, 0], -np.inf),
        voltage_max=np.where(limited, grid.voltage_max[:, 0], np.inf),
    )


def _ratios(circuit: Circuit, positions: Positions) -> Complexes:
    ratio = np.ones((len(circuit.conductors.node), positions.taps.shape[1]), complex)
    for changer, taps in zip(circuit.tap_changers, positions.taps, strict=True):
        ratio[list(changer.conductors)] = 1 / (1 + taps * changer.step)
    for switch, on in zip(circuit.capacitor_switches, positions.capacitors_on, strict=True):
        ratio[list(switch.conductors)] = on
    return ratio


def _incidence(node: Ints, nodes: int) -> sparse.csr_array:
    return selector(np.where(node == EARTH, nodes, node), nodes + 1)[:, :nodes]


@dataclass(frozen=True)
class _Hybrid:
    """Each element's equations in hybrid form, which keeps every coefficient near 1 or below.

    A closed switch has an admittance of 1e8. So the currents through an element become unknowns, and its
    primitive matrix is inverted on their conductors alone. A line then reads v₁ = v₂ + Z i₁ and i₂ = -i₁ + Y
    v₂. Each matrix has shape (conductors, conductors).
    """

    inverted: Bools
    """Whether each conductor's current is an unknown."""
    matrix: sparse.csr_array
    """The map from the inverted conductors' currents and the others' voltages to their voltages and
    currents."""
    resistance: sparse.csr_array
    """The resistance between the inverted conductors of all but the sources, made positive semidefinite."""
    reactance: sparse.csr_array
    """The reactance between the inverted conductors of all but the sources, made positive semidefinite."""


def _hybrid_form(wiring: Wiring) -> _Hybrid:
    starts = np.flatnonzero(np.diff(wiring.element, prepend=-1, append=-1))
    wired, inverted, blocks = wiring.to_nodes.sum(axis=1) > 0, [], []
    for first, last in pairwise(starts):
        block, own = _exchanged(wiring.primitive[first:last, first:last].toarray(), wired[first:last])
        impedance = block * np.outer(own, own) * ~wiring.is_source[first]
        inverted.append(own)
        blocks.append((block, _semidefinite(impedance.real), _semidefinite(impedance.imag)))
    matrices = [sparse.csr_array(sparse.block_diag(each)) for each in zip(*blocks, strict=True)]
    for matrix in matrices:
        matrix.eliminate_zeros()
    return _Hybrid(np.concatenate(inverted), *matrices)


def _exchanged(block: Complexes, wired: Bools) -> tuple[Complexes, Bools]:
    """Exchange voltage and current at one conductor after another, the stiffest first."""
    inverted = np.zeros(len(block), bool)
    least = np.clip(
        SHUNT_SHARE * np.abs(block.diagonal()[wired]).max(initial=0), LEAST_INVERTED_PU, MOST_KEPT_PU
    )
    while (sizes := np.abs(block.diagonal()) * (wired & ~inverted)).max() > least:
        pivot = sizes.argmax()
        admittance = block[pivot, pivot]
        row, column = block[pivot] / admittance, block[:, pivot]
        block = block - np.outer(column, row)
        block[pivot], block[:, pivot] = -row, column / admittance
        block[pivot, pivot], inverted[pivot] = 1 / admittance, True
    return block, inverted


def _semidefinite(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.abs(values)) @ vectors.T


class Kirchhoff:
    """The AC power flow equations of a wiring, for all columns at once.

    A state x holds the nodes' voltages, and then the currents that the hybrid form makes unknowns. With u = A
    x the voltages across the pairs and s the power put in there, Kirchhoff's and Ohm's laws are

        M x = b + Aᵀ conj(s / u).

    Every vector is an array of shape (rows, columns), flattened. A real one holds all real parts, and then
    all imaginary ones.
    """

    def __init__(self, wiring: Wiring) -> None:
        self.wiring, self.columns, self.hybrid = wiring, wiring.ratio.shape[1], _hybrid_form(wiring)
        inverted, nodes = self.hybrid.inverted, wiring.shunt.size
        unknown = np.flatnonzero(self.by_column(inverted))
        identity = sparse.eye_array(nodes + len(unknown), format="csr")
        voltages = identity[:nodes]
        self.unknown_currents = (
            sparse.eye_array(wiring.ratio.size, format="csc")[:, unknown] @ identity[nodes:]
        )
        """The map from the state to each conductor's current, where that is an unknown."""
        self.terminal_voltages = (
            _diagonal(wiring.ratio.ravel()) @ self.each_column(wiring.to_nodes) @ voltages
        )

        kept, hybrid = _diagonal(self.by_column(~inverted) * 1.0), self.each_column(self.hybrid.matrix)
        results = hybrid @ (kept @ self.terminal_voltages + self.unknown_currents)
        emf = self.by_column(wiring.emf)
        self.currents = kept @ results + self.unknown_currents
        results_of_emf = -(hybrid @ (kept @ emf))
        self._currents_of_emf = kept @ results_of_emf

        into_nodes = self.terminal_voltages.conj().T
        self._matrix = (
            into_nodes @ self.currents
            + voltages.T @ _diagonal(wiring.shunt.ravel()) @ voltages
            + self.unknown_currents.T @ (self.terminal_voltages - results)
        )
        self._sources = self.unknown_currents.T @ (emf + results_of_emf) - into_nodes @ self._currents_of_emf
        self.across = self.each_column(wiring.across) @ voltages
        self.unloaded: Complexes = splu(self._matrix.tocsc()).solve(self._sources)

    def by_column(self, values: NDArray[Any]) -> NDArray[Any]:
        return values.repeat(self.columns)

    def each_column(self, matrix: sparse.csr_array) -> sparse.csr_array:
        return sparse.csr_array(sparse.kron(matrix, sparse.eye_array(self.columns), format="csr"))

    def currents_at(self, state: Complexes) -> Complexes:
        return self.currents @ state + self._currents_of_emf

    def linearised(
        self, state: Complexes, power: Complexes
    ) -> tuple[sparse.csr_array, sparse.csr_array, Floats]:
        """(J, B, r), all real, such that J δx + r = B s near this state and this power."""
        across = self.across @ state
        by_conjugate = self.across.T @ _diagonal((power / across**2).conj()) @ self.across
        return (
            _as_real(self._matrix) + _as_real(by_conjugate, of_conjugate=True),
            _as_real(self.across.T @ _diagonal(1 / across.conj()), of_conjugate=True),
            _as_parts(self._matrix @ state - self._sources),
        )

    def flow(self, power: Complexes) -> Complexes | None:
        """The state at this power, by Newton's method from no load, or None if that finds no solution."""
        state = self.unloaded
        for _ in range(FLOW_STEPS):
            jacobian, by_power, rest = self.linearised(state, power)
            step = _as_complex(splu(jacobian.tocsc()).solve(by_power @ _as_parts(power) - rest))
            state = state + step
            # Pairs, not nodes, since next to nothing holds the common voltage of a delta.
            if np.abs(self.across @ step).max() < FLOW_TOLERANCE_PU:
                return state
        return None

    def voltage_gradients(self, state: Complexes) -> sparse.csr_array:
        """The gradient by the real state of each pair's voltage magnitude over its nominal one."""
        across = self.across @ state
        along = across.conj() / np.abs(across) / self.by_column(self.wiring.nominal)
        return _as_real(_diagonal(along) @ self.across)[: len(across)]

    def voltage_sensitivity(self, weights: Floats) -> Floats:
        """Pairs by columns: how active power there moves this weighted sum of the voltages, at no load."""
        pairs = self.across.shape[0]
        jacobian, by_power, _ = self.linearised(self.unloaded, np.zeros(pairs, complex))
        by_state = self.voltage_gradients(self.unloaded).T @ self.by_column(weights)
        adjoint = splu(jacobian.tocsc()).solve(by_state, trans="T")
        return (by_power.T @ adjoint)[:pairs].reshape(-1, self.columns)


def _diagonal(values: Floats | Complexes) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags_array(values))


def _as_real(matrix: sparse.csr_array, of_conjugate: bool = False) -> sparse.csr_array:
    """The real matrix of z → matrix z, or of z → matrix conj(z)."""
    sign = -1 if of_conjugate else 1
    blocks = [[matrix.real, -sign * matrix.imag], [matrix.imag, sign * matrix.real]]
    real = sparse.csr_array(sparse.block_array(blocks, format="csr"))
    real.eliminate_zeros()
    return real


def _as_parts(values: Complexes) -> Floats:
    return np.concatenate([values.real, values.imag])


def _as_complex(parts: Floats) -> Complexes:
    real, imaginary = np.split(parts, 2)
    return real + 1j * imaginary


class LinearisedNetwork(CentralNetwork):
    """An AC network for sequential quadratic programming. Its places are the pairs, and last the substation.

    No convex relaxation is exact on an unbalanced or meshed feeder. But an optimum also solves the problem on
    the network linearised at that optimum, so the network is linearised anew at each solution until the
    solution stands still.

    Linear equations alone would send every output whose only cost is its losses, such as a reactive one, to a
    bound. So each step also pays for its own losses to second order. That term vanishes with the step, and so
    does not move the point at which the steps end.
    """

    def __init__(self, laws: Kirchhoff, power: Complexes, wholesale_per_mwh: Floats) -> None:
        """`power` is pairs by columns: where to start, if it has a flow."""
        self._laws = laws
        self.p_drawn, self.q_drawn = (cp.Variable((len(power) + 1, laws.columns)) for _ in range(2))
        self._power = cp.hstack([cp.vec(each[:-1], order="C") for each in (self.p_drawn, self.q_drawn)])
        self._step = cp.Variable(2 * len(laws.unloaded))
        if (state := laws.flow(power.ravel())) is None:
            state, power = laws.unloaded, 0 * power
        self._linearise(state, power.ravel(), np.broadcast_to(wholesale_per_mwh + 0j, power.shape))

    def voltage_pu(self) -> Floats:
        laws = self._laws
        across = (laws.across @ (self._state + self._solved_step())).reshape(-1, laws.columns)
        return np.vstack([np.abs(across) / laws.wiring.nominal[:, None], np.ones(laws.columns)])

    def tighten(self) -> bool:
        step = self._solved_step()
        if np.abs(self._laws.across @ step).max() <= STILL_PU:
            return False
        self.tightened = True
        prices = _as_complex(self._by_power.T @ np.asarray(self._flow_equations.dual_value))
        power = _as_complex(np.asarray(self._power.value))
        self._linearise(self._state + step, power, prices.reshape(-1, self._laws.columns))
        return True

    def caveat(self, solved: bool) -> str:
        return _LOCAL if solved else _NONE_NEAR

    def _solved_step(self) -> Complexes:
        return _as_complex(np.asarray(self._step.value))

    def _linearise(self, state: Complexes, power: Complexes, prices: Complexes) -> None:
        self._state = state
        jacobian, self._by_power, rest = self._laws.linearised(state, power)
        self._flow_equations = jacobian @ self._step + rest == self._by_power @ self._power
        self.constraints = [
            self._flow_equations,
            self._substation(),
            *self._voltage_limits(),
            *self._ratings(),
        ]
        self.curvature = self._losses_of_step(prices)

    def _substation(self) -> cp.Constraint:
        """The substation supplies what the sources deliver at their buses, without the sources' own
        losses."""
        laws = self._laws
        voltage, current = laws.terminal_voltages @ self._state, laws.currents_at(self._state)
        summed = laws.each_column(sparse.csr_array(-1.0 * laws.wiring.is_source[None]))
        by_voltage = _as_real(summed @ _diagonal(current.conj()) @ laws.terminal_voltages)
        by_current = _as_real(summed @ _diagonal(voltage) @ laws.currents.conj(), of_conjugate=True)
        delivered = _as_parts(summed @ (voltage * current.conj())) + (by_voltage + by_current) @ self._step
        return delivered == cp.hstack([self.p_drawn[-1], self.q_drawn[-1]])

    def _voltage_limits(self) -> list[cp.Constraint]:
        laws, gradients = self._laws, self._laws.voltage_gradients(self._state)
        voltage, limits = gradients @ _as_parts(self._state), []
        for sign, limit in ((-1, laws.wiring.voltage_min), (1, laws.wiring.voltage_max)):
            room = sign * (laws.by_column(limit) - voltage)
            if len(rows := np.flatnonzero(np.isfinite(room))):
                limits.append(sign * gradients[rows] @ self._step <= room[rows])
        return limits

    def _ratings(self) -> list[cp.Constraint]:
        laws, rating = self._laws, self._laws.by_column(self._laws.wiring.rating)
        if not len(rated := np.flatnonzero(np.isfinite(rating))):
            return []
        # A rated current is that outside the tap. Under a rated power it may reach the rating over |v|.
        of_power, terminals = laws.by_column(laws.wiring.rates_power)[rated], laws.terminal_voltages[rated]
        per_rating = np.where(of_power, 1, np.abs(laws.wiring.ratio.ravel()[rated])) / rating[rated]
        voltage = np.where(of_power, terminals @ self._state, 1)
        rise = _as_real(_diagonal(of_power / voltage) @ terminals)[: len(rated)] @ self._step
        most = cp.multiply(1 / np.abs(voltage), 1 - rise)
        loading = _as_parts(per_rating * laws.currents_at(self._state)[rated])
        loading = loading + _as_real(_diagonal(per_rating) @ laws.currents[rated]) @ self._step
        return [within(most, loading[: len(rated)], loading[len(rated) :])]

    def _losses_of_step(self, prices: Complexes) -> cp.Expression:
        """δiᴴ (|λ| R + |γ| X) δi, each conductor at the mean prices of its node's pairs."""
        laws, wiring = self._laws, self._laws.wiring
        touches = wiring.to_nodes @ abs(wiring.across).T
        count = np.maximum(touches.sum(axis=1), 1)[:, None]
        active = np.maximum(touches @ np.abs(prices.real) / count, LEAST_PRICE_PER_MWH)
        reactive = touches @ np.abs(prices.imag) / count
        terms = []
        for price, impedance in ((active, laws.hybrid.resistance), (reactive, laws.hybrid.reactance)):
            weighted = _diagonal(np.sqrt(price).ravel()) @ laws.unknown_currents
            terms.append(_as_real(weighted.T @ laws.each_column(impedance) @ weighted))
        return cp.quad_form(self._step, terms[0] + terms[1], assume_PSD=True)
