"""The AC power flow of an unbalanced or meshed feeder, by sequential quadratic programming.

No convex relaxation is exact there. But an optimum also solves the problem on the network linearised at that
optimum, so the network is linearised anew at each solution until the solution stands still.

Linear equations alone would send every output whose only cost is its losses, such as a reactive one, to a
bound. So each step also pays for its own losses to second order. That term vanishes with the step, and so
does not move the point at which the steps end.
"""

import cvxpy as cp
import numpy as np
from scipy import sparse

from feedermarket.central.grid import CentralNetwork, within
from feedermarket.central.kirchhoff import Kirchhoff, as_complex, as_parts, as_real, diagonal
from feedermarket.messages.arrays import Complexes, Floats

STILL_PU = 1e-4
"""The last step may move no voltage by more. It leaves about this share of error in a price, and its square
in the flow."""

LEAST_PRICE_PER_MWH = 1.0
"""Losses are valued at no less, so that a step stays finite where energy is free."""

_LOCAL = (
    "No convex relaxation is exact on an unbalanced or meshed feeder, so the central solution is a local "
    "optimum of the AC problem."
)
_NONE_NEAR = (
    "No dispatch meets every limit of the linearised network, so the central solve found no solution."
)


class LinearisedNetwork(CentralNetwork):
    """Its places are the wiring's pairs, and last the substation."""

    def __init__(self, laws: Kirchhoff, power: Complexes, wholesale_per_mwh: Floats) -> None:
        """`power` is pairs by slots: where to start, if it has a flow."""
        self._laws = laws
        self.p_drawn, self.q_drawn = (cp.Variable((len(power) + 1, laws.slots)) for _ in range(2))
        self._power = cp.hstack([cp.vec(each[:-1], order="C") for each in (self.p_drawn, self.q_drawn)])
        self._step = cp.Variable(2 * len(laws.unloaded))
        if (state := laws.flow(power.ravel())) is None:
            state, power = laws.unloaded, 0 * power
        self._linearise(state, power.ravel(), np.broadcast_to(wholesale_per_mwh + 0j, power.shape))

    def voltage_pu(self) -> Floats:
        laws = self._laws
        across = (laws.across @ (self._state + self._solved_step())).reshape(-1, laws.slots)
        return np.vstack([np.abs(across) / laws.wiring.nominal[:, None], np.ones(laws.slots)])

    def tighten(self) -> bool:
        step = self._solved_step()
        if np.abs(self._laws.across @ step).max() <= STILL_PU:
            return False
        self.tightened = True
        prices = as_complex(self._by_power.T @ np.asarray(self._flow_equations.dual_value))
        power = as_complex(np.asarray(self._power.value))
        self._linearise(self._state + step, power, prices.reshape(-1, self._laws.slots))
        return True

    def caveat(self, solved: bool) -> str:
        return _LOCAL if solved else _NONE_NEAR

    def _solved_step(self) -> Complexes:
        return as_complex(np.asarray(self._step.value))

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
        """It supplies what the sources deliver at their buses, so their own losses are not the feeder's."""
        laws = self._laws
        voltage, current = laws.terminal_voltages @ self._state, laws.currents_at(self._state)
        summed = laws.each_slot(sparse.csr_array(-1.0 * laws.wiring.is_source[None]))
        by_voltage = as_real(summed @ diagonal(current.conj()) @ laws.terminal_voltages)
        by_current = as_real(summed @ diagonal(voltage) @ laws.currents.conj(), of_conjugate=True)
        delivered = as_parts(summed @ (voltage * current.conj())) + (by_voltage + by_current) @ self._step
        return delivered == cp.hstack([self.p_drawn[-1], self.q_drawn[-1]])

    def _voltage_limits(self) -> list[cp.Constraint]:
        laws, gradients = self._laws, self._laws.voltage_gradients(self._state)
        voltage, limits = gradients @ as_parts(self._state), []
        for sign, limit in ((-1, laws.wiring.voltage_min), (1, laws.wiring.voltage_max)):
            room = sign * (laws.by_slot(limit) - voltage)
            if len(rows := np.flatnonzero(np.isfinite(room))):
                limits.append(sign * gradients[rows] @ self._step <= room[rows])
        return limits

    def _ratings(self) -> list[cp.Constraint]:
        laws, rating = self._laws, self._laws.by_slot(self._laws.wiring.rating)
        if not len(rated := np.flatnonzero(np.isfinite(rating))):
            return []
        # A rated current is that outside the tap. Under a rated power it may reach the rating over |v|.
        of_power, terminals = laws.by_slot(laws.wiring.rates_power)[rated], laws.terminal_voltages[rated]
        per_rating = np.where(of_power, 1, np.abs(laws.wiring.ratio.ravel()[rated])) / rating[rated]
        voltage = np.where(of_power, terminals @ self._state, 1)
        rise = as_real(diagonal(of_power / voltage) @ terminals)[: len(rated)] @ self._step
        most = cp.multiply(1 / np.abs(voltage), 1 - rise)
        loading = as_parts(per_rating * laws.currents_at(self._state)[rated])
        loading = loading + as_real(diagonal(per_rating) @ laws.currents[rated]) @ self._step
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
            weighted = diagonal(np.sqrt(price).ravel()) @ laws.unknown_currents
            terms.append(as_real(weighted.T @ laws.each_slot(impedance) @ weighted))
        return cp.quad_form(self._step, terms[0] + terms[1], assume_PSD=True)
