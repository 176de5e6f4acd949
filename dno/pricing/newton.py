"""The `newton` update.

The proximal point method's outer loop: how stiffly each scheduler is held to its anchor, stage by stage.

A *stage* is a run of rounds with the same anchors and stiffnesses: one proximal subproblem. Soft anchors
reach equilibrium in few stages, but their answers have sharp kinks that make each stage long. So stiffness
falls from stage to stage. A stage ends on a relative error, as in Solodov and Svaiter (1999).

What earlier rounds of a stage have shown of kinks that the latest slopes do not see.

Each answer that the slopes fail to explain adds a symmetric rank-one secant update (Nocedal and Wright,
*Numerical Optimization*, section 6.2). Without them, some congested slots never clear.

The `newton` update: a proximal point method whose subproblems are solved by Newton's method on the dual.

Agents' anchors give the proximal terms (stiffness.py). Within a stage the offers are a piecewise smooth
function of price, so this is the semismooth Newton method of Qi and Sun (1993), with Levenberg-Marquardt
damping. The dual's value is private, so a step is judged by the dual's slope at its end.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from feedermarket.dno.offers import Offers, PortMap
from feedermarket.dno.pricing.loss_curvature import CURVED_SUPPLIERS, Curvature
from feedermarket.dno.pricing.response import ResponseModel, Slopes, SupplyCurves, Turns
from feedermarket.dno.pricing.step import Proposal, propose
from feedermarket.dno.pricing.update import (
    KktCheck,
    MarketData,
    PriceSignal,
    Round,
    Start,
    check_kkt,
    price_level,
)
from feedermarket.messages.arrays import Bools, Floats
from feedermarket.messages.records import REACTIVE

COLD, WARM = 0.17, 0.043
"""The first stiffness, in the agent's own price level, in the day's first slot and in later ones.
The first has no equilibrium to start from, and its steps are longer."""
SOFTENING = 4.0
"""From stage to stage: two settles then lead from WARM to the default tolerance."""
SOFTEST = 0.9
"""In price tolerances. No appliance can then be further than the tolerance from its best answer."""
CURVATURE_SHARE = 0.2
"""Nor does stiffness fall below this share of the losses' curvature. A single car at the end of a long line
moves its own price by many tolerances, so a softer anchor would only make it switch on and off."""
RELATIVE_ERROR = 0.3
"""A stage is solved when the next step would move no price by more than this share of the anchors' pull."""
PEAK_SHARE = 0.4
"""An agent's own level is at least this share of its highest price: behind a binding limit, prices
move in far larger steps than elsewhere."""
RISE = 4.0
"""An agent whose own level has grown by this factor starts again from a stiffness that suits it."""
STALL_ROUNDS = 15
"""A stage has stalled when its misfit has not halved in this many accepted rounds. That is rare, but a scarce
slot with few households can otherwise go round its kinks for ever."""


class Stages:
    """Prices are slots by schedulers."""

    _since_progress: int
    _best: float

    def __init__(self, level: float, price: Floats, tolerance: float, cold: bool) -> None:
        self._tolerance = tolerance
        self._begin(level, price)
        self.proximal_weight = (COLD if cold else WARM) * self._own

    def stiffen(self, kkt: KktCheck, price: Floats) -> bool:
        """Begin a stiffer stage if some prices have risen far or this one has stalled, and say if so."""
        self._since_progress += 1
        if kkt.primal_residual < self._best / 2:
            self._best, self._since_progress = kkt.primal_residual, 0
        own = _own_levels(kkt.level, price)
        if (risen := own > RISE * self._own).any():
            wanted = risen * WARM * own
        elif self._since_progress >= STALL_ROUNDS:
            wanted = np.minimum(SOFTENING * self.proximal_weight, own)
        else:
            return False
        self.proximal_weight = np.maximum(self.proximal_weight, wanted)
        self._begin(kkt.level, price)
        return True

    def is_solved(self, kkt: KktCheck, next_step: Floats) -> bool:
        pull, remaining = kkt.residuals.dual_residual_per_mwh, np.abs(next_step).max(initial=0.0)
        return bool(pull > self._tolerance * kkt.level and remaining <= RELATIVE_ERROR * pull)

    def soften(self, level: float, price: Floats, feedback: Floats) -> Floats:
        """Begin a softer stage, and return the factor by which each stiffness falls.

        `feedback` is each scheduler's steepest slope times the curvature of its own losses.
        """
        before = self.proximal_weight
        softest = np.maximum(SOFTEST * self._tolerance * level, CURVATURE_SHARE * feedback * before)
        self.proximal_weight = np.maximum(before / SOFTENING, np.minimum(softest, before))
        self._begin(level, price)
        return before / self.proximal_weight

    def _begin(self, level: float, price: Floats) -> None:
        self.level, self._own = level, _own_levels(level, price)
        self.note_progress()

    def note_progress(self) -> None:
        self._since_progress, self._best = 0, np.inf


def _own_levels(level: float, price: Floats) -> Floats:
    return np.maximum(level, PEAK_SHARE * np.abs(price).max(axis=0))


REMEMBERED = 8
"""Rounds. Each costs a product with every slope, and older ones lie far from the present prices."""
UNDERSHOOT = -0.3
FADING = 0.4
"""A step that falls short by more than UNDERSHOOT multiplies the weight of all older rounds by this.
As in the Illinois method, the next step then reaches further into the flat stretch before a kink.
That saves a tenth of the rounds on hard days."""
ALIGNED = 0.01
"""The least cosine between a price change and a surprise from which a slope is drawn."""


@dataclass
class _Answer:
    price: Floats
    power: Floats
    weight: float = 1.0


class Secants:
    """Arrays are slots by schedulers."""

    def __init__(self) -> None:
        self._answers: deque[_Answer] = deque(maxlen=REMEMBERED)

    def add(self, price: Floats, power: Floats, overshoot: float) -> None:
        if overshoot < UNDERSHOOT:
            for answer in self._answers:
                answer.weight *= FADING
        self._answers.append(_Answer(price, power))

    def correct(self, slopes: Slopes, price: Floats, power: Floats, responsive: Bools) -> None:
        """Add to `slopes`, which hold at this price and power, the rank-one terms that would explain each
        answer that moved further than they say. An agent that has fallen silent gets none."""
        for answer in self._answers:
            step = (answer.price - price) * responsive
            if step.any():
                surprise = answer.power - power - slopes.times(step)
                step, surprise = slopes.aligned(step), slopes.aligned(surprise)
                along = (step * surprise).sum(axis=0)
                clear = along > ALIGNED * np.linalg.norm(step, axis=0) * np.linalg.norm(surprise, axis=0)
                slopes.add_outer(surprise * np.sqrt(answer.weight * clear / np.where(clear, along, 1.0)))


SUPPLIER_WEIGHT = 1e-6
"""In price levels. Suppliers say how far their slopes hold, so their anchors need only break ties."""
RETUNING = 10.0
"""Their stiffness follows only a level that has changed by this factor, since each change misleads a step."""

DAMPING, LEAST_DAMPING, MOST_DAMPING = 1e-3, 1e-12, 1e3
"""A share of the steepest slopes, added to the true ones. It gives a step where no offer has a slope."""
DAMPING_RISE, DAMPING_FALL = 4.0, 5.0
"""After a poor step and after a good one. They differ, so that it cannot swing between two values."""
ROUNDING = 1e-7
"""Slopes travel in single precision. This share of their diagonal keeps them positive semidefinite, also
once a softening has multiplied them."""

GOOD, POOR, REJECTED = 0.1, 0.5, 1.0
"""Overshoots: the dual's slope at the end of a step, over its descent at the start. Above 1 a quadratic would
have risen, and building on such steps costs a seventh more rounds."""
LEAST_DESCENT = 1e-11
"""In price levels times nominal loads. Less is rounding."""


@dataclass(frozen=True)
class _Base:
    """The last accepted round, from which steps are taken."""

    latest: Round
    kkt: KktCheck


class Newton:
    memory = np.zeros(0)

    def __init__(self, market: MarketData, start: Start) -> None:
        self._market, self._working = market, start.working
        self._schedulers, price = market.port_map.schedulers, start.offers.price
        level, cold = price_level(market.port_map.states.summed(start.prices[:, 0]), market.rules), start.cold
        self._stages = Stages(level, self._own_prices(price), market.rules.price_tolerance, cold)
        self._supplier_level = level
        self._damping, self._secants = DAMPING, Secants()
        self._curvature = Curvature(market, len(price))
        self._positions = start.positions
        self._last_step: tuple[_Base, Proposal] | None = None
        self.signal = self._signal(price, move_anchor=False)

    def check_kkt(self, latest: Round) -> KktCheck:
        return check_kkt(self._market, self._working, latest)

    def advance(self, latest: Round, kkt: KktCheck) -> None:
        if latest.positions is not self._positions:  # A new problem, with a new dual.
            self._positions, self._last_step = latest.positions, None
            self._stages.note_progress()
        if self._rejects(latest):
            assert self._last_step is not None
            self._send(base := self._last_step[0], self._step(base))
            return
        self._curvature.refresh(kkt, latest)
        base, stages, price = _Base(latest, kkt), self._stages, self._own_prices(latest.offers.price)
        proposal = self._step(base)
        if stages.stiffen(kkt, price):
            self._send(None, proposal)
        elif stages.is_solved(kkt, self._price_step(latest.offers, proposal.price)):
            steepest = _schedule_field(self._market.port_map, latest.offers, "steepest", len(price))
            softening = stages.soften(kkt.level, price, (steepest * self._curvature.diagonal).max(axis=0))
            self._send(None, self._step(base, softening), move_anchor=True)
        else:
            self._send(base, proposal)

    def _send(self, base: _Base | None, proposal: Proposal, move_anchor: bool = False) -> None:
        """`base` is where the step starts, or None if it begins a stage, whose dual is a new function."""
        self._last_step = None if base is None else (base, proposal)
        self._working, self.signal = proposal.working, self._signal(proposal.price, move_anchor)

    def _rejects(self, latest: Round) -> bool:
        """Learn from how the last step turned out, and say whether it overshot too far to build on."""
        price, power = self._of_schedulers(latest.offers.price), self._power(latest.offers)
        if self._last_step is None:
            self._secants = Secants()
            self._secants.add(price, power, 0.0)
            return False
        overshoot = self._overshoot(*self._last_step, latest.offers)
        self._secants.add(price, power, overshoot)
        if overshoot > POOR:
            self._damping = min(max(self._damping * DAMPING_RISE, DAMPING), MOST_DAMPING)
        elif overshoot < GOOD:
            self._damping = max(self._damping / DAMPING_FALL, LEAST_DAMPING)
        return overshoot > REJECTED

    def _overshoot(self, base: _Base, proposal: Proposal, offers: Offers) -> float:
        expected = self._of_schedulers(proposal.change)
        moved = self._power(offers) - self._power(base.latest.offers)
        surprise = (moved - expected) * (offers.missed[self._schedulers] == 0)
        step = self._price_step(base.latest.offers, proposal.price) * base.latest.window.lengths[:, None]
        rounding = LEAST_DESCENT * base.kkt.level * self._market.rules.nominal_kw
        return float(np.vdot(step, surprise) / max(float(np.vdot(step, expected)), rounding))

    def _step(self, base: _Base, softening: Floats | None = None) -> Proposal:
        """With `softening`, the step that goes with a settle: offers will drift, and be that much steeper."""
        port_map, offers, level = self._market.port_map, base.latest.offers, base.kkt.level
        slopes, drift = (
            _damped_slopes(port_map, base.latest, self._damping, level),
            np.zeros(offers.price.shape),
        )
        if softening is None:
            price, responsive = self._of_schedulers(offers.price), offers.responsive[self._schedulers]
            self._secants.correct(slopes, price, self._power(offers), responsive)
        else:
            slopes.packed[:] *= softening
            turned = softening * _schedule_field(port_map, offers, "drift", len(drift))
            drift[:, : len(softening)] = slopes.turns.turned(turned, back=True)
        response = ResponseModel(
            offers.price, slopes, _supply_curves(port_map, offers), drift, base.latest.outside_trust_region
        )
        return propose(self._market, level, base.kkt.working, base.latest.margins, response, self._curvature)

    def _of_schedulers(self, by_port: Floats) -> Floats:
        return by_port[:, self._market.port_map.scheduler_ports]

    def _price_step(self, offers: Offers, price: Floats) -> Floats:
        """From the prices that the schedulers answered. A silent one's never moves, so it does not count."""
        return self._of_schedulers(price - offers.price) * offers.responsive[self._schedulers]

    def _own_prices(self, by_port: Floats) -> Floats:
        """A scheduler has one stiffness, so both its ports go by its active price."""
        return by_port[:, self._market.port_map.first_place[self._schedulers]]

    def _power(self, offers: Offers) -> Floats:
        return self._of_schedulers(offers.at_ports(self._market.port_map))

    def _signal(self, price: Floats, move_anchor: bool) -> PriceSignal:
        """A supplier that settled would make its last move again, so as a rule none does."""
        market, port_map = self._market, self._market.port_map
        if not 1 / RETUNING < self._stages.level / self._supplier_level < RETUNING:
            self._supplier_level = self._stages.level
        proximal_weight, moves_anchor = (
            np.full(port_map.size, SUPPLIER_WEIGHT * self._supplier_level),
            np.zeros(port_map.size, bool),
        )
        proximal_weight[self._schedulers], moves_anchor[self._schedulers] = (
            self._stages.proximal_weight,
            move_anchor,
        )
        if not market.network.lossless:  # Their anchors stand in for the curvature that they do not get.
            small = port_map.suppliers[CURVED_SUPPLIERS:]
            proximal_weight[small], moves_anchor[small] = (
                market.rules.price_tolerance * self._stages.level,
                move_anchor,
            )
        return PriceSignal(price, proximal_weight, moves_anchor, wants_slope=True)


def _schedule_field(port_map: PortMap, offers: Offers, name: str, length: int) -> Floats:
    """A field of the schedulers' offers, with their ports last; zero for one that does not answer."""
    values = np.zeros((length, len(port_map.schedulers)))
    if name in offers.schedules:
        np.multiply(offers.schedules[name].T, offers.responsive[port_map.schedulers], out=values)
    return values


def _damped_slopes(port_map: PortMap, latest: Round, damping: float, level: float) -> Slopes:
    offers, slots, root = latest.offers, len(latest.window), np.sqrt(latest.window.lengths)[:, None]
    packed = _schedule_field(port_map, offers, "slope", slots * (slots + 1) // 2)
    # A few households can have no slope at all in a slot, so unit elasticity is added to what is damped.
    elastic = (np.abs(offers.p_kw).max(axis=1) * offers.responsive / level)[port_map.schedulers]
    reactive = np.flatnonzero(port_map.port_role[port_map.scheduler_ports] == REACTIVE)
    turns = Turns(reactive, _schedule_field(port_map, offers, "turn_rad", slots)[:, reactive])
    slopes = Slopes(
        packed, damping * (_schedule_field(port_map, offers, "steepest", slots) + elastic), root, turns
    )
    slopes.diagonal[:] += ROUNDING * SOFTENING * slopes.own_step()
    return slopes


def _supply_curves(port_map: PortMap, offers: Offers) -> SupplyCurves:
    if not (fields := offers.outputs):
        return SupplyCurves(*np.zeros((4, len(offers.price), len(port_map.output_agent))))
    answering, output = offers.responsive[port_map.output_agent], fields["output"].T
    lead, down, up = (
        np.where(answering, fields[name].T - output, 0.0) for name in ("unbounded", "lowest", "highest")
    )
    return SupplyCurves(fields["slope"].T * answering, lead, down, up, output[:, port_map.inverter_outputs])
