"""The `proximal` update."""

import numpy as np

from dno.pricing.loss_model import Curvature, LossModel
from dno.pricing.response import Ramps, Response, Slopes
from dno.pricing.step import Setting, propose
from dno.pricing.update import Quote, Round, Verdict, judge
from dno.pricing.working_set import WorkingSet
from dno.roster import Offers
from messages.arrays import Floats

W = 0.1
WS = 0.03
THETA = 0.1
ELASTIC = 0.1
ALPHA = 1.0
BAL = 0.0
RATIO = 1.0
WMIN = 0.01
WMAX = 1.0
LEARN = 1
QUIET = 0.02
TRACE = False


class Proximal:
    memory = np.zeros(0)

    def __init__(
        self, setting: Setting, working: WorkingSet, offers: Offers, losses: LossModel | None
    ) -> None:
        self._setting, self._working = setting, working
        price = offers.price
        self._curvature = None if losses is None else Curvature(losses, len(price))
        self._before = offers
        self._w = W
        self._output = self._marginal = None
        self._steep = np.full(3 * len(setting.roster.suppliers), np.inf)
        self._activity = 1.0
        self.quote = self._quote(price)

    def _quote(self, price):
        roster = self._setting.roster
        stiffness = np.full(roster.size, self._w * self._setting.level)
        stiffness[roster.suppliers] = WS * self._setting.level
        return Quote(price, stiffness, settle=True)

    def judge(self, latest: Round) -> Verdict:
        return judge(self._setting, self._working, latest)

    def advance(self, latest: Round, verdict: Verdict) -> None:
        roster, offers, rules = self._setting.roster, latest.offers, self._setting.rules
        if self._curvature is not None:
            self._curvature.refresh(verdict.prices, latest.margins.network.flow)
        slots, count, sched = len(offers.price), len(roster.schedulers), roster.schedulers
        old = self._w
        dist = verdict.residuals.distance_per_mwh / verdict.level / rules.price_tolerance
        fit = verdict.misfit / rules.balance_tolerance
        if TRACE:
            print(
                f"w={self._w:.3f} misfit={verdict.misfit:.1e} dist={offers.distance[sched].max() / verdict.level:.1e} {offers.distance[roster.suppliers].max() / verdict.level:.1e} perr={verdict.residuals.price_error_per_mwh / verdict.level:.1e}"
            )
        if BAL:
            self._w = min(self._w * 2, WMAX) if dist < 0.8 else max(self._w / BAL, WMIN)

        def outputs(o):
            s = roster.suppliers
            return (
                np.stack([o.p_kw[s] - o.renewable_kw[s], o.q_kvar[s], o.renewable_kw[s]], axis=1)
                .reshape(-1, slots)
                .T
            )

        rated = roster.rated_kw[roster.suppliers].ravel()
        k = WS * self._setting.level / np.where(rated > 0, rated, 1.0)
        moved = outputs(offers) - outputs(self._before)
        marginal = offers.price[:, roster.ramp_port] - k * moved
        active = np.abs(moved) > 1e-9 * rated
        if self._marginal is not None and LEARN:
            seen = np.divide(
                marginal - self._marginal,
                moved,
                out=np.full(moved.shape, np.inf),
                where=np.abs(moved) > 1e-6 * rated,
            )
            self._steep = np.minimum(self._steep, np.maximum(seen, 0).min(axis=0))
        self._marginal = marginal
        self._activity = np.maximum(np.maximum(active, self._activity / 2), QUIET)
        slope = (
            (rated > 0)
            * np.repeat(offers.responsive[roster.suppliers], 3)
            / (k + np.where(np.isfinite(self._steep), self._steep, 0.0))
        )
        supply = slope * self._activity
        free = np.where(supply > 0, np.inf, 0.0)
        diagonal = (
            THETA * roster.rated_kw[sched, 0] / self._w + ELASTIC * np.abs(offers.p_kw[sched].T)
        ) / self._setting.level
        drift = np.zeros(offers.price.shape)
        drift[:, :count] = ALPHA * old / self._w * (offers.p_kw - self._before.p_kw)[sched].T
        margins = latest.margins
        margins = margins.network.margins(margins.injection_kva + roster.port_injection(drift))
        response = Response(
            offers.price,
            Slopes(np.zeros((0, count)), np.ascontiguousarray(diagonal)),
            Ramps(supply, slope * k * moved, -free, free),
        )
        proposal = propose(self._setting, verdict.working, margins, response, self._curvature)
        self.quote = self._quote(proposal.price)
        self._before, self._working = offers, proposal.working
