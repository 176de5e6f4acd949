"""Aggregators whose households answer a retail tariff."""

import numpy as np

from feedermarket.agents.aggregators.appliances import Sums
from feedermarket.agents.aggregators.fleet import AggregatorFleet
from feedermarket.agents.fleet import ConvexAgents, Prices, Response
from feedermarket.agents.tariffs import tariffs_over
from feedermarket.messages.arrays import Floats, Ints


class TariffFleet(AggregatorFleet):
    """They plan once, as a slot begins, so no signal changes their load, and nor does a lost one.

    The market's prices are kept only to value the energy that the run leaves deferred.
    """

    on_tariff = True

    def begin(self, slot: int) -> None:
        self._tariffs, self._plan_until = tariffs_over(self.specs, self.window), self._known_until.copy()
        self.shiftable.answer_tariffs(self._tariffs, self._plan_until)
        self.elastic.answer(self._all, self._tariffs, self._plan_until, Sums.zeros(*self._tariffs.shape))
        self._offer_kw, self._offer_kvar = self._injection(self._all, self._planned_kw())
        super().begin(slot)

    def _answered(self, members: Ints) -> Floats:
        return self._tariffs[members]

    def respond(self, members: Ints, prices: Prices, wants_slope: bool) -> Response:
        self._plan_prices[members] = prices.active
        none = Sums.zeros(len(members), len(self.window), wants_slope)
        slopes = (none.steepest, none.slope, none.drift) if wants_slope else ()
        return Response(self._offer_kw[members], self._offer_kvar[members], none.dual_residual, *slopes)

    def _rated_kw(self) -> Floats:
        return np.zeros(len(self._all))

    def move_anchor(self, members: Ints) -> None:
        self._anchor_prices[members] = self._plan_prices[members]

    def recall(self, members: Ints) -> None:
        self._plan_prices[members] = self._anchor_prices[members]

    def convex(self) -> ConvexAgents:
        """To the market, their load is given."""
        import cvxpy as cp

        return ConvexAgents(
            self.addresses,
            p_kw=cp.Constant(self._offer_kw),
            q_kvar=cp.Constant(self._offer_kvar),
            renewable_at_risk_kw=cp.Constant(np.zeros(self._offer_kw.shape)),
            welfare=cp.Constant(self.planned_welfare()[0]),
            cost=cp.Constant(0.0),
            constraints=[],
        )
