"""The `newton` update: a proximal point method whose subproblems are solved by Newton's method on the dual.

Agents' anchors give the proximal terms (stiffness.py). Within a stage the offers are a piecewise smooth
function of price, so this is the semismooth Newton method of Qi and Sun (1993), with Levenberg-Marquardt
damping. The dual's value is private, so a step is judged by the dual's slope at its end.
"""

from dataclasses import dataclass

import numpy as np

from feedermarket.dno.offers import Offers
from feedermarket.dno.pricing.dual_programme import Proposal
from feedermarket.dno.pricing.loss_curvature import CURVED_SUPPLIERS, Curvature
from feedermarket.dno.pricing.optimality import judge, price_level
from feedermarket.dno.pricing.response import Ramps, Response, Slopes
from feedermarket.dno.pricing.secants import Secants
from feedermarket.dno.pricing.step import propose
from feedermarket.dno.pricing.stiffness import SOFTENING, Stages
from feedermarket.dno.pricing.update import Market, Quote, Round, Start, Verdict
from feedermarket.dno.roster import Roster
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
    verdict: Verdict


class Newton:
    memory = np.zeros(0)

    def __init__(self, market: Market, start: Start) -> None:
        self._market, self._working = market, start.working
        self._schedulers, price = market.roster.schedulers, start.offers.price
        level, cold = price_level(start.prices[:, 0], market.rules), start.memory is None
        self._stages = Stages(level, self._of_schedulers(price), market.rules.price_tolerance, cold)
        self._damping, self._secants = DAMPING, Secants()
        self._curvature = Curvature(market, len(price))
        self._last_step: tuple[_Base, Proposal] | None = None
        """None where a new stage has changed the dual since."""
        self.quote = self._quote(price, settle=False)

    def judge(self, latest: Round) -> Verdict:
        return judge(self._market, self._working, latest)

    def advance(self, latest: Round, verdict: Verdict) -> None:
        base = self._accept_or_reject(latest, verdict)
        proposal, stages, settle = self._step(base), self._stages, False
        accepted, price = base.latest is latest, self._of_schedulers(latest.offers.price)
        if accepted and stages.stiffen(verdict.level, price):
            self._last_step = None
        elif accepted and stages.is_solved(verdict, price, self._of_schedulers(proposal.price)):
            steepest = _schedule_field(self._market.roster, latest.offers, "steepest", len(price))
            softening = stages.soften(verdict.level, price, (steepest * self._curvature.diagonal).max(axis=0))
            proposal, self._last_step, settle = self._step(base, softening), None, True
        else:
            self._last_step = base, proposal
        self._working, self.quote = proposal.working, self._quote(proposal.price, settle)

    def _accept_or_reject(self, latest: Round, verdict: Verdict) -> _Base:
        """Learn from how the last step turned out, and choose the round from which the next starts."""
        offers, overshoot = latest.offers, self._overshoot(latest)
        if self._last_step is None:
            self._secants = Secants()
        self._secants.add(self._of_schedulers(offers.price), offers.p_kw[self._schedulers].T, overshoot)
        if overshoot is not None and overshoot > POOR:
            self._damping = min(max(self._damping * DAMPING_RISE, DAMPING), MOST_DAMPING)
        elif overshoot is not None and overshoot < GOOD:
            self._damping = max(self._damping / DAMPING_FALL, LEAST_DAMPING)
        if self._last_step is not None and overshoot is not None and overshoot > REJECTED:
            return self._last_step[0]
        self._curvature.refresh(verdict, latest)
        return _Base(latest, verdict)

    def _overshoot(self, latest: Round) -> float | None:
        if self._last_step is None:
            return None
        (base, proposal), offers = self._last_step, latest.offers
        if (
            latest.margins.linearisation.flow.positions
            is not base.latest.margins.linearisation.flow.positions
        ):
            return None
        expected = self._of_schedulers(proposal.change)
        moved = (offers.p_kw - base.latest.offers.p_kw)[self._schedulers].T
        surprise = (moved - expected) * (offers.missed[self._schedulers] == 0)
        step = self._of_schedulers(proposal.price - base.latest.offers.price)
        rounding = LEAST_DESCENT * base.verdict.level * self._market.rules.nominal_kw
        return float(np.vdot(step, surprise) / max(float(np.vdot(step, expected)), rounding))

    def _step(self, base: _Base, softening: Floats | None = None) -> Proposal:
        """With `softening`, the step that goes with a settle: offers will drift, and be that much steeper."""
        roster, offers, level = self._market.roster, base.latest.offers, base.verdict.level
        slopes, drift = _damped_slopes(roster, offers, self._damping, level), np.zeros(offers.price.shape)
        if softening is None:
            self._secants.correct(slopes, self._of_schedulers(offers.price), offers.p_kw[self._schedulers].T)
        else:
            slopes.packed[:] *= softening
            drift[:, : len(softening)] = softening * _schedule_field(roster, offers, "drift", len(drift))
        response = Response(offers.price, slopes, _ramps(roster, offers), drift)
        return propose(
            self._market, level, base.verdict.working, base.latest.margins, response, self._curvature
        )

    def _of_schedulers(self, by_port: Floats) -> Floats:
        return by_port[:, : len(self._schedulers)]

    def _quote(self, price: Floats, settle: bool) -> Quote:
        """A supplier that settled would make its last move again, so as a rule none does."""
        market, roster = self._market, self._market.roster
        stiffness, settles = (
            np.full(roster.size, SUPPLIER_STIFFNESS * self._stages.level),
            np.zeros(roster.size, bool),
        )
        stiffness[self._schedulers], settles[self._schedulers] = self._stages.stiffness, settle
        if not market.network.lossless:  # Their anchors stand in for the curvature that they do not get.
            small = roster.suppliers[CURVED_SUPPLIERS:]
            stiffness[small], settles[small] = market.rules.price_tolerance * self._stages.level, settle
        return Quote(price, stiffness, settles, wants_slope=True)


def _schedule_field(roster: Roster, offers: Offers, name: str, length: int) -> Floats:
    """A field of the schedulers' offers, with the schedulers last; zero for one that does not answer."""
    values = np.zeros((length, len(roster.schedulers)))
    if offers.schedules is not None:
        np.multiply(offers.schedules[name].T, offers.responsive[roster.schedulers], out=values)
    return values


def _damped_slopes(roster: Roster, offers: Offers, damping: float, level: float) -> Slopes:
    slots = len(offers.price)
    packed = _schedule_field(roster, offers, "slope", slots * (slots + 1) // 2)
    # A few households can have no slope at all in a slot, so unit elasticity is added to what is damped.
    elastic = (np.abs(offers.p_kw).max(axis=1) * offers.responsive / level)[roster.schedulers]
    slopes = Slopes(packed, damping * (_schedule_field(roster, offers, "steepest", slots) + elastic))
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
