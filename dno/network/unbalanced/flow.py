"""Power flows of a circuit, by Newton's method on the current balance at every node.

With A the incidence of the pairs and s the power that is injected at them, the balance is

    Y V = I_source + Aᵀ conj(s / (A V)).

That one equation covers wye, delta, split-phase and four-wire connections. All columns are solved in one
batch.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array, csr_array

from feedermarket.dno.clearing import Positions
from feedermarket.dno.network import block_lu
from feedermarket.dno.network.circuit import EARTH, Connection
from feedermarket.dno.network.feeder import BASE_KVA
from feedermarket.dno.network.model import solve_or_retreat
from feedermarket.dno.network.unbalanced.admittance import BASE_VA, Admittance, Currents
from feedermarket.messages.arrays import Bools, Complexes, Floats, Ints

NEWTON_STEPS = 15
"""The most steps of Newton's method. A flow that has a solution needs about five from no load."""

STEP_TOLERANCE = 1e-6
"""The size of step, in p.u., at which Newton's method stops. That step is taken, so the error is about its
square. A much tighter test would fail on the rounding in a switch's huge admittance."""

COLLAPSED = 0.3
"""The share of its no-load voltage below which a pair has left the solutions that a feeder runs on."""

_BY_COLUMN = ("injection_kva", "solved", "voltage", "factors")
"""The fields of a `CircuitFlow` that are arrays, with the columns as their last axis."""


@dataclass(frozen=True)
class CircuitFlow:
    """A solved power flow of a circuit."""

    grid: "CircuitGrid"
    positions: Positions
    injection_kva: Floats
    """The kW and kvar at which the flow was solved, with shape (pairs, 2, columns)."""
    solved: Bools
    voltage: Complexes
    """The complex voltages in p.u., with shape (nodes, columns)."""
    factors: Floats
    """The LU factors of the Jacobian."""

    @cached_property
    def across(self) -> Complexes:
        """The complex voltage across each pair in p.u., with shape (pairs, columns)."""
        return self.grid.across(self.voltage)

    @cached_property
    def over_across(self) -> Complexes:
        """The reciprocal of `across`. Every derivative needs it, and complex division is slow."""
        return 1 / self.across

    @cached_property
    def scales(self) -> Floats:
        return self.grid.controlled.scales(self.positions)

    @cached_property
    def drawn(self) -> Complexes:
        """The current from each node into all elements but the sources, in p.u., as (nodes, columns)."""
        return self.grid.times(self.scales, self.voltage)

    @property
    def losses_kva(self) -> Complexes:
        """The complex losses in all elements but the sources, for each column."""
        return BASE_KVA * (self.voltage * self.drawn.conj()).sum(axis=0)

    def of_columns(self, columns: Bools) -> "CircuitFlow":
        if columns.all():
            return self
        parts = {key: getattr(self, key).compress(columns, axis=-1) for key in _BY_COLUMN}
        return CircuitFlow(self.grid, _of_columns(self.positions, columns), **parts)

    def amperes(self, conductors: Ints) -> Complexes:
        """The complex currents in conductors that are not a source's, with shape (conductors, columns)."""
        admittance = self.grid.admittance
        currents = Currents(admittance, admittance.whole_elements(conductors))
        per_unit = currents.of(currents.scales(self.positions), self.voltage)
        base = BASE_VA / admittance.base_volts[admittance.node[conductors], None]
        return per_unit[np.searchsorted(currents.conductors, conductors)] * base

    def voltage_change(self, power_change: Complexes) -> Complexes:
        """The first-order change of the node voltages for a change of p + jq at the pairs, all per unit."""
        current = self.grid.to_nodes @ (power_change * self.over_across).conj()
        return self.grid.solve(self.factors, current, False)

    def by_injection(self, by_voltage: Complexes) -> Complexes:
        """The adjoint of `voltage_change`, which turns a gradient by node voltages into one by p + jq."""
        return ((self.grid.pairs @ self.grid.solve(self.factors, by_voltage, True)) * self.over_across).conj()


def _of_columns(positions: Positions, columns: Bools) -> Positions:
    return Positions(positions.taps[:, columns], positions.capacitors_on[:, columns])


def as_power(injection_kva: Floats) -> Complexes:
    """An injection as p + jq in p.u., with shape (pairs, columns)."""
    return as_complex(injection_kva / BASE_KVA)


def as_complex(parts: Floats) -> Complexes:
    values = np.empty(parts[:, 0].shape, complex)
    values.real, values.imag = parts[:, 0], parts[:, 1]
    return values


def as_parts(values: Complexes) -> Floats:
    return np.stack([values.real, values.imag], axis=1)


class CircuitGrid:
    """A circuit prepared for power flows with injections at `pairs`. One from earth to earth is idle."""

    def __init__(self, admittance: Admittance, pairs: Connection) -> None:
        self.admittance, earth = admittance, admittance.earth
        ends = np.array(pairs, np.int64).reshape(-1, 2)
        self._idle = (ends == EARTH).all(axis=1)[:, None]
        ends, count = ends % (earth + 1), len(ends)
        self.ends = ends
        """The two nodes of each pair, with shape (pairs, 2)."""
        signs = np.array([1.0, -1.0]) * (ends < earth)
        self.pairs = csr_array(
            (signs.ravel(), (np.repeat(np.arange(count), 2), ends.ravel())), (count, earth + 1)
        )
        self.to_nodes = csr_array(self.pairs.T)
        self.no_load = self.across(admittance.no_load_pu[:, None])
        self.controlled = Currents(admittance, admittance.controlled)
        self._fixed_adjoint = csr_array(admittance.fixed.conj().T)

        # The Jacobian has a block for each entry of Y, and for each two ends of a pair.
        fixed, moving = coo_array(admittance.fixed + admittance.sources), self.controlled.primitive
        node = admittance.node[admittance.controlled]
        entries = [
            (fixed.row, fixed.col),
            (node[moving.row], node[moving.col]),
            (ends[:, [0, 0, 1, 1]].ravel(), ends[:, [0, 1, 0, 1]].ravel()),
        ]
        row, column = (np.concatenate(each).astype(np.int64) for each in zip(*entries, strict=True))
        links = row != column
        self._pattern = block_lu.analyse(earth + 1, row[links], column[links], earth)
        block = np.where(row < earth, row, -1)
        block[links] = self._pattern.forward
        of_fixed, of_moving, of_pairs = np.split(block, np.cumsum([fixed.nnz, moving.nnz]))
        self._fixed_blocks = np.zeros((self._pattern.blocks, 4))
        self._fixed_blocks[of_fixed] = np.column_stack(_multiplying(fixed.data))
        self._moving = _Summing(of_moving, np.arange(moving.nnz), np.ones(moving.nnz))
        self._loading = _Summing(of_pairs, np.repeat(np.arange(count), 4), np.tile([1.0, -1, -1, 1], count))

    def across(self, voltage: Complexes) -> Complexes:
        return self.pairs @ voltage + self._idle

    def times(self, scales: Floats, voltage: Complexes, adjoint: bool = False) -> Complexes:
        """The product Y V, or Yᴴ V, without the sources."""
        product = (self._fixed_adjoint if adjoint else self.admittance.fixed) @ voltage
        return product + self.controlled.at_nodes(scales, voltage, adjoint) if len(scales) else product

    def solve(self, factors: Floats, right: Complexes, transposed: bool) -> Complexes:
        parts = as_parts(right)
        block_lu.solve(self._pattern, factors, parts, transposed)
        return as_complex(parts)

    def flow(
        self, injection_kva: Floats, positions: Positions, near: CircuitFlow | None = None
    ) -> CircuitFlow:
        """Solve the power flow, starting from `near`, a flow of the same columns, or else from no load."""
        if near is None:
            start = np.repeat(self.admittance.no_load_pu[:, None], injection_kva.shape[2], axis=1)
        else:
            start = near.voltage + near.voltage_change(as_power(injection_kva - near.injection_kva))
        return self._flow_from(start, injection_kva, positions)

    def moved(
        self, flow: CircuitFlow, injection_kva: Floats, positions: Positions, columns: Bools
    ) -> CircuitFlow:
        """Solve the chosen columns again. The others must keep their injections and positions."""
        if columns.all():
            return self._flow_from(flow.voltage.copy(), injection_kva, positions)
        start, injection = (each.compress(columns, axis=-1) for each in (flow.voltage, injection_kva))
        part = self._flow_from(start, injection, _of_columns(positions, columns))
        whole = {key: getattr(flow, key).copy() for key in _BY_COLUMN}
        for key, values in whole.items():
            values[..., columns] = getattr(part, key)
        return CircuitFlow(self, positions, **whole)

    def _flow_from(self, voltage: Complexes, injection_kva: Floats, positions: Positions) -> CircuitFlow:
        scales = self.controlled.scales(positions)
        factors = np.empty((self._pattern.blocks, 4, injection_kva.shape[2]))

        def attempt(injection: Floats, afresh: Bools) -> Bools:
            voltage[:, afresh] = self.admittance.no_load_pu[:, None]
            return self._newton(as_power(injection), scales, voltage, factors)

        injection, solved = solve_or_retreat(attempt, injection_kva)
        return CircuitFlow(self, positions, injection, solved, voltage, factors)

    def _newton(self, power: Complexes, scales: Floats, voltage: Complexes, factors: Floats) -> Bools:
        """Move `voltage` to each column's flow, leave `factors` there, and say which were solved."""
        admittance, moving = self.admittance, self.controlled.primitive
        tapped = self._moving.sums(moving.data[:, None] * scales[moving.row] * scales[moving.col])
        failed, across = np.zeros(power.shape[1], bool), self.across(voltage)
        for _ in range(NEWTON_STEPS):
            with np.errstate(all="ignore"):
                current = (power / across).conj()
                loading = self._loading.sums(current / across.conj())
                factors[:] = self._fixed_blocks[:, :, None]
                factors[self._moving.blocks] += np.stack(_multiplying(tapped), axis=1)
                factors[self._loading.blocks] += np.stack(_multiplying_conjugate(loading), axis=1)
                block_lu.factor(self._pattern, factors)
                supplied = admittance.source_current[:, None] - admittance.sources @ voltage
                step = self.solve(
                    factors, supplied + self.to_nodes @ current - self.times(scales, voltage), False
                )
                # The step is measured across pairs, since almost nothing holds a delta's common voltage.
                moved = self.across(voltage + step)
                size = np.abs(moved - across).max(axis=0, initial=0)
                failed |= ~np.isfinite(size) | (np.abs(moved) < COLLAPSED * np.abs(self.no_load)).any(axis=0)
            voltage[:, ~failed] += step[:, ~failed]
            across[:, ~failed] = moved[:, ~failed]
            if np.all((solved := (size < STEP_TOLERANCE) & ~failed) | failed):
                break
        return solved


class _Summing:
    """A map that adds signed terms into blocks of the Jacobian. A term whose block is -1 falls on earth."""

    def __init__(self, block: Ints, term: Ints, sign: Floats) -> None:
        kept = block >= 0
        self.blocks, place = np.unique(block[kept], return_inverse=True)
        self._matrix = csr_array(
            (sign[kept], (place, term[kept])), (len(self.blocks), term.max(initial=-1) + 1)
        )

    def sums(self, terms: Complexes) -> Complexes:
        return self._matrix @ terms


def _multiplying(value: Complexes) -> tuple[Floats, ...]:
    """The real 2 x 2 block of z → value z."""
    return value.real, -value.imag, value.imag, value.real


def _multiplying_conjugate(value: Complexes) -> tuple[Floats, ...]:
    """The real 2 x 2 block of z → value conj(z)."""
    return value.real, value.imag, value.imag, -value.real
