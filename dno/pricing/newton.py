"""The `newton` update: a proximal point method whose subproblems are solved by Newton's method on the dual.

The agents' anchors give the proximal terms. A *stage* is a run of rounds with the same anchors and proximal
weights, and so one subproblem. Each round does this:

1. Assess the last price step by the dual's slope at its end, since the dual's value is private.
2. If it overshot, take it again from the last accepted round, with more damping.
3. Otherwise correct the offers' slopes by the secants of earlier rounds, and find the next step.
4. If prices have risen far or the stage has stalled, begin a stage with higher weights.
5. If the step is small beside the anchors' pull, move the anchors and begin a stage with lower weights.

Within a stage the offers are a piecewise smooth function of price, so this is the semismooth Newton method of
Qi and Sun (1993), with Levenberg-Marquardt damping. A stage ends on a relative error, as in Solodov and
Svaiter (1999).
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from feedermarket.dno.offers import Offers, PortMap
from feedermarket.dno.pricing.loss_curvature import CURVED_SUPPLIERS, Curvature
from feedermarket.dno.pricing.response import ResponseModel, Slopes, SupplyCurves, Turns
from feedermarket.dno.pricing.step import Proposal, propose
from feedermarket.dno.pricing.update import KktCheck, MarketData, PriceSignal, Round, Start, check_kkt
from feedermarket.messages.arrays import Bools, Floats
from feedermarket.messages.records import REACTIVE


@dataclass(frozen=True)
class NewtonTuning:
    """The constants of `newton`. Proximal weights are in price levels."""

    cold_weight: float = 0.17
    """A scheduler's first weight in the run's first slot, whose price steps are long."""
    warm_weight: float = 0.043
    """A scheduler's first weight in later slots, which start from an equilibrium."""
    weight_fall: float = 4.0
    """The factor by which weights fall from stage to stage. Two stages then reach the default tolerance."""
    least_weight: float = 0.9
    """The lowest weight, in price tolerances. No appliance is then further than that from its best answer."""
    curvature_share: float = 0.2
    """The lowest weight, as a share of the curvature of an agent's own losses. A single car at the end of a
    long line moves its own price by many tolerances, so a lower weight would only switch it on and off."""
    relative_error: float = 0.3
    """A stage is solved when the next step moves no price by more than this share of the anchors' pull."""
    peak_share: float = 0.4
    """An agent's own price level is at least this share of its highest price. Behind a binding limit,
    prices move in far larger steps than elsewhere."""
    rise: float = 4.0
    """An agent whose own level has grown by this factor starts again from a weight that suits it."""
    stall_rounds: int = 15
    """A stage has stalled when its primal residual has not halved in this many accepted rounds. That is
    rare, but a scarce slot with few households can otherwise go round its kinks for ever."""

    supplier_weight: float = 1e-6
    """The suppliers' weight. They say how far their slopes hold, so their anchors need only break ties."""
    retuning: float = 10.0
    """The suppliers' weight follows only a level that has changed by this factor, as each change misleads."""

    damping: float = 1e-3
    """The share of the steepest slopes that is first added to the true ones, which may all be zero."""
    least_damping: float = 1e-12
    most_damping: float = 1e3
    damping_rise: float = 4.0
    """The factor on the damping after a poor step."""
    damping_fall: float = 5.0
    """The divisor of the damping after a good step. It differs from the rise, so they cannot swing."""
    good_overshoot: float = 0.1
    """A step is good below this overshoot: the dual's slope at its end, over its descent at its start."""
    poor_overshoot: float = 0.5
    rejected_overshoot: float = 1.0
    """Above this overshoot a quadratic would have risen. Building on it costs a seventh more rounds."""
    least_descent: float = 1e-11
    """A descent of less than this, in price levels times nominal loads, is rounding."""
    rounding: float = 1e-7
    """The share of their diagonal that keeps slopes, sent in single precision, positive semidefinite."""

    remembered: int = 8
    """The rounds that give secants. Each costs a product with every slope, and older ones lie far away."""
    undershoot: float = -0.3
    """A step whose overshoot is below this fell short."""
    fading: float = 0.4
    """The factor on all older secants after a step that fell short. As in the Illinois method, the next step
    then reaches further into the flat stretch before a kink, which saves a tenth of hard days' rounds."""
    aligned: float = 0.01
    """The least cosine between a price change and a surprise from which a secant is drawn."""


TUNING = NewtonTuning()


class Stages:
    """The outer loop, which sets each scheduler's proximal weight. Its prices are steps by schedulers' ports.

    Low weights reach equilibrium in few stages, but their answers have sharp kinks that make each stage long.
    So the weights fall from stage to stage.
    """

    _since_progress: int
    _best: float

    def __init__(self, level: float, price: Floats, tolerance: float, cold: bool) -> None:
        self._tolerance = tolerance
        self._begin(level, price)
        self.proximal_weight = (TUNING.cold_weight if cold else TUNING.warm_weight) * self._own

    def raise_weights(self, kkt: KktCheck, price: Floats) -> bool:
        """Begin a stage with higher weights if prices have risen far or this one has stalled. Say if so."""
        self._since_progress += 1
        if kkt.primal_residual < self._best / 2:
            self._best, self._since_progress = kkt.primal_residual, 0
        own = _own_levels(kkt.level, price)
        if (risen := own > TUNING.rise * self._own).any():
            wanted = risen * TUNING.warm_weight * own
        elif self._since_progress >= TUNING.stall_rounds:
            wanted = np.minimum(TUNING.weight_fall * self.proximal_weight, own)
        else:
            return False
        self.proximal_weight = np.maximum(self.proximal_weight, wanted)
        self._begin(kkt.level, price)
        return True

    def is_solved(self, kkt: KktCheck, next_step: Floats) -> bool:
        pull, remaining = kkt.residuals.dual_residual_per_mwh, np.abs(next_step).max(initial=0.0)
        return bool(pull > self._tolerance * kkt.level and remaining <= TUNING.relative_error * pull)

    def lower_weights(self, level: float, price: Floats, feedback: Floats) -> Floats:
        """Begin a stage with lower weights, and return the factor by which each weight falls.

        `feedback` is each scheduler's steepest slope times the curvature of its own losses.
        """
        before = self.proximal_weight
        floor = TUNING.least_weight * self._tolerance * level
        least = np.maximum(floor, TUNING.curvature_share * feedback * before)
        self.proximal_weight = np.maximum(before / TUNING.weight_fall, np.minimum(least, before))
        self._begin(level, price)
        return before / self.proximal_weight

    def _begin(self, level: float, price: Floats) -> None:
        self.level, self._own = level, _own_levels(level, price)
        self.restart_stall_count()

    def restart_stall_count(self) -> None:
        self._since_progress, self._best = 0, np.inf


def _own_levels(level: float, price: Floats) -> Floats:
    return np.maximum(level, TUNING.peak_share * np.abs(price).max(axis=0))


@dataclass
class _Answer:
    price: Floats
    power: Floats
    weight: float = 1.0


class Secants:
    """What a stage's earlier rounds have shown of kinks that the latest slopes do not see.

    Each answer that the slopes fail to explain adds a symmetric rank-one secant update (Nocedal and Wright,
    *Numerical Optimization*, section 6.2). Without them, some congested slots never clear. Prices and powers
    are steps by schedulers' ports.
    """

    def __init__(self) -> None:
        self._answers: deque[_Answer] = deque(maxlen=TUNING.remembered)

    def add(self, price: Floats, power: Floats, overshoot: float) -> None:
        if overshoot < TUNING.undershoot:
            for answer in self._answers:
                answer.weight *= TUNING.fading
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
                clear = along > TUNING.aligned * np.linalg.norm(step, axis=0) * np.linalg.norm(
                    surprise, axis=0
                )
                slopes.add_outer(surprise * np.sqrt(answer.weight * clear / np.where(clear, along, 1.0)))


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
        level = start.level(market)
        self._stages = Stages(level, self._own_prices(price), market.rules.price_tolerance, start.cold)
        self._supplier_level = level
        self._damping, self._secants = TUNING.damping, Secants()
        self._curvature = Curvature(market, len(price))
        self._positions = start.positions
        self._last_step: tuple[_Base, Proposal] | None = None
        self.signal = self._signal(price, move_anchor=False)

    def check_kkt(self, latest: Round) -> KktCheck:
        return check_kkt(self._market, self._working, latest)

    def advance(self, latest: Round, kkt: KktCheck) -> None:
        if latest.positions is not self._positions:  # A new problem, with a new dual.
            self._positions, self._last_step = latest.positions, None
            self._stages.restart_stall_count()
        if self._rejects(latest):
            assert self._last_step is not None
            self._send(base := self._last_step[0], self._step(base))
            return
        self._curvature.refresh(kkt, latest)
        base, stages, price = _Base(latest, kkt), self._stages, self._own_prices(latest.offers.price)
        proposal = self._step(base)
        if stages.raise_weights(kkt, price):
            self._send(None, proposal)
        elif stages.is_solved(kkt, self._price_step(latest.offers, proposal.price)):
            steepest = _schedule_field(self._market.port_map, latest.offers, "steepest", len(price))
            feedback = (steepest * self._curvature.diagonal).max(axis=0)
            weight_fall = stages.lower_weights(kkt.level, price, feedback)
            self._send(None, self._step(base, weight_fall), move_anchor=True)
        else:
            self._send(base, proposal)

    def _send(self, base: _Base | None, proposal: Proposal, move_anchor: bool = False) -> None:
        """Send a step that starts at `base`. That is None if the step begins a stage, whose dual is new."""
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
        if overshoot > TUNING.poor_overshoot:
            self._damping = min(max(self._damping * TUNING.damping_rise, TUNING.damping), TUNING.most_damping)
        elif overshoot < TUNING.good_overshoot:
            self._damping = max(self._damping / TUNING.damping_fall, TUNING.least_damping)
        return overshoot > TUNING.rejected_overshoot

    def _overshoot(self, base: _Base, proposal: Proposal, offers: Offers) -> float:
        expected = self._of_schedulers(proposal.change)
        moved = self._power(offers) - self._power(base.latest.offers)
        surprise = (moved - expected) * (offers.missed[self._schedulers] == 0)
        step = self._price_step(base.latest.offers, proposal.price) * base.latest.window.lengths[:, None]
        rounding = TUNING.least_descent * base.kkt.level * self._market.rules.nominal_kw
        return float(np.vdot(step, surprise) / max(float(np.vdot(step, expected)), rounding))

    def _step(self, base: _Base, weight_fall: Floats | None = None) -> Proposal:
        """Find the next price step. With `weight_fall` the anchors move, so offers drift and get steeper."""
        port_map, offers, level = self._market.port_map, base.latest.offers, base.kkt.level
        slopes = _damped_slopes(port_map, base.latest, self._damping, level)
        drift = np.zeros(offers.price.shape)
        if weight_fall is None:
            price, responsive = self._of_schedulers(offers.price), offers.responsive[self._schedulers]
            self._secants.correct(slopes, price, self._power(offers), responsive)
        else:
            slopes.packed[:] *= weight_fall
            turned = weight_fall * _schedule_field(port_map, offers, "drift", len(drift))
            drift[:, : len(weight_fall)] = slopes.turns.turned(turned, back=True)
        response = ResponseModel(
            offers.price, slopes, _supply_curves(port_map, offers), drift, base.latest.outside_trust_region
        )
        return propose(self._market, level, base.kkt.working, base.latest.margins, response, self._curvature)

    def _of_schedulers(self, by_port: Floats) -> Floats:
        return by_port[:, self._market.port_map.scheduler_ports]

    def _price_step(self, offers: Offers, price: Floats) -> Floats:
        """Return the change from the prices that the schedulers answered, or zero for a silent one."""
        return self._of_schedulers(price - offers.price) * offers.responsive[self._schedulers]

    def _own_prices(self, by_port: Floats) -> Floats:
        """Return the active price at each scheduler's port, since its ports share one proximal weight."""
        return by_port[:, self._market.port_map.first_place[self._schedulers]]

    def _power(self, offers: Offers) -> Floats:
        return self._of_schedulers(offers.at_ports(self._market.port_map))

    def _signal(self, price: Floats, move_anchor: bool) -> PriceSignal:
        """Build the signal. Most suppliers keep their anchors, or they would make their last move again."""
        market, port_map = self._market, self._market.port_map
        if not 1 / TUNING.retuning < self._stages.level / self._supplier_level < TUNING.retuning:
            self._supplier_level = self._stages.level
        proximal_weight = np.full(port_map.size, TUNING.supplier_weight * self._supplier_level)
        moves_anchor = np.zeros(port_map.size, bool)
        proximal_weight[self._schedulers] = self._stages.proximal_weight
        moves_anchor[self._schedulers] = move_anchor
        # The anchors of small suppliers stand in for the curvature that they do not get.
        if not market.network.lossless:
            small = port_map.suppliers[CURVED_SUPPLIERS:]
            proximal_weight[small] = market.rules.price_tolerance * self._stages.level
            moves_anchor[small] = move_anchor
        return PriceSignal(price, proximal_weight, moves_anchor, wants_slope=True)


def _schedule_field(port_map: PortMap, offers: Offers, name: str, length: int) -> Floats:
    """Return a field of the schedulers' offers with the ports last, and zero for those that do not answer."""
    values = np.zeros((length, len(port_map.schedulers)))
    if name in offers.schedules:
        np.multiply(offers.schedules[name].T, offers.responsive[port_map.schedulers], out=values)
    return values


def _damped_slopes(port_map: PortMap, latest: Round, damping: float, level: float) -> Slopes:
    offers, steps, root = latest.offers, len(latest.window), np.sqrt(latest.window.lengths)[:, None]
    packed = _schedule_field(port_map, offers, "slope", steps * (steps + 1) // 2)
    # A few households can have no slope at all in a step, so unit elasticity is added to what is damped.
    elastic = (np.abs(offers.p_kw).max(axis=1) * offers.responsive / level)[port_map.schedulers]
    reactive = np.flatnonzero(port_map.port_role[port_map.scheduler_ports] == REACTIVE)
    turns = Turns(reactive, _schedule_field(port_map, offers, "turn_rad", steps)[:, reactive])
    slopes = Slopes(
        packed, damping * (_schedule_field(port_map, offers, "steepest", steps) + elastic), root, turns
    )
    slopes.diagonal[:] += TUNING.rounding * TUNING.weight_fall * slopes.own_step()
    return slopes


def _supply_curves(port_map: PortMap, offers: Offers) -> SupplyCurves:
    if not (fields := offers.outputs):
        return SupplyCurves(*np.zeros((4, len(offers.price), len(port_map.output_agent))))
    answering, output = offers.responsive[port_map.output_agent], fields["output"].T
    lead, down, up = (
        np.where(answering, fields[name].T - output, 0.0) for name in ("unbounded", "lowest", "highest")
    )
    return SupplyCurves(fields["slope"].T * answering, lead, down, up, output[:, port_map.inverter_outputs])
