"""The `newton` update: damped Newton steps on the dual, inside proximal steps of growing length."""

from dataclasses import dataclass, replace

import numpy as np

from dno.pricing.loss_model import CURVED_SUPPLIERS, Curvature, LossModel
from dno.pricing.response import Ramps, Response, Slopes
from dno.pricing.step import Proposal, Setting, propose
from dno.pricing.update import Quote, Round, Verdict, judge
from dno.pricing.working_set import WorkingSet
from dno.roster import Offers
from messages.arrays import Floats

COLD_STIFFNESS = 0.3
WARM_STIFFNESS = 0.05
LEAST_STIFFNESS = 0.001
SOFTENING = 4.0
SUPPLIER_STIFFNESS = 1e-5
SETTLE_MISFIT = 3e-3
DAMPING = 0.01
LEAST_DAMPING = 1e-6
DAMP_UP, DAMP_DOWN = 4.0, 5.0
REJECT = 1.0
SR1 = 1.0
TRACE = False


@dataclass(frozen=True)
class _Base:
    """The last accepted round, from which steps are taken."""

    latest: Round
    working: WorkingSet
    packed: Floats
    steepest: Floats
    ramps: Ramps
    unmet: Floats
    """Slots by schedulers: the power that the network expected of them and did not get."""


class Newton:
    memory = np.zeros(0)

    def __init__(
        self, setting: Setting, working: WorkingSet, price: Floats, losses: LossModel | None, warm: bool
    ) -> None:
        self._setting, self._working, self._losses = setting, working, losses
        self._count = len(setting.roster.schedulers)
        self._stiffness = WARM_STIFFNESS if warm else COLD_STIFFNESS
        self._damping = DAMPING
        self._base: _Base | None = None
        self._proposal: Proposal | None = None
        self._curvature: Curvature | None = None
        self.quote = self._quote(price, settle=False)

    def judge(self, latest: Round) -> Verdict:
        return judge(self._setting, self._working, latest)

    def advance(self, latest: Round, verdict: Verdict) -> None:
        base, proposal, count = self._base, self._proposal, self._count
        unmet = np.zeros((len(self.quote.price), count))
        overshoot = 0.0
        if base is not None and proposal is not None:
            before = base.latest.offers
            step = (proposal.price - before.price)[:, :count]
            moved = (latest.offers.p_kw - before.p_kw)[self._setting.roster.schedulers].T
            unmet = (proposal.change[:, :count] - moved) * (latest.offers.missed == 0)[
                self._setting.roster.schedulers
            ]
            same_controls = (
                latest.margins.network.flow.positions is base.latest.margins.network.flow.positions
            )
            if not self.quote.settle and same_controls:
                descent = max(np.vdot(step, proposal.change[:, :count]), np.vdot(step, base.unmet))
                floor = 1e-9 * self._setting.level * self._setting.rules.nominal_kw * 1e-2
                overshoot = -np.vdot(step, unmet) / max(descent, floor)
                if overshoot > 0.5:
                    self._damping = min(max(self._damping * DAMP_UP, DAMPING), 1.0)
                elif overshoot < 0.1:
                    self._damping = max(self._damping / DAMP_DOWN, LEAST_DAMPING)
        if TRACE:
            r = verdict.residuals
            print(
                f"   w={self._stiffness:.4f} settle={self.quote.settle:d} misfit={verdict.misfit:.1e} dist={r.distance_per_mwh / self._setting.level:.1e} perr={r.price_error_per_mwh / self._setting.level:.1e} over={overshoot:.2f} damp={self._damping:.1e} rows={len(self._working.rows)} cap={self._working.capped.sum()} lvl={self._setting.level:.0f} max={np.abs(self.quote.price).max():.0f}"
            )
        settle = False
        if base is not None and overshoot > REJECT:
            base = replace(base, packed=base.packed + SR1 * _secant_correction(step, -unmet))
        else:
            base = self._accept(latest, verdict, unmet)
            distance = verdict.residuals.distance_per_mwh / self._setting.level
            settle = verdict.misfit <= SETTLE_MISFIT and distance > 0.7 * self._setting.rules.price_tolerance
        diagonal = self._damping * base.steepest
        response = Response(base.latest.offers.price, Slopes(base.packed, diagonal), base.ramps)
        self._proposal = propose(
            self._setting,
            base.working,
            base.latest.injection_kva,
            base.latest.margins,
            response,
            self._curvature,
        )
        self._base, self._working = base, self._proposal.working
        if settle:
            self._stiffness = max(self._stiffness / SOFTENING, LEAST_STIFFNESS)
        self.quote = self._quote(self._proposal.price, settle)

    def _accept(self, latest: Round, verdict: Verdict, unmet: Floats) -> _Base:
        if self._losses is not None:
            flow = latest.margins.network.flow
            self._curvature = self._losses.curvature(verdict.prices, flow, self._curvature)
        offers, slots = latest.offers, len(unmet)
        packed, steepest = np.zeros((slots * (slots + 1) // 2, self._count)), np.zeros(unmet.shape)
        if offers.schedules is not None:
            answering = offers.responsive[self._setting.roster.schedulers]
            np.multiply(offers.schedules["slope"].T, answering, out=packed)
            np.multiply(offers.schedules["steepest"].T, answering, out=steepest)
        return _Base(latest, verdict.working, packed, steepest, self._ramps(offers), unmet)

    def _ramps(self, offers: Offers) -> Ramps:
        suppliers, slots = self._setting.roster.suppliers, len(offers.price)
        if offers.outputs is None:
            return Ramps(*np.zeros((4, slots, 3 * len(suppliers))))
        records, answering = offers.outputs, np.repeat(offers.responsive[suppliers], 3)
        lead, down, up = (
            np.where(answering, (records[name] - records["output"]).reshape(-1, slots).T, 0.0)
            for name in ("unbounded", "lowest", "highest")
        )
        return Ramps(records["slope"].ravel() * answering, lead, down, up)

    def _quote(self, price: Floats, settle: bool) -> Quote:
        roster = self._setting.roster
        stiffness = np.full(roster.size, self._stiffness)
        stiffness[roster.suppliers[: None if self._losses is None else CURVED_SUPPLIERS]] = SUPPLIER_STIFFNESS
        return Quote(price, stiffness * self._setting.level, settle, wants_slope=True)


def _secant_correction(step: Floats, error: Floats) -> Floats:
    """For each scheduler that overshot, the rank-one slope that would have predicted it."""
    along = (step * error).sum(axis=0)
    clear = along > 0.01 * np.linalg.norm(step, axis=0) * np.linalg.norm(error, axis=0)
    rows, columns = np.triu_indices(len(step))
    return error[rows] * (error * clear / np.where(clear, along, 1.0))[columns]
