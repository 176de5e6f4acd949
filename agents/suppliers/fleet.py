"""Generators and the substation. Arrays of outputs are (members, 3, slots), as on the wire."""

import numpy as np

from agents.books import Books
from agents.fleet import Applied, ConvexAgents, Opening, Outputs, Prices
from agents.specs import Conventional, GeneratorSpec, Horizon, Renewable, SubstationSpec
from agents.suppliers.confidence import confidence_levels, lift_to_caps
from messages.arrays import Floats, Ints
from messages.records import ACTIVE, REACTIVE, RENEWABLE
from messages.units import KW_PER_MW


class SupplierFleet:
    """An output that a member lacks has a rated power of zero, and bounds of zero."""

    def __init__(self, specs: dict[int, GeneratorSpec | SubstationSpec], horizon: Horizon) -> None:
        self.addresses = np.array(sorted(specs), np.int64)
        self.specs = [specs[address] for address in sorted(specs)]
        self.hours = horizon.slot_hours
        members, slots = len(specs), horizon.slots
        self.rated_kw = np.zeros((members, 3))
        self.lowest = np.zeros((members, 3, slots))
        self.highest = np.zeros((members, 3, slots))
        self.cost_per_mwh = np.zeros((members, slots))
        self.cost_per_mw2h = np.zeros(members)
        self.fixed_cost_per_h = np.zeros(members)
        self.confidence_cap = np.full(members, np.inf)
        self._actual_kw = np.zeros((members, slots))
        self._price_hint = np.zeros((members, slots))
        self._by_cvxpy = np.zeros(members, bool)
        for member, spec in enumerate(self.specs):
            if isinstance(spec, SubstationSpec):
                self._add_conventional(member, spec.supply)
                self.rated_kw[member, [ACTIVE, REACTIVE]] = spec.rated_kw
                self._price_hint[member] = spec.supply.cost_per_mwh
                continue
            self._by_cvxpy[member] = spec.solver == "cvxpy"
            if spec.conventional is not None:
                self._add_conventional(member, spec.conventional)
            if spec.renewable is not None:
                self._add_renewable(member, spec.renewable, spec.foresight)

        self.slot = 0
        self._plan = np.clip(0.0, self.lowest, self.highest)
        self._plan[:, RENEWABLE] = self.highest[:, RENEWABLE]

    def _add_conventional(self, member: int, unit: Conventional) -> None:
        limits = {ACTIVE: (unit.p_min_kw, unit.p_max_kw), REACTIVE: (unit.q_min_kvar, unit.q_max_kvar)}
        for output, (lowest, highest) in limits.items():
            self.lowest[member, output], self.highest[member, output] = lowest, highest
            self.rated_kw[member, output] = max(abs(lowest), abs(highest))
        self.cost_per_mwh[member] = unit.cost_per_mwh
        self.cost_per_mw2h[member] = unit.cost_per_mw2h
        self.fixed_cost_per_h[member] = unit.fixed_cost_per_h

    def _add_renewable(self, member: int, unit: Renewable, foresight: bool) -> None:
        self.rated_kw[member, RENEWABLE] = unit.capacity_kw
        self.lowest[member, RENEWABLE] = unit.actual_kw if foresight else unit.lowest_kw
        self.highest[member, RENEWABLE] = unit.actual_kw if foresight else unit.highest_kw
        self._actual_kw[member] = unit.actual_kw
        if unit.confidence_cap is not None:
            self.confidence_cap[member] = unit.confidence_cap

    def begin(self, slot: int) -> None:
        self.slot = slot
        self.anchor = self._plan.copy()

    def opening(self) -> Opening:
        p_kw, q_kvar = self._plan[:, ACTIVE] + self._plan[:, RENEWABLE], self._plan[:, REACTIVE]
        return Opening(
            self.rated_kw, p_kw, q_kvar, price_hint=self._price_hint[:, self.slot :], supplier=True
        )

    def respond(self, members: Ints, prices: Prices, wants_slope: bool) -> Outputs:
        anchor, rated_kw = self.anchor[members], self.rated_kw[members]
        lowest, highest = self.lowest[members, :, self.slot :], self.highest[members, :, self.slot :]
        rise_per_kw = 2 * self.cost_per_mw2h[members] / KW_PER_MW
        marginal_cost = self.cost_per_mwh[members, self.slot :] + rise_per_kw[:, None] * anchor[:, ACTIVE]
        margin = np.empty_like(anchor)
        margin[:, ACTIVE] = prices.active - marginal_cost
        margin[:, REACTIVE] = prices.reactive
        margin[:, RENEWABLE] = prices.active - prices.penalty

        reach = rated_kw / prices.stiffness[:, None]
        slope = reach.copy()
        slope[:, ACTIVE] /= 1 + rise_per_kw * reach[:, ACTIVE]
        unbounded = anchor + slope[:, :, None] * margin
        if np.isfinite(caps := self.confidence_cap[members]).any():
            lifted = unbounded[:, RENEWABLE].copy()
            lift_to_caps(lifted, lowest[:, RENEWABLE].copy(), highest[:, RENEWABLE].copy(), caps)
            unbounded[:, RENEWABLE] = lifted
        output = np.clip(unbounded, lowest, highest)
        for row in np.flatnonzero(self._by_cvxpy[members]):
            from agents.convex.suppliers import answer_by_cvxpy

            output[row] = answer_by_cvxpy(self, members[row], prices.rows(np.array([row])))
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
        p_mw = self._plan[:, ACTIVE] / KW_PER_MW
        variable = (self.cost_per_mwh[:, self.slot :] + self.cost_per_mw2h[:, None] * p_mw) * p_mw
        return self.hours * (self.fixed_cost_per_h[:, None] + variable)

    def close(self) -> Applied:
        offer_kw = self._plan[:, RENEWABLE].copy()
        lowest_kw, highest_kw = (
            bound[:, RENEWABLE, self.slot :].copy() for bound in (self.lowest, self.highest)
        )
        actual_kw = self._actual_kw[:, self.slot].copy()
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
        self._plan = np.array(states).reshape(self.lowest[:, :, slot:].shape)

    def planned_welfare(self) -> tuple[float, float]:
        cost = float(self._planned_cost().sum())
        return -cost, cost

    def convex(self) -> ConvexAgents:
        from agents.convex.suppliers import suppliers_problem

        return suppliers_problem(self)
