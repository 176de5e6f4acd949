"""Generators and the substation. Arrays of outputs are (members, 3, slots), as on the wire."""

import numpy as np

from feedermarket.agents.books import Books
from feedermarket.agents.fleet import Applied, ConvexAgents, Opening, Outputs, Prices
from feedermarket.agents.specs import GeneratorSpec, Horizon, SubstationSpec
from feedermarket.agents.suppliers.confidence import confidence_levels, lift_to_caps
from feedermarket.agents.suppliers.units import Units
from feedermarket.messages.arrays import Floats, Ints
from feedermarket.messages.records import ACTIVE, REACTIVE, RENEWABLE
from feedermarket.messages.units import KW_PER_MW


class SupplierFleet:
    def __init__(self, specs: dict[int, GeneratorSpec | SubstationSpec], horizon: Horizon) -> None:
        self._units = Units(specs, horizon)
        self.addresses = self._units.addresses
        self.slot = 0
        self._plan = np.clip(0.0, self._units.lowest, self._units.highest)
        self._plan[:, RENEWABLE] = self._units.highest[:, RENEWABLE]

    def begin(self, slot: int) -> None:
        self.slot = slot
        self.anchor = self._plan.copy()

    def opening(self) -> Opening:
        p_kw, q_kvar = self._plan[:, ACTIVE] + self._plan[:, RENEWABLE], self._plan[:, REACTIVE]
        return Opening(
            self._units.rated_kw,
            p_kw,
            q_kvar,
            price_hint=self._units.price_hint[:, self.slot :],
            supplier=True,
        )

    def respond(self, members: Ints, prices: Prices, wants_slope: bool) -> Outputs:
        units = self._units
        anchor, rated_kw = self.anchor[members], units.rated_kw[members]
        lowest, highest = units.lowest[members, :, self.slot :], units.highest[members, :, self.slot :]
        rise_per_kw = 2 * units.cost_per_mw2h[members] / KW_PER_MW
        marginal_cost = units.cost_per_mwh[members, self.slot :] + rise_per_kw[:, None] * anchor[:, ACTIVE]
        margin = np.empty_like(anchor)
        margin[:, ACTIVE] = prices.active - marginal_cost
        margin[:, REACTIVE] = prices.reactive
        margin[:, RENEWABLE] = prices.active - prices.penalty

        reach = rated_kw / prices.stiffness[:, None]
        slope = reach.copy()
        slope[:, ACTIVE] /= 1 + rise_per_kw * reach[:, ACTIVE]
        unbounded = anchor + slope[:, :, None] * margin
        if np.isfinite(caps := units.confidence_cap[members]).any():
            lifted = unbounded[:, RENEWABLE].copy()
            lift_to_caps(lifted, lowest[:, RENEWABLE].copy(), highest[:, RENEWABLE].copy(), caps)
            unbounded[:, RENEWABLE] = lifted
        output = np.clip(unbounded, lowest, highest)
        for row in np.flatnonzero(units.by_cvxpy[members]):
            from feedermarket.agents.suppliers.convex import answer_by_cvxpy

            output[row] = answer_by_cvxpy(
                units, members[row], self.slot, anchor[row], prices.rows(np.array([row]))
            )
        self._plan[members] = output

        moved_kw = np.abs(output - anchor).max(axis=2)
        distance = np.divide(moved_kw, reach, out=np.zeros_like(reach), where=reach > 0).max(axis=1)
        if wants_slope:
            return Outputs(output, distance, slope, unbounded, lowest, highest)
        return Outputs(output, distance)

    def settle(self, members: Ints) -> None:
        self.anchor[members] = self._plan[members]

    def recall(self, members: Ints) -> None:
        self._plan[members] = self.anchor[members]

    def _planned_cost(self) -> Floats:
        """In currency, by member and slot."""
        units = self._units
        p_mw = self._plan[:, ACTIVE] / KW_PER_MW
        variable = (units.cost_per_mwh[:, self.slot :] + units.cost_per_mw2h[:, None] * p_mw) * p_mw
        return units.hours * (units.fixed_cost_per_h[:, None] + variable)

    def close(self) -> Applied:
        units = self._units
        offer_kw = self._plan[:, RENEWABLE].copy()
        lowest_kw, highest_kw = (
            bound[:, RENEWABLE, self.slot :].copy() for bound in (units.lowest, units.highest)
        )
        actual_kw = units.actual_kw[:, self.slot].copy()
        delivered_kw = np.minimum(offer_kw[:, 0], actual_kw)
        books = Books.of(
            self.addresses,
            cost=self._planned_cost()[:, 0],
            renewable_offer_kw=offer_kw[:, 0],
            renewable_lowest_kw=lowest_kw[:, 0],
            renewable_highest_kw=highest_kw[:, 0],
            renewable_actual_kw=actual_kw,
            renewable_delivered_kw=delivered_kw,
            confidence=confidence_levels(offer_kw, lowest_kw, highest_kw),
        )
        applied = Applied(self._plan[:, ACTIVE, 0] + delivered_kw, self._plan[:, REACTIVE, 0], books)
        self.slot += 1
        self._plan = self._plan[:, :, 1:].copy()
        return applied

    def state(self) -> list[Floats]:
        return [plan.flatten() for plan in self._plan]

    def restore(self, slot: int, states: list[Floats]) -> None:
        self.slot = slot
        self._plan = np.array(states).reshape(self._units.lowest[:, :, slot:].shape)

    def planned_welfare(self) -> tuple[float, float]:
        cost = float(self._planned_cost().sum())
        return -cost, cost

    def convex(self) -> ConvexAgents:
        from feedermarket.agents.suppliers.convex import suppliers_problem

        return suppliers_problem(self._units, self.slot)
