"""The `proximal` update, for offers that hold profiles alone.

Agents settle in every round, as in the exchange form of ADMM (Boyd, Parikh, Chu, Peleato and Eckstein, 2011,
section 7.3). That method assumes that every device is free to move, and most are at a bound, so its steps are
far too short. Here the operator takes the step of step.py instead, and estimates from the answers how much
each agent really moves in each slot.
"""

from collections import deque

import numpy as np

from feedermarket.dno.offers import Offers, PortMap
from feedermarket.dno.pricing.loss_curvature import Curvature
from feedermarket.dno.pricing.response import ResponseModel, Slopes, SupplyCurves
from feedermarket.dno.pricing.step import propose
from feedermarket.dno.pricing.update import (
    KktCheck,
    MarketData,
    PriceSignal,
    Round,
    Start,
    check_kkt,
    price_level,
)
from feedermarket.messages.arrays import Floats
from feedermarket.messages.records import NO_OFFER

WEIGHT, SOFTEST, STIFFEST = 0.1, 0.02, 1.0
"""Of schedulers, in price levels. It falls while they are unsettled, and rises to close the balance."""
STEADY, NARROWING = 0.1, 20
"""Over about this many rounds the upper bound falls to STEADY, as wide swings can cycle."""
SOFTENING, STIFFENING = 1.3, 2.0
"""Each round. It falls more slowly than it rises, since the slopes' estimates lag behind it."""
SETTLED = 0.8
"""Of the price tolerance. The margin lets prices move while the balance closes."""
SUPPLIER_WEIGHT = 0.01
"""In price levels. Suppliers do not say where their bounds are, so an anchor must keep them from jumping."""

FREE_SHARE, LEAST_FREE_SHARE = 0.1, 3e-4
"""The share of a scheduler's power that is taken to answer a price: at first, and at least."""
FADING = 0.8
"""That share falls by this factor in a round in which the answer does not bear it out."""
CROSS_TALK = 0.3
"""An answer in one slot may be due to this share of the largest price change in any. Without that, the
estimates run high and a congested day takes 40% more rounds."""
LEAST_ACTIVITY = 1e-3
"""A supplier's output that stands still is taken to be at a bound. Its slope halves, down to this share."""
ON_CIRCLE = 1e-6
"""An inverter within this share of its rating is held by it."""
CAUTIOUS_AFTER = 100
"""Over about this many rounds the estimates grow slower to fall, which damps any cycle."""
TREND_ROUNDS, STRAIGHT = 8, 0.7
"""A price heads one way if its steps in these rounds add up to this share of their sizes."""
HASTENING, RELAXING = 1.5, 2.0
"""How the stiffness rises in each round in which a price travels, and falls back to its bounds afterwards."""


class Proximal:
    memory = np.zeros(0)

    def __init__(self, market: MarketData, start: Start) -> None:
        port_map, offers, slots = market.port_map, start.offers, len(start.offers.price)
        self._market, self._working, self._before = market, start.working, offers
        self._curvature = Curvature(market, slots)
        self._level = price_level(port_map.states.summed(start.prices[:, 0]), market.rules)
        self._weight, self._rounds = WEIGHT * self._level, 0
        self._free = np.full((slots, len(port_map.schedulers)), FREE_SHARE)
        self._recent: deque[Floats] = deque(maxlen=TREND_ROUNDS + 1)
        self._drift = np.zeros(offers.price.shape)
        self._suppliers = _SupplierEstimates(port_map, slots)
        self.signal = self._signal(offers.price)

    def check_kkt(self, latest: Round) -> KktCheck:
        return check_kkt(self._market, self._working, latest)

    def advance(self, latest: Round, kkt: KktCheck) -> None:
        port_map, offers, margins = self._market.port_map, latest.offers, latest.margins
        self._rounds += 1
        fading = FADING ** (1 / (1 + self._rounds / CAUTIOUS_AFTER))
        self._curvature.refresh(kkt, latest)
        # An idle supplier's slope would otherwise hold back a price that travels.
        least = LEAST_ACTIVITY * min(self._level / self._weight, 1.0)
        supply = self._suppliers.curves(self._before, offers, SUPPLIER_WEIGHT * self._level, fading, least)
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
        """A price *travels* if it heads one way by more in a round than any anchor pulls.

        Devices shift energy between slots far more readily than they give it up. So where a limit moves the
        prices of several slots together, the slopes expect a large answer, and the prices would crawl. Stiff
        anchors make those slopes small. This is residual balancing (Boyd et al., section 3.4.1).
        """
        rules, level, proximal_weight = self._market.rules, self._level, self._weight
        settled = dual_residual_per_mwh < SETTLED * rules.price_tolerance * level
        wanted = proximal_weight * STIFFENING if settled else proximal_weight / SOFTENING
        stiffest = (STEADY + STIFFEST / (1 + (self._rounds / NARROWING) ** 2)) * level
        usual = float(np.clip(wanted, *self._curvature.stiffening * np.array([SOFTEST * level, stiffest])))
        if self._pace() > dual_residual_per_mwh:
            return max(usual, min(proximal_weight * HASTENING, rules.price_cap_per_mwh))
        return max(usual, proximal_weight / RELAXING)

    def _pace(self) -> float:
        """The largest step per round among the prices that head one way."""
        if len(self._recent) <= TREND_ROUNDS:
            return 0.0
        steps = np.diff(self._recent, axis=0)
        trend, sizes = np.abs(steps.mean(axis=0)), np.abs(steps)
        return float(
            np.minimum(trend, sizes[-1]).max(initial=0.0, where=trend > STRAIGHT * sizes.mean(axis=0))
        )

    def _learn(self, offers: Offers, moved: Floats, fading: float) -> None:
        count = moved.shape[1]
        step = np.abs(offers.price - self._before.price)[:, :count]
        most = np.maximum(step, CROSS_TALK * step.max(axis=0)) * self._steepest(offers)
        seen = np.divide(
            np.abs(moved - self._drift[:, :count]), most, out=np.zeros(most.shape), where=most > 0
        )
        self._free = np.clip(np.maximum(seen, fading * self._free), LEAST_FREE_SHARE, 1.0)

    def _steepest(self, offers: Offers) -> Floats:
        """If every anchored device were free, and other demand had unit elasticity at its own price."""
        port_map = self._market.port_map
        anchored = port_map.scheduler_rated_kw / self._weight
        price = np.maximum(np.abs(offers.price[:, port_map.scheduler_ports]), self._level)
        return anchored + np.abs(offers.p_kw[port_map.schedulers].T) / price

    def _signal(self, price: Floats) -> PriceSignal:
        port_map = self._market.port_map
        proximal_weight = np.full(port_map.size, self._weight)
        proximal_weight[port_map.suppliers] = SUPPLIER_WEIGHT * self._level
        return PriceSignal(price, proximal_weight, move_anchor=True)


class _SupplierEstimates:
    """Each output's rise of marginal cost, as its answers show it, which saves four rounds in five.

    Arrays are slots by outputs."""

    def __init__(self, port_map: PortMap, slots: int) -> None:
        self._port_map = port_map
        self._rated = port_map.output_rated_kw
        self._cost_slope = np.full(len(self._rated), np.inf)
        self._activity = np.ones((slots, len(self._rated)))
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
        self._activity[:, circled[:, 2]] = 1.0  # Its only bound is the circle.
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
    """Slots by inverters by their three outputs: the part of each price that the rating takes.

    Reactive power has no cost, so the circle takes what the anchor leaves of its price, and pushes radially.
    """
    p, q = output[:, :, 0] + output[:, :, 1], output[:, :, 2]
    binds = (np.hypot(p, q) > (1 - ON_CIRCLE) * rating_kva) & (reactive_price * q > 0)
    active_price = np.divide(reactive_price * p, q, out=np.zeros(p.shape), where=binds)
    return np.stack([active_price, active_price, reactive_price], axis=2)
