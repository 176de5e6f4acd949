"""The `proximal` update, for offers that hold profiles alone. Each round does this:

1. Estimate each supplier's rise of marginal cost, from its last two answers.
2. Estimate the share of each scheduler's power that answers the price, in each step.
3. Lower the proximal weight while agents are far from their anchors, or else raise it.
4. Take the price step of step.py with those slopes, and have every agent move its anchor.

Moving the anchors in every round is the exchange form of ADMM (Boyd, Parikh, Chu, Peleato and Eckstein, 2011,
section 7.3). That method assumes that every device is free to move. Most are at a bound, so without the
estimates its price steps would be far too short.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from feedermarket.dno.offers import Offers, PortMap
from feedermarket.dno.pricing.loss_curvature import Curvature
from feedermarket.dno.pricing.response import ResponseModel, Slopes, SupplyCurves
from feedermarket.dno.pricing.step import propose
from feedermarket.dno.pricing.update import KktCheck, MarketData, PriceSignal, Round, Start, check_kkt
from feedermarket.messages.arrays import Floats
from feedermarket.messages.records import NO_OFFER


@dataclass(frozen=True)
class ProximalTuning:
    """The constants of `proximal`. Proximal weights are in price levels."""

    weight: float = 0.1
    """The schedulers' first weight."""
    least_weight: float = 0.02
    most_weight: float = 1.0
    """How far the weight may at first rise above `steady_weight`."""
    steady_weight: float = 0.1
    """The upper bound to which the weight narrows, since wide swings can cycle."""
    narrowing_rounds: int = 20
    weight_fall: float = 1.3
    """The divisor of the weight in each round in which agents are far from their anchors."""
    weight_rise: float = 2.0
    """The factor on the weight while agents are near. It exceeds the fall, as estimates lag behind a fall."""
    near_share: float = 0.8
    """Agents are near their anchors within this share of the price tolerance. The rest lets prices move."""
    supplier_weight: float = 0.01
    """The suppliers' weight. They do not say where their bounds are, so it must keep them from jumping."""

    free_share: float = 0.1
    """The share of a scheduler's power that is at first taken to answer a price."""
    least_free_share: float = 3e-4
    fading: float = 0.8
    """The factor on the free share in a round in which the answer does not bear it out."""
    cautious_after: int = 100
    """Over about this many rounds the estimates grow slower to fall, which damps any cycle."""
    cross_talk: float = 0.3
    """An answer in one step may be due to this share of the largest price change in any. Without that, the
    estimates run high and a congested day takes 40% more rounds."""
    least_activity: float = 1e-3
    """An output that stands still is taken to be at a bound. Its slope halves, down to this share."""
    on_circle: float = 1e-6
    """An inverter within this share of its rating is held by it."""

    trend_rounds: int = 8
    straight: float = 0.7
    """A price heads one way if its changes in `trend_rounds` add up to this share of their sizes."""
    hastening: float = 1.5
    """The factor on the weight in each round in which a price travels."""
    relaxing: float = 2.0
    """The divisor by which a hastened weight returns to its bounds."""


TUNING = ProximalTuning()


class Proximal:
    memory = np.zeros(0)

    def __init__(self, market: MarketData, start: Start) -> None:
        port_map, offers, steps = market.port_map, start.offers, len(start.offers.price)
        self._market, self._working, self._before = market, start.working, offers
        self._curvature = Curvature(market, steps)
        self._level = start.level(market)
        self._weight, self._rounds = TUNING.weight * self._level, 0
        self._free = np.full((steps, len(port_map.schedulers)), TUNING.free_share)
        self._recent: deque[Floats] = deque(maxlen=TUNING.trend_rounds + 1)
        self._drift = np.zeros(offers.price.shape)
        self._suppliers = _SupplierEstimates(port_map, steps)
        self.signal = self._signal(offers.price)

    def check_kkt(self, latest: Round) -> KktCheck:
        return check_kkt(self._market, self._working, latest)

    def advance(self, latest: Round, kkt: KktCheck) -> None:
        port_map, offers, margins = self._market.port_map, latest.offers, latest.margins
        self._rounds += 1
        fading = TUNING.fading ** (1 / (1 + self._rounds / TUNING.cautious_after))
        self._curvature.refresh(kkt, latest)
        # An idle supplier's slope would otherwise hold back a price that travels.
        least = TUNING.least_activity * min(self._level / self._weight, 1.0)
        supply = self._suppliers.curves(
            self._before, offers, TUNING.supplier_weight * self._level, fading, least
        )
        moved = (offers.at_ports(port_map) - self._before.at_ports(port_map))[:, port_map.scheduler_ports]
        self._learn(offers, moved, fading)

        proximal_weight, self._level = self._weight, kkt.level
        self._recent.append(offers.price[:, port_map.scheduler_ports])
        self._weight = self._next_weight(kkt.residuals.dual_residual_per_mwh)

        # A device that moved in this round is taken to move on, until the price stops it. Without
        # that, congested slots take ten times the rounds.
        self._drift[:, : moved.shape[1]] = proximal_weight / self._weight * moved
        diagonal = self._free * self._steepest(offers) * offers.responsive[port_map.schedulers]
        root = np.sqrt(latest.window.lengths)[:, None]
        slopes = Slopes(np.zeros((0, moved.shape[1])), np.ascontiguousarray(diagonal), root)
        response = ResponseModel(offers.price, slopes, supply, self._drift, latest.outside_trust_region)
        proposal = propose(self._market, self._level, kkt.working, margins, response, self._curvature)
        self._before, self._working, self.signal = offers, proposal.working, self._signal(proposal.price)

    def _next_weight(self, dual_residual_per_mwh: float) -> float:
        """Choose the schedulers' next proximal weight, which rises while some price *travels*.

        A price travels if it heads one way by more in a round than any anchor pulls. Devices shift energy
        between steps far more readily than they give it up. So where a limit moves the prices of several
        steps together, the slopes expect a large answer, and the prices would crawl. A high weight makes
        those slopes small. This is residual balancing (Boyd et al., section 3.4.1).
        """
        rules, level, proximal_weight = self._market.rules, self._level, self._weight
        near = dual_residual_per_mwh < TUNING.near_share * rules.price_tolerance * level
        wanted = proximal_weight * TUNING.weight_rise if near else proximal_weight / TUNING.weight_fall
        most = TUNING.steady_weight + TUNING.most_weight / (1 + (self._rounds / TUNING.narrowing_rounds) ** 2)
        bounds = self._curvature.weight_factor * np.array([TUNING.least_weight * level, most * level])
        usual = float(np.clip(wanted, *bounds))
        if self._pace() > dual_residual_per_mwh:
            return max(usual, min(proximal_weight * TUNING.hastening, rules.price_cap_per_mwh))
        return max(usual, proximal_weight / TUNING.relaxing)

    def _pace(self) -> float:
        """The largest change per round among the prices that head one way."""
        if len(self._recent) <= TUNING.trend_rounds:
            return 0.0
        changes = np.diff(self._recent, axis=0)
        trend, sizes = np.abs(changes.mean(axis=0)), np.abs(changes)
        return float(
            np.minimum(trend, sizes[-1]).max(initial=0.0, where=trend > TUNING.straight * sizes.mean(axis=0))
        )

    def _learn(self, offers: Offers, moved: Floats, fading: float) -> None:
        count = moved.shape[1]
        step = np.abs(offers.price - self._before.price)[:, :count]
        most = np.maximum(step, TUNING.cross_talk * step.max(axis=0)) * self._steepest(offers)
        seen = np.divide(
            np.abs(moved - self._drift[:, :count]), most, out=np.zeros(most.shape), where=most > 0
        )
        self._free = np.clip(np.maximum(seen, fading * self._free), TUNING.least_free_share, 1.0)

    def _steepest(self, offers: Offers) -> Floats:
        """The slopes if every anchored device were free, and other demand had unit elasticity."""
        port_map = self._market.port_map
        anchored = port_map.scheduler_rated_kw / self._weight
        price = np.maximum(np.abs(offers.price[:, port_map.scheduler_ports]), self._level)
        return anchored + np.abs(offers.p_kw[port_map.schedulers].T) / price

    def _signal(self, price: Floats) -> PriceSignal:
        port_map = self._market.port_map
        proximal_weight = np.full(port_map.size, self._weight)
        proximal_weight[port_map.suppliers] = TUNING.supplier_weight * self._level
        return PriceSignal(price, proximal_weight, move_anchor=True)


class _SupplierEstimates:
    """Each output's rise of marginal cost, as its answers show it, which saves four rounds in five.

    Arrays are steps by outputs.
    """

    def __init__(self, port_map: PortMap, steps: int) -> None:
        self._port_map = port_map
        self._rated = port_map.output_rated_kw
        self._cost_slope = np.full(len(self._rated), np.inf)
        self._activity = np.ones((steps, len(self._rated)))
        self._marginal: Floats | None = None

    def curves(
        self, before: Offers, offers: Offers, proximal_weight: float, fading: float, least: float
    ) -> SupplyCurves:
        port_map, rated = self._port_map, self._rated
        per_kw = proximal_weight / np.where(rated > 0, rated, 1.0)
        output = offers.outputs["output"].T if offers.outputs else np.zeros(self._activity.shape)
        moved = np.zeros(output.shape)
        if before.outputs:
            known = before.heard[port_map.output_agent] != NO_OFFER
            moved = (output - before.outputs["output"].T) * known
        price, circled = offers.price[:, port_map.output_port], port_map.inverter_outputs.astype(np.int64)
        marginal = price - per_kw * moved
        marginal[:, circled] -= _circle_prices(
            marginal[:, circled[:, 2]], output[:, circled], port_map.inverter_kva
        )
        moving = np.abs(moved) > 1e-6 * rated
        if self._marginal is not None:
            # A bound only makes the rise look steeper, so the least that was seen is the best estimate.
            seen = np.divide(marginal - self._marginal, moved, out=np.full(moved.shape, np.inf), where=moving)
            self._cost_slope = np.minimum(self._cost_slope, np.maximum(seen, 0.0).min(axis=0))
        self._marginal = marginal if before.outputs else None
        self._activity = np.maximum(np.maximum(moved != 0, self._activity * fading**3), least)
        self._activity[:, circled[:, 2]] = 1.0  # An inverter's reactive power has no bound but its circle.
        answering = (rated > 0) & offers.responsive[port_map.output_agent]
        slope = answering / (per_kw + np.where(np.isfinite(self._cost_slope), self._cost_slope, 0.0))
        slope, lead = slope * self._activity, slope * per_kw * moved
        # The step takes the circles as they are, so it needs their outputs' own costs.
        lead[:, circled] = (slope * (price - marginal))[:, circled]
        down, up = np.full(moved.shape, -np.inf), np.full(moved.shape, np.inf)
        down[:, circled] = port_map.inverter_kva[:, None] * [0, 0, -1] - output[:, circled]
        up[:, circled] = port_map.inverter_kva[:, None] - output[:, circled]
        down, up = np.where(answering, [down, up], 0.0)
        return SupplyCurves(slope, lead, down, up, output[:, circled])


def _circle_prices(reactive_price: Floats, output: Floats, rating_kva: Floats) -> Floats:
    """The part of each price that an inverter's rating takes, steps by inverters by their three outputs.

    Reactive power has no cost, so the circle takes what the anchor leaves of its price, and pushes radially.
    """
    p, q = output[:, :, 0] + output[:, :, 1], output[:, :, 2]
    binds = (np.hypot(p, q) > (1 - TUNING.on_circle) * rating_kva) & (reactive_price * q > 0)
    active_price = np.divide(reactive_price * p, q, out=np.zeros(p.shape), where=binds)
    return np.stack([active_price, active_price, reactive_price], axis=2)
