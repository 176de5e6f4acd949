"""Users' own agents. Importing this module imports cvxpy."""

import cvxpy as cp
import numpy as np

from feedermarket.agents.books import Books
from feedermarket.agents.devices.custom_members import Member, Rolling, WholeRun
from feedermarket.agents.fleet import Applied, ConvexAgents, Opening, Prices, Response, upper_triangle
from feedermarket.agents.specs import CustomSpec
from feedermarket.messages.arrays import Floats, Ints
from feedermarket.messages.horizon import Horizon


class CustomFleet:
    def __init__(self, specs: dict[int, CustomSpec], horizon: Horizon) -> None:
        self.addresses, self._horizon = np.array(sorted(specs), np.int64), horizon
        ordered = [specs[address] for address in sorted(specs)]
        self._rated_kw = np.array([spec.rated_kw for spec in ordered], float)
        self._members: list[Member] = [
            (WholeRun if spec.initial_state is None else Rolling)(spec, horizon) for spec in ordered
        ]

    def begin(self, slot: int) -> None:
        self._slot = slot
        self._problems, plans = zip(*(member.begin(slot) for member in self._members), strict=True)
        self._anchor, self._latest = list(plans), list(plans)

    def opening(self) -> Opening:
        p_kw = np.array([plan.offer_kw for plan in self._latest])
        return Opening(self._rated_kw[:, None], p_kw, np.zeros_like(p_kw))

    def respond(self, members: Ints, prices: Prices, wants_slope: bool) -> Response:
        anchors_kw = np.array([self._anchor[member].offer_kw for member in members])
        p_kw, slopes = np.empty_like(anchors_kw), []
        for row, member in enumerate(members):
            signal = prices.active[row], prices.proximal_weight[row], anchors_kw[row]
            self._latest[member] = self._problems[member].best(*signal)
            p_kw[row] = self._latest[member].offer_kw
            if wants_slope:
                slopes.append(self._problems[member].slope(*signal, p_kw[row]))
        kw_per_price = self._rated_kw[members] / prices.proximal_weight
        pull = (p_kw - anchors_kw) / kw_per_price[:, None]
        dual_residual = np.abs(pull).max(axis=1)
        if not wants_slope:
            return Response(p_kw, np.zeros_like(p_kw), dual_residual)
        steepest = np.repeat(kw_per_price[:, None], p_kw.shape[1], axis=1)
        scale = np.sqrt(self._horizon.window(self._slot).lengths)
        drift = np.array([slope @ (scale * row) / scale for slope, row in zip(slopes, pull, strict=True)])
        return Response(
            p_kw, np.zeros_like(p_kw), dual_residual, steepest, upper_triangle(np.array(slopes)), drift
        )

    def move_anchor(self, members: Ints) -> None:
        for member in members:
            self._anchor[member] = self._latest[member]

    def recall(self, members: Ints) -> None:
        for member in members:
            self._latest[member] = self._anchor[member]

    def close(self) -> Applied:
        for member, plan in zip(self._members, self._latest, strict=True):
            member.close(self._slot, plan)
        p_kw, utility = np.array([(plan.p_kw[0], plan.utility[0]) for plan in self._latest]).T
        return Applied(p_kw, np.zeros_like(p_kw), Books.of(self.addresses, utility=utility))

    def state(self) -> list[Floats]:
        return [member.state() for member in self._members]

    def restore(self, slot: int, states: list[Floats]) -> None:
        for member, state in zip(self._members, states, strict=True):
            member.restore(slot, state)

    def planned_welfare(self) -> tuple[float, float]:
        return float(sum(plan.welfare for plan in self._latest)), 0.0

    def convex(self) -> ConvexAgents:
        stated = [problem.statement for problem in self._problems]
        p_kw = cp.vstack([each.call.spec.rated_kw * each.share for each in stated])
        zeros = cp.Constant(np.zeros(p_kw.shape))
        welfare = cp.sum(cp.hstack([each.welfare for each in stated]))
        constraints = [constraint for each in stated for constraint in each.constraints]
        return ConvexAgents(self.addresses, p_kw, zeros, zeros, welfare, cp.Constant(0.0), constraints)
