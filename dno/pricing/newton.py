"""The `newton` update: Newton steps on the dual, inside proximal steps of growing length."""

from dataclasses import dataclass, replace

import numpy as np

from feedermarket.dno.pricing.loss_model import CURVED_SUPPLIERS, Curvature, LossModel
from feedermarket.dno.pricing.response import Ramps, Response, Slopes
from feedermarket.dno.pricing.secants import Secants
from feedermarket.dno.pricing.stages import SOFTENING, Stages
from feedermarket.dno.pricing.step import Proposal, Setting, propose
from feedermarket.dno.pricing.update import Quote, Round, Verdict, judge
from feedermarket.dno.pricing.working_set import WorkingSet
from feedermarket.dno.roster import Offers, Roster
from feedermarket.messages.arrays import Floats

SUPPLIER_STIFFNESS = 1e-6
"""In price levels. Suppliers say how far their slopes hold, so their anchors need only break ties."""

DAMPING, LEAST_DAMPING, MOST_DAMPING = 1e-3, 1e-12, 1e3
"""A share of the steepest slopes, added to the true ones. It gives a step where no offer has a slope."""
DAMPING_RISE, DAMPING_FALL = 4.0, 5.0
ROUNDING = 1e-7
"""Slopes travel in single precision. This share of their diagonal keeps them positive semidefinite."""

GOOD, POOR, REJECTED = 0.1, 0.5, 1.0
"""Overshoots: the dual's slope at the end of a step, over its descent at the start."""
LEAST_DESCENT = 1e-11
"""In price levels times nominal loads. Less is rounding."""


@dataclass(frozen=True)
class _Base:
    """The last accepted round, from which steps are taken."""

    latest: Round
    working: WorkingSet
    unmet: Floats
    """Slots by schedulers: the power that the network expected of them and did not get."""


class Newton:
    memory = np.zeros(0)

    def __init__(
        self, setting: Setting, working: WorkingSet, price: Floats, losses: LossModel | None, warm: bool
    ) -> None:
        self._setting, self._working = setting, working
        self._schedulers = setting.roster.schedulers
        self._stages = Stages(
            setting.level, price[:, : len(self._schedulers)], setting.rules.price_tolerance, warm
        )
        self._same_stage = False
        self._damping = DAMPING
        self._secants = Secants()
        self._curvature = None if losses is None else Curvature(losses, len(price))
        self._last: tuple[_Base, Proposal] | None = None
        self.quote = self._quote(price, settle=False)

    def judge(self, latest: Round) -> Verdict:
        return judge(self._setting, self._working, latest)

    def advance(self, latest: Round, verdict: Verdict) -> None:
        offers = latest.offers
        unmet, overshoot = self._review(latest)
        self._adapt_damping(overshoot)
        if not self._same_stage:
            self._secants = Secants()
        self._secants.add(
            offers.price[:, : len(self._schedulers)], offers.p_kw[self._schedulers].T, overshoot
        )

        if self._last is not None and overshoot is not None and overshoot > REJECTED:
            base = self._last[0]
        else:
            base = _Base(latest, verdict.working, unmet)
            self._setting = replace(self._setting, level=verdict.level)
            if self._curvature is not None:
                self._curvature.refresh(verdict.prices, latest.margins.network)

        stiffness = self._stages.stiffness
        change = self._stages.next(
            verdict,
            base.latest.offers.price[:, : len(self._schedulers)],
            offers.distance[self._schedulers],
            accepted=base.latest is latest,
        )
        proposal = self._step(base, stiffness / self._stages.stiffness if change == "settle" else None)
        self._last, self._working, self._same_stage = (base, proposal), proposal.working, change is None
        self.quote = self._quote(proposal.price, settle=change == "settle")

    def _review(self, latest: Round) -> tuple[Floats, float | None]:
        """What the schedulers left unmet, and the step's overshoot where the dual is still the same."""
        offers, count = latest.offers, len(self._schedulers)
        if self._last is None:
            return np.zeros((len(offers.price), count)), None
        base, proposal = self._last
        expected = proposal.change[:, :count]
        moved = (offers.p_kw - base.latest.offers.p_kw)[self._schedulers].T
        unmet = (expected - moved) * (offers.missed[self._schedulers] == 0)
        flows = (each.margins.network.flow for each in (latest, base.latest))
        if not self._same_stage or next(flows).positions is not next(flows).positions:
            return unmet, None
        step = (proposal.price - base.latest.offers.price)[:, :count]
        rounding = LEAST_DESCENT * self._setting.level * self._setting.rules.nominal_kw
        descent = max(float(np.vdot(step, expected)), float(np.vdot(step, base.unmet)), rounding)
        surprise = -np.vdot(step, unmet)
        if surprise > POOR * descent:
            # Where the new slopes see the kink that was crossed, the step back from here will be exact.
            ahead, behind = (
                _slopes(self._setting.roster, each).times(step) for each in (offers, base.latest.offers)
            )
            if np.vdot(step, ahead - behind) >= surprise:
                return unmet, None
        return unmet, float(surprise / descent)

    def _adapt_damping(self, overshoot: float | None) -> None:
        if overshoot is not None and overshoot > POOR:
            self._damping = min(max(self._damping * DAMPING_RISE, DAMPING), MOST_DAMPING)
        elif overshoot is not None and overshoot < GOOD:
            self._damping = max(self._damping / DAMPING_FALL, LEAST_DAMPING)

    def _step(self, base: _Base, softening: Floats | None) -> Proposal:
        """With `softening`, the step that goes with a settle: offers will drift, and be that much steeper."""
        roster, latest, count = self._setting.roster, base.latest, len(self._schedulers)
        offers, margins = latest.offers, latest.margins
        slots = len(offers.price)
        slopes = _slopes(roster, offers, self._damping, self._setting.level)
        drift = np.zeros(offers.price.shape)
        if softening is None:
            self._secants.correct(slopes, offers.price[:, :count], offers.p_kw[self._schedulers].T)
        else:
            slopes.packed[:] *= softening
            drift[:, :count] = softening * _schedule_field(roster, offers, "drift", slots)
        response = Response(offers.price, slopes, _ramps(roster, offers), drift)
        return propose(self._setting, base.working, margins, response, self._curvature)

    def _quote(self, price: Floats, settle: bool) -> Quote:
        roster = self._setting.roster
        stiffness = np.full(roster.size, SUPPLIER_STIFFNESS * self._stages.level)
        stiffness[self._schedulers] = self._stages.stiffness
        if self._curvature is not None:
            stiffness[roster.suppliers[CURVED_SUPPLIERS:]] = (
                self._setting.rules.price_tolerance * self._stages.level
            )
        return Quote(price, stiffness, settle, wants_slope=True)


def _schedule_field(roster: Roster, offers: Offers, name: str, length: int) -> Floats:
    """A field of the schedulers' offers, with the schedulers last; zero for one that does not answer."""
    values = np.zeros((length, len(roster.schedulers)))
    if offers.schedules is not None:
        np.multiply(offers.schedules[name].T, offers.responsive[roster.schedulers], out=values)
    return values


def _slopes(roster: Roster, offers: Offers, damping: float = 0.0, level: float = np.inf) -> Slopes:
    slots = len(offers.price)
    packed = _schedule_field(roster, offers, "slope", slots * (slots + 1) // 2)
    # A few households can have no slope at all in a slot, so unit elasticity is added to what is damped.
    elastic = np.abs(offers.p_kw).max(axis=1) * offers.responsive / level
    slopes = Slopes(
        packed, damping * (_schedule_field(roster, offers, "steepest", slots) + elastic[roster.schedulers])
    )
    slopes.diagonal[:] += ROUNDING * SOFTENING * slopes.own_slot()
    return slopes


def _ramps(roster: Roster, offers: Offers) -> Ramps:
    slots = len(offers.price)
    if offers.outputs is None:
        return Ramps(*np.zeros((4, slots, 3 * len(roster.suppliers))))
    records, answering = offers.outputs, np.repeat(offers.responsive[roster.suppliers], 3)
    lead, down, up = (
        np.where(answering, (records[name] - records["output"]).reshape(-1, slots).T, 0.0)
        for name in ("unbounded", "lowest", "highest")
    )
    return Ramps(records["slope"].ravel() * answering, lead, down, up)
