"""Aggregators together with the heat pumps and air conditioners of their households."""

from dataclasses import replace

import numpy as np

from feedermarket.agents.aggregators.fleet import AggregatorFleet
from feedermarket.agents.devices.thermal import ThermalFleet
from feedermarket.agents.fleet import Applied, ConvexAgents, Opening, Prices, Response
from feedermarket.messages.arrays import Floats, Ints


class HeatedFleet:
    """Adds a thermal fleet's active power to its aggregators, at their power factor."""

    def __init__(self, aggregators: AggregatorFleet, thermal: ThermalFleet) -> None:
        self.addresses = aggregators.addresses
        self.aggregators = aggregators
        self.thermal = thermal
        self.device_count = aggregators.device_count + thermal.device_count
        self._heated = np.searchsorted(self.addresses, thermal.addresses)
        """The aggregator of each member of the thermal fleet."""

    def _among(self, members: Ints) -> tuple[Ints, Ints]:
        """The rows of `members` that have thermal devices, and their members in the thermal fleet."""
        _, rows, thermal_members = np.intersect1d(
            members, self._heated, assume_unique=True, return_indices=True
        )
        return rows, thermal_members

    def begin(self, slot: int) -> None:
        self.aggregators.begin(slot)
        self.thermal.begin(slot)

    def opening(self) -> Opening:
        whole, part = self.aggregators.opening(), self.thermal.opening()
        whole.rated_kw[self._heated] += part.rated_kw
        whole.p_kw[self._heated] += part.p_kw
        whole.q_kvar[self._heated] += self.aggregators.kvar_per_kw[self._heated, None] * part.p_kw
        return whole

    def respond(self, members: Ints, prices: Prices, wants_slope: bool) -> Response:
        whole = self.aggregators.respond(members, prices, wants_slope)
        rows, thermal_members = self._among(members)
        if len(rows) == 0:
            return whole
        part = self.thermal.respond(thermal_members, prices.rows(rows), wants_slope)
        whole.p_kw[rows] += part.p_kw
        whole.q_kvar[rows] += self.aggregators.kvar_per_kw[members[rows], None] * part.p_kw
        whole.dual_residual[rows] = np.maximum(whole.dual_residual[rows], part.dual_residual)
        for field in ("steepest", "slope", "drift"):
            total, added = getattr(whole, field), getattr(part, field)
            if total is not None and added is not None:
                total[rows] += added
        return whole

    def move_anchor(self, members: Ints) -> None:
        self.aggregators.move_anchor(members)
        self.thermal.move_anchor(self._among(members)[1])

    def recall(self, members: Ints) -> None:
        self.aggregators.recall(members)
        self.thermal.recall(self._among(members)[1])

    def close(self) -> Applied:
        whole, part = self.aggregators.close(), self.thermal.close()
        whole.p_kw[self._heated] += part.p_kw
        whole.q_kvar[self._heated] += self.aggregators.kvar_per_kw[self._heated] * part.p_kw
        whole.books.utility[self._heated] += part.books.utility
        whole.books.cost[self._heated] += part.books.cost
        whole.books.deferred_kwh[self._heated] += part.books.deferred_kwh
        whole.books.deferred_value[self._heated] += part.books.deferred_value
        whole.books.indoor_c[self._heated] = part.books.indoor_c
        whole.books.comfort_miss_c[self._heated] = part.books.comfort_miss_c
        return whole

    def state(self) -> list[Floats]:
        """For a member with thermal devices: the length of their state, that state, and then its own."""
        states = self.aggregators.state()
        for member, thermal in zip(self._heated, self.thermal.state(), strict=True):
            states[member] = np.concatenate(([len(thermal)], thermal, states[member]))
        return states

    def restore(self, slot: int, states: list[Floats]) -> None:
        own, thermal = list(states), []
        for member in self._heated:
            end = 1 + int(states[member][0])
            thermal.append(states[member][1:end])
            own[member] = states[member][end:]
        self.aggregators.restore(slot, own)
        self.thermal.restore(slot, thermal)

    def planned_welfare(self) -> tuple[float, float]:
        (welfare, cost), (more_welfare, more_cost) = (
            self.aggregators.planned_welfare(),
            self.thermal.planned_welfare(),
        )
        return welfare + more_welfare, cost + more_cost

    def convex(self) -> ConvexAgents:
        from scipy import sparse

        whole, part = self.aggregators.convex(), self.thermal.convex()
        placed = sparse.eye_array(len(self.addresses), format="csc")[:, self._heated]
        return replace(
            whole,
            p_kw=whole.p_kw + placed @ part.p_kw,
            q_kvar=whole.q_kvar + sparse.diags_array(self.aggregators.kvar_per_kw) @ placed @ part.p_kw,
            welfare=whole.welfare + part.welfare,
            cost=whole.cost + part.cost,
            constraints=whole.constraints + part.constraints,
        )
