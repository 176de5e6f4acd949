"""The `gradient` update: Algorithm 1 of Bahrami and Amini, with the repairs that make it converge.

The state x = (θ, |v|) is held as the powers z = Λ x that it carries, one at each port. With π the port's
price, from λ and γ, p the profile that its agent sent, and ε its step size, a round is

    z = the projection of p − π / ε on the power flow and its limits, in the norm Σ ε z²
    π ← π + ε (z − p)                   the gradient of the Lagrangian
    send π + (its last change)          to agents that are anchored at p

With ε the anchor's stiffness over the rated power, this is the exchange form of ADMM (Boyd, Parikh, Chu,
Peleato and Eckstein, 2011, section 7.3). Each ε then follows the signs of its price's changes, as in Rprop
(Riedmiller and Braun, 1993). The sizes of the agents' answers are never measured.
"""

import numpy as np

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

SCHEDULER_WEIGHT, SUPPLIER_WEIGHT = 0.15, 0.3
"""In price levels."""
SHORTENING, LONGEST = 2.0, 1e4
"""A step is halved when its price turns. It stays between the safe one and this many times that."""
FADING_ROUNDS = 200
"""Over about this many rounds the lengthening diminishes, so that no cycle lasts."""


class Gradient:
    memory = np.zeros(0)
    extrapolation = 1.0
    lengthening = 1.2
    """Of a step whose price keeps its direction."""

    def __init__(self, market: MarketData, start: Start) -> None:
        self._market, self._working, self._price = market, start.working, start.offers.price
        self._level = price_level(market.port_map.states.summed(start.prices[:, 0]), market.rules)
        self._change, self._length = np.zeros(self._price.shape), np.ones(self._price.shape)
        self._curvature = Curvature(market, len(self._price))
        """Of the AC flow. A projection on its tangent alone would cycle where prices are high."""
        self._rounds = 0
        self.signal = self._signal()

    def check_kkt(self, latest: Round) -> KktCheck:
        return check_kkt(self._market, self._working, latest)

    def advance(self, latest: Round, kkt: KktCheck) -> None:
        self._level, self._rounds = kkt.level, self._rounds + 1
        self._curvature.refresh(kkt, latest)
        metric, margins = self._metric(latest), latest.margins
        projection = propose(self._market, self._level, kkt.working, margins, metric, self._curvature)
        change = projection.price - self._price

        longer = self.lengthening ** (1 / (1 + self._rounds / FADING_ROUNDS))
        agreement = change * self._change
        factor = np.select([agreement > 0, agreement < 0], [longer, 1 / SHORTENING], 1)
        self._length = np.clip(self._length * factor, 1.0, LONGEST)
        self._price, self._change, self._working = projection.price, change, projection.working
        self.signal = self._signal()

    def _metric(self, latest: Round) -> ResponseModel:
        """1 / ε. A safe step would suit an agent that is free of all bounds, and held by its anchor alone."""
        port_map, offers = self._market.port_map, latest.offers
        proximal_weight = self._curvature.stiffening * proximal_weights(self._market, self._level)
        share = offers.responsive[port_map.port_agent] / self._length
        ports = port_map.scheduler_ports
        # Appliances with a strictly concave utility have no anchor. They count at an elasticity of one.
        elastic = np.abs(offers.p_kw[port_map.schedulers].T) / np.abs(self._price[:, ports]).clip(self._level)
        schedulers = share[:, ports] * (
            port_map.scheduler_rated_kw / proximal_weight[port_map.schedulers] + elastic
        )
        outputs = (
            share[:, port_map.output_port] * port_map.output_rated_kw / proximal_weight[port_map.output_agent]
        )
        unbounded, root = np.where(outputs > 0, np.inf, 0.0), np.sqrt(latest.window.lengths)[:, None]
        slopes = Slopes(schedulers[:0], np.ascontiguousarray(schedulers), root)
        supply = SupplyCurves(outputs, np.zeros(outputs.shape), -unbounded, unbounded)
        return ResponseModel(self._price, slopes, supply, np.zeros(share.shape), latest.outside_trust_region)

    def _signal(self) -> PriceSignal:
        price = self._price + self.extrapolation * self._change
        return PriceSignal(
            price, self._curvature.stiffening * proximal_weights(self._market, self._level), move_anchor=True
        )


def proximal_weights(market: MarketData, level: float) -> Floats:
    """By agent. A supplier is held as if it were no larger than the feeder, or it would outrun the flow."""
    port_map, rules = market.port_map, market.rules
    in_levels = np.full(port_map.size, SCHEDULER_WEIGHT)
    sizes = np.maximum(port_map.output_rated_kw / rules.nominal_kw, 1.0)
    np.maximum.at(in_levels, port_map.output_agent, SUPPLIER_WEIGHT * sizes)
    return in_levels * level * rules.gradient_step
