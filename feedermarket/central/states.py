"""The states in which the limits must hold: each slot's expected power and, in a secure market, the applied
slot with renewable units at their offers and at the bottom of their bands."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from feedermarket.agents.fleet import ConvexAgents
from feedermarket.agents.specs import GeneratorSpec
from feedermarket.messages.arrays import Floats
from feedermarket.scenario.case import Case

LOSSES_PER_MWH = 0.05
"""Nobody pays for the losses of those two states, so their cones would come loose without this. It adds this
much, times a loss factor of a few percent, to a price."""


class CentralStates:
    def __init__(self, case: Case, slot: int) -> None:
        self.window = case.horizon.window(slot)
        slots = len(self.window)
        uncertain = any(isinstance(spec, GeneratorSpec) and spec.renewable for spec in case.agents)
        self._case, self.slots, self._secure = case, slots, uncertain and case.rules.renewables == "secure"
        self.slot_of = np.array([*range(slots), *[0, 0] * self._secure])
        """Each state's slot. The high state and the low state are the last."""
        self.expected_share = np.ones(slots)
        """By slot, the share that is expected of the power offered above the bottom of a band."""
        self.expected_share[0] = 0.5 if self._secure else 1.0

    def injections(
        self, placed: list[tuple[sparse.csr_array, ConvexAgents]]
    ) -> tuple[Any, Any, list[cp.Constraint]]:
        """kW and kvar, places by states; and the limits within which the substation covers the last two."""
        p_kw, q_kvar = (
            cp.sum([at @ getattr(fleet, name) for at, fleet in placed]) for name in ("p_kw", "q_kvar")
        )
        if not self._secure:
            return p_kw, q_kvar, []
        at, fleet = next((at, fleet) for at, fleet in placed if fleet.addresses[0] == 0)
        supply, nominal_kw = self._case.substation.supply, self._case.rules.nominal_kw
        cover_kw, cover_kvar = (nominal_kw * cp.Variable((1, 2)) for _ in range(2))
        at_risk_kw = cp.sum([at @ fleet.renewable_at_risk_kw for at, fleet in placed])
        outer_kw = cp.hstack([p_kw[:, :1], p_kw[:, :1] - at_risk_kw[:, :1]]) + at[:, :1] @ cover_kw
        outer_kvar = cp.hstack([q_kvar[:, :1]] * 2) + at[:, :1] @ cover_kvar
        covered_kw, covered_kvar = fleet.p_kw[0, 0] + cover_kw[0], fleet.q_kvar[0, 0] + cover_kvar[0]
        bounds = (
            (-covered_kw[0], -supply.p_min_kw),
            (covered_kw[1], supply.p_max_kw),
            (covered_kvar, supply.q_max_kvar),
            (-covered_kvar, -supply.q_min_kvar),
        )
        limits = [
            (power - most) / nominal_kw <= 0
            for power, series in bounds
            if (most := np.broadcast_to(series, supply.cost_per_mwh.shape)[self.window.slots.start]) < np.inf
        ]
        expected_kw = p_kw - at_risk_kw @ np.diag(1 - self.expected_share)
        return cp.hstack([expected_kw, outer_kw]), cp.hstack([q_kvar, outer_kvar]), limits

    def cost_of_losses(self, drawn: cp.Expression) -> cp.Expression | float:
        return LOSSES_PER_MWH * cp.sum(drawn[:, -2:]) if self._secure else 0.0

    def by_slot(self, by_state: Any) -> Floats:
        """Firm power serves all states of its slot, and earns the price of each. Multipliers are for a whole
        step, and prices for one slot of it."""
        return np.asarray(by_state) @ np.eye(self.slots)[self.slot_of] / self.window.lengths
