"""The `gradient_as_written` update: Algorithm 1 of Bahrami and Amini, a projected primal-dual method.

The operator keeps the state x = (θ, |v|) and the multipliers (λ, γ) at every bus, or at every node of an
unbalanced feeder. On the linear power flow Λ x = injection, each round does this:

1. Move x against the gradient of the Lagrangian, and project it on the limits.
2. Move λ and γ by each bus's mismatch.
3. Shrink the step as 1 / √round, and stop once the voltages stand still.

It clears no slot, and is kept for comparison. gradient.py has the repairs.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, kron, vstack
from scipy.sparse.linalg import spsolve

from feedermarket.dno.clearing import Positions
from feedermarket.dno.network.balanced.equations import ANGLE, MAGNITUDE, Coefficients, Evaluation, evaluate
from feedermarket.dno.network.balanced.network import BalancedNetwork
from feedermarket.dno.network.constraints import Margins, Rows
from feedermarket.dno.network.feeder import BASE_KVA
from feedermarket.dno.network.model import Limits, Network
from feedermarket.dno.network.unbalanced.admittance import LIVE_PU
from feedermarket.dno.network.unbalanced.branches import BranchFlows
from feedermarket.dno.network.unbalanced.flow import as_complex, as_parts, as_power
from feedermarket.dno.network.unbalanced.network import UnbalancedNetwork
from feedermarket.dno.pricing.update import (
    KktCheck,
    MarketData,
    PriceSignal,
    Round,
    Start,
    check_kkt,
    price_level,
)
from feedermarket.dno.pricing.working_set import WorkingSet
from feedermarket.kernels import kernel
from feedermarket.messages.arrays import Complexes, Floats, Ints

SWEEPS, TOLERANCE = 200, 1e-9
"""The projection ends after this many sweeps, or once none moves a limit by this share of its radius."""


@dataclass(frozen=True)
class AsWrittenTuning:
    """The constants of `gradient_as_written`. No step size is known at which it converges."""

    price_step: float = 3.0
    """The first step of a price, in price levels for each nominal load of mismatch at its bus."""
    state_step: float = 0.01
    """The first step of θ and |v|, as a share of the largest that is stable beside that price step."""
    no_weight: float = 1e-7
    """A proximal weight, in price levels, that only breaks ties. So agents solve the paper's own problems."""
    tie_break: float = 1e-9
    """The weight that fixes a multiplier which no price depends on, such as the common one of a delta."""


TUNING = AsWrittenTuning()


@dataclass(frozen=True)
class Polygons:
    """One column's limits. Each keeps `matrix @ state + offset` inside a regular polygon about zero.

    A rating is a polygon in the complex plane. A voltage band is one of two sides, about its middle.
    """

    matrix: csr_array
    """The limited quantities' coefficients, limits by the entries of the flattened state."""
    offset: Complexes
    radius: Floats
    """The distance from each polygon's centre to its sides."""
    sides: Ints

    @staticmethod
    def ratings(matrix: csr_array, offset: Complexes, rating: Floats, sides: int) -> "Polygons":
        return Polygons(matrix, offset, rating, np.full(len(rating), sides))

    @staticmethod
    def bands(matrix: csr_array, offset: Floats, lowest: Floats, highest: Floats) -> "Polygons":
        middle = (lowest + highest) / 2
        return Polygons(
            matrix, np.asarray(offset - middle, complex), highest - middle, np.full(len(middle), 2)
        )

    def __add__(self, other: "Polygons") -> "Polygons":
        return Polygons(
            csr_array(vstack([self.matrix, other.matrix])),
            np.append(self.offset, other.offset),
            np.append(self.radius, other.radius),
            np.append(self.sides, other.sides),
        )


def project(state: Floats, sizes: Floats, by_column: list[Polygons]) -> Floats:
    """Find the nearest state within the limits, by Dykstra's method, in the metric of the step sizes.

    The same step sizes hold in every column. An entry whose step size is zero stays where it is.
    """
    state, sizes = state.copy(), np.broadcast_to(sizes, (*state.shape[:2], 1)).flatten()
    for column, limits in enumerate(by_column):
        moved, matrix = state[:, :, column].flatten(), limits.matrix
        rows = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data.astype(complex)
        _dykstra(moved, sizes, *rows, limits.offset, limits.radius, limits.sides)
        state[:, :, column] = moved.reshape(-1, 2)
    return state


@kernel
def _dykstra(
    state: Floats,
    sizes: Floats,
    starts: Ints,
    columns: Ints,
    values: Complexes,
    offset: Complexes,
    radius: Floats,
    sides: Ints,
) -> None:
    pushed = np.zeros(sides.sum())
    for _ in range(SWEEPS):
        largest, face = 0.0, 0
        for row in range(len(sides)):
            turn, facing = np.exp(-2j * np.pi / sides[row]), 1.0 + 0j
            for _side in range(sides[row]):
                excess, norm = (facing * offset[row]).real - radius[row], 0.0
                for entry in range(starts[row], starts[row + 1]):
                    slope = (facing * values[entry]).real
                    excess += slope * state[columns[entry]]
                    norm += slope**2 * sizes[columns[entry]]
                if norm > 0 and (excess > 0 or pushed[face] > 0):
                    push = max(excess / norm, -pushed[face])
                    pushed[face] += push
                    for entry in range(starts[row], starts[row + 1]):
                        state[columns[entry]] -= push * sizes[columns[entry]] * (facing * values[entry]).real
                    largest = max(largest, abs(push * norm) / radius[row])
                face, facing = face + 1, facing * turn
        if largest < TOLERANCE:
            break


class BalancedEquations:
    """The linear equations of a balanced feeder. Each bus has a balance, whose multiplier is its price."""

    def __init__(self, network: BalancedNetwork, positions: Positions, polygon_sides: int) -> None:
        self._grid = grid = network.grid
        size = grid.feeder.size
        self._unloaded = grid.flow(np.zeros((size, 2, positions.taps.shape[1])), positions, ac=False)
        # Equal voltages on both sides of a regulator would mean a huge flow, so flat means unloaded.
        self.flat_state = self._unloaded.state
        ends, admittance = np.concatenate([grid.start, grid.end]), np.tile(np.abs(grid.admittance), 2)
        total = np.bincount(ends, admittance, size)
        both = np.tile(total[grid.start] + total[grid.end], 2)
        self.step_bound = 2 * np.bincount(ends, admittance * both, size)[:, None, None].astype(float)
        self.step_bound[grid.feeder.slack] = np.inf
        self.limits = [self._polygons(column, polygon_sides) for column in range(positions.taps.shape[1])]

    def mismatch(self, state: Floats, injection_kva: Floats) -> Floats:
        at = Evaluation(*map(np.empty_like, self._unloaded.at))
        evaluate(self._unloaded.coefficients, self._grid.pattern, state, False, at)
        return injection_kva / BASE_KVA - at.outflow

    def transposed(self, multipliers: Floats) -> Floats:
        return _transposed_product(self._unloaded.coefficients, multipliers)

    def prices(self, multipliers: Floats) -> Floats:
        return multipliers

    def multipliers(self, prices: Floats) -> Floats:
        return prices

    def _polygons(self, column: int, sides: int) -> Polygons:
        grid, coefficients, buses = self._grid, self._unloaded.coefficients, self._grid.feeder.buses
        entries = eye_array(2 * grid.feeder.size, format="csr")
        angle, magnitude = entries[ANGLE::2], entries[MAGNITUDE::2]
        rating = grid.feeder.branches.rating_kva / BASE_KVA
        rated = np.isfinite(rating)
        start, end, admittance = grid.start[rated], grid.end[rated], grid.admittance[rated].conj()
        drop = diags_array(1 / coefficients.ratio[rated, column]) @ magnitude[start] - magnitude[end]
        flows = diags_array(admittance) @ (drop - 1j * (angle[start] - angle[end]))
        lines = Polygons.ratings(flows, 1j * admittance * coefficients.shift[rated], rating[rated], sides)
        limited = np.arange(grid.feeder.size) != grid.feeder.slack
        band = buses.voltage_min_pu[limited], buses.voltage_max_pu[limited]
        return lines + Polygons.bands(magnitude[limited], np.zeros(limited.sum()), *band)


@kernel
def _transposed_product(coefficients: Coefficients, prices: Floats) -> Floats:
    """Return Λᵀ (λ, γ), buses by (θ, |v|) by columns."""
    product = np.zeros(prices.shape)
    for bus in range(len(prices)):
        product[bus, MAGNITUDE] = (
            coefficients.shunt_draw[bus] * prices[bus, 0] - coefficients.shunt_supply[bus] * prices[bus, 1]
        )
    for k in range(len(coefficients.start)):
        i, j, g, b = (
            coefficients.start[k],
            coefficients.end[k],
            coefficients.conductance[k],
            coefficients.susceptance[k],
        )
        for h in range(prices.shape[2]):
            active, reactive = prices[i, 0, h] - prices[j, 0, h], prices[i, 1, h] - prices[j, 1, h]
            by_lead, by_drop = -b * active - g * reactive, g * active - b * reactive
            product[i, ANGLE, h] += by_lead
            product[j, ANGLE, h] -= by_lead
            product[i, MAGNITUDE, h] += by_drop / coefficients.ratio[k, h]
            product[j, MAGNITUDE, h] -= by_drop
    return product


class UnbalancedEquations:
    """The linear equations of a circuit, linearised at no load.

    The paper balances power at each bus. Here each node has a balance, of its current turned to its no-load
    angle, so that a neutral has one too. The sources' nodes keep their voltages, as a slack bus does, and
    share the substation's balance, which takes earth's row. A state is the change of each node's voltage,
    along and across its no-load value: that of |v| and of θ.
    """

    def __init__(self, network: UnbalancedNetwork, positions: Positions, sides: int) -> None:
        grid, points, branches, limits = network.grid, network.points, network.branches, network.limits
        admittance, columns = grid.admittance, positions.taps.shape[1]
        self._grid, self._points = grid, points
        self._unloaded = flow = grid.flow(np.zeros((len(points.pairs), 2, columns)), positions)
        self._direction = np.exp(1j * np.angle(flow.voltage) * (np.abs(flow.voltage) > LIVE_PU))
        self._held = abs(admittance.sources).sum(axis=1) > 0
        self._held[admittance.earth] = True
        self.flat_state = np.zeros((len(self._held), 2, columns))
        sizes = admittance.incidence.T @ abs(admittance.primitive) @ admittance.incidence
        sizes = diags_array(~self._held * 1.0) @ sizes
        self.step_bound = np.where(self._held, np.inf, 2 * sizes.T @ sizes.sum(axis=1))[:, None, None]
        self.limits = [self._polygons(column, branches, limits, sides) for column in range(columns)]

    def mismatch(self, state: Floats, injection_kva: Floats) -> Floats:
        grid, flow, power = self._grid, self._unloaded, as_power(injection_kva)
        change = self._direction * as_complex(state)
        surplus = (grid.to_nodes @ (power / flow.across).conj() - grid.times(flow.scales, change)).conj()
        mismatch = self._direction * surplus * ~self._held[:, None]
        mismatch[-1] = power[self._points.substation] - flow.losses_kva / BASE_KVA
        mismatch[-1] += (flow.voltage * surplus)[self._held].sum(axis=0)
        return as_parts(mismatch)

    def transposed(self, multipliers: Floats) -> Floats:
        by_voltage = self._grid.times(self._unloaded.scales, self._by_current(multipliers), adjoint=True)
        return as_parts(by_voltage / self._direction)

    def prices(self, multipliers: Floats) -> Floats:
        prices = as_parts(((self._grid.pairs @ self._by_current(multipliers)) / self._unloaded.across).conj())
        prices[self._points.substation] = multipliers[-1]
        return prices

    def multipliers(self, prices: Floats) -> Floats:
        """Fit multipliers by least squares, starting from those that give the substation's price
        everywhere."""
        flow, free = self._unloaded, ~self._held
        price = (prices[:, 0] - 1j * prices[:, 1])[self._points.substation]
        pairs, by_current = self._grid.pairs[:, free], price * flow.voltage
        missing = (prices[:, 0] - 1j * prices[:, 1] - price) * flow.across
        normal = (pairs.T @ pairs + TUNING.tie_break * eye_array(pairs.shape[1], dtype=complex)).tocsc()
        by_current[free] += spsolve(normal, pairs.T @ missing).reshape(-1, len(price))
        multipliers = as_parts((by_current / self._direction).conj() * free[:, None])
        multipliers[-1] = prices[self._points.substation]
        return multipliers

    def _by_current(self, multipliers: Floats) -> Complexes:
        """Return the multiplier of each node's balance of current."""
        conjugate = multipliers[:, 0] - 1j * multipliers[:, 1]
        return np.where(
            self._held[:, None], conjugate[-1] * self._unloaded.voltage, conjugate * self._direction
        )

    def _polygons(self, column: int, branches: BranchFlows, limits: Limits, sides: int) -> Polygons:
        flow, admittance = self._unloaded, self._grid.admittance
        to_voltage = kron(diags_array(self._direction[:, column]), np.array([[1, 1j]]), format="csr")
        one_column = Positions(flow.positions.taps[:, [column]], flow.positions.capacitors_on[:, [column]])
        scales = diags_array(admittance.scales(one_column, np.arange(len(admittance.node)))[:, 0])
        currents = csr_array(scales @ admittance.primitive @ scales @ admittance.incidence)[branches.rated]
        rating = limits.rating_kva / BASE_KVA
        lines = Polygons.ratings(currents @ to_voltage, currents @ flow.voltage[:, column], rating, sides)

        limited = np.isfinite(limits.voltage_min_pu)
        across, nominal = flow.across[limited, column], self._points.nominal_pu[limited]
        along = diags_array(np.abs(across) / across / nominal) @ self._grid.pairs[limited] @ to_voltage
        band = limits.voltage_min_pu[limited], limits.voltage_max_pu[limited]
        return lines + Polygons.bands(csr_array(along.real), np.abs(across) / nominal, *band)


class LinearEquations(Protocol):
    """The paper's form of the power flow, Λ x = injection, for Algorithm 1. A state x holds θ and |v|."""

    flat_state: Floats
    step_bound: Floats
    """A bound on each entry's row of Λᵀ Λ. It is infinite for an entry of x that is fixed."""
    limits: list[Polygons]
    """The limits in each column."""

    def mismatch(self, state: Floats, injection_kva: Floats) -> Floats:
        """Return the injection less Λ x for each balance, per unit."""

    def transposed(self, multipliers: Floats) -> Floats:
        """Return Λᵀ times the balances' multipliers."""

    def prices(self, multipliers: Floats) -> Floats:
        """Return the prices that these multipliers give, points by (λ, γ) by columns."""

    def multipliers(self, prices: Floats) -> Floats:
        """Return the multipliers that give these prices."""


def linear_equations(network: Network, positions: Positions, polygon_sides: int) -> LinearEquations:
    if isinstance(network, BalancedNetwork):
        return BalancedEquations(network, positions, polygon_sides)
    assert isinstance(network, UnbalancedNetwork)
    return UnbalancedEquations(network, positions, polygon_sides)


class GradientAsWritten:
    def __init__(self, market: MarketData, start: Start) -> None:
        self._market = market
        self._positions = start.positions.at(market.port_map.states.widened(start.positions.stacked()))
        self._level = price_level(market.port_map.wholesale_per_mwh[None], market.rules)
        self._equations = linear_equations(market.network, self._positions, market.rules.polygon_sides)
        self.memory = self._equations.flat_state if start.memory is None else start.memory
        """The state (θ, |v|), which carries over to the next slot."""
        from_zero = start.memory is None and market.rules.start_seed is None
        self._prices = np.zeros(start.prices.shape) if from_zero else np.ascontiguousarray(start.prices)
        self._multipliers = self._equations.multipliers(self._prices)
        self._round, self._moved = 1, np.inf
        self.signal = self._signal()

    def check_kkt(self, latest: Round) -> KktCheck:
        rows = Rows.balances(len(latest.offers.price))
        working = WorkingSet.of(rows, self._prices[self._market.network.substation, rows.kind, rows.column])
        kkt = check_kkt(self._market, working, replace(latest, voltage_change_pu=min(self._moved, 1.0)))
        stop = self._moved <= self._market.rules.voltage_tolerance_pu
        return replace(
            kkt, prices=self._prices, nodal=self._market.port_map.states.summed(self._prices), stop=stop
        )

    def advance(self, latest: Round, kkt: KktCheck) -> None:
        rules, positions = self._market.rules, latest.margins.linearisation.flow.positions
        if positions is not self._positions:
            self._positions = positions
            self._equations = linear_equations(self._market.network, positions, rules.polygon_sides)
        equations, state = self._equations, self.memory
        decay = rules.gradient_step / np.sqrt(self._round)  # Diminishing, and not summable.
        price_step = TUNING.price_step * self._level * BASE_KVA / rules.nominal_kw
        # One step for all voltages would be set by the stiffest branch, and no other voltage would move.
        state_step = TUNING.state_step / (price_step * equations.step_bound)

        descended = state - decay * state_step * equations.transposed(self._multipliers)
        moved = project(descended, state_step, equations.limits)
        mismatch = equations.mismatch(state, self._covered(latest.margins, price_step))
        cap = rules.price_cap_per_mwh
        self._multipliers = np.clip(self._multipliers - decay * price_step * mismatch, -cap, cap)
        self._prices = np.clip(equations.prices(self._multipliers), -cap, cap)
        # From equal prices the first step cannot move a voltage, so it does not count as standing still.
        self._moved = float(np.abs(moved - state).max()) if self._round > 1 else np.inf
        self.memory, self._round = moved, self._round + 1
        self.signal = self._signal()

    def _covered(self, margins: Margins, price_step: float) -> Floats:
        """Return the injection, in which the substation covers each outer state as far as its limits
        allow."""
        injection, substation = margins.injection_kva.copy(), self._market.network.substation
        if (most := margins.linearisation.limits.substation_kva) is not None:
            for state in margins.linearisation.states.outer:
                wanted = BASE_KVA / price_step * self._prices[substation, :, state]
                wanted -= margins.at.balance_kva[:, state]
                injection[substation, :, state] += np.clip(wanted, -most[:1:-1], most[:2])
        return injection

    def _signal(self) -> PriceSignal:
        port_map = self._market.port_map
        proximal_weight = np.full(port_map.size, TUNING.no_weight)
        proximal_weight[0] = 1.0  # The substation may have no limits, and then its own problem has no answer.
        return PriceSignal(
            port_map.port_prices(self._prices), proximal_weight * self._level, move_anchor=True
        )
