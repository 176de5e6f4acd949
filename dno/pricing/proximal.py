"""The `proximal` update."""

import numpy as np

from dno.pricing.loss_model import Curvature, LossModel
from dno.pricing.response import Ramps, Response, Slopes
from dno.pricing.step import Setting, propose
from dno.pricing.update import Quote, Round, Verdict, judge
from dno.pricing.working_set import WorkingSet
from messages.arrays import Floats

W = 0.1
WS = 0.1
WSUB = 0.1
THETA = 0.3
ELASTIC = 0.3
TRACE = False


class Proximal:
    memory = np.zeros(0)

    def __init__(
        self, setting: Setting, working: WorkingSet, price: Floats, losses: LossModel | None
    ) -> None:
        self._setting, self._working, self._losses = setting, working, losses
        self._price = price
        self._curvature = None if losses is None else Curvature(losses, len(price))
        roster = setting.roster
        self._stiffness = np.full(roster.size, W * setting.level)
        self._stiffness[roster.suppliers] = WS * setting.level
        self._stiffness[0] = WSUB * setting.level
        self.quote = Quote(price, self._stiffness, settle=True)

    def judge(self, latest: Round) -> Verdict:
        return judge(self._setting, self._working, latest)

    def advance(self, latest: Round, verdict: Verdict) -> None:
        roster, offers = self._setting.roster, latest.offers
        if self._curvature is not None:
            self._curvature.refresh(verdict.prices, latest.margins.network.flow)
        slopes = roster.rated_kw / self._stiffness[:, None] * offers.responsive[:, None]
        slots = len(self._price)
        diagonal = (
            THETA * slopes[roster.schedulers, 0]
            + ELASTIC * np.abs(offers.p_kw[roster.schedulers].T) / self._setting.level
        )
        supply = np.tile(slopes[roster.suppliers].ravel(), (slots, 1))
        free = np.where(supply > 0, np.inf, 0.0)
        response = Response(
            self._price,
            Slopes(np.zeros((0, len(roster.schedulers))), np.ascontiguousarray(diagonal)),
            Ramps(supply, 0 * supply, -free, free),
        )
        proposal = propose(self._setting, verdict.working, latest.margins, response, self._curvature)
        self.quote = Quote(2 * proposal.price - self._price, self._stiffness, settle=True)
        self._price, self._working = proposal.price, proposal.working
