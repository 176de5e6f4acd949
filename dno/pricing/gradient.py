"""The `gradient` update: Algorithm 1 of Bahrami and Amini, with the repairs that make it converge.

The state x = (θ, |v|) is held as the powers z = Λ x that it carries, one at each port. With π the port's
price, from λ and γ, p the profile that its agent sent, and ε its step size, each round does this:

1. z = the projection of p − π / ε on the power flow and its limits, in the norm Σ ε z².
2. π ← π + ε (z − p), the gradient of the Lagrangian.
3. Lengthen each ε whose price kept its direction, and shorten each whose price turned.
4. Send π plus its last change, and have every agent move its anchor to p.

With ε the proximal weight over the rated power, this is the exchange form of ADMM (Boyd, Parikh, Chu, Peleato
and Eckstein, 2011, section 7.3). The rule for ε is that of Rprop (Riedmiller and Braun, 1993). The sizes of
the agents' answers are never measured.
"""

from dataclasses import dataclass

import numpy as np

from feedermarket.dno.pricing.loss_curvature import Curvature
from feedermarket.dno.pricing.response import ResponseModel, Slopes, SupplyCurves
from feedermarket.dno.pricing.step import propose
from feedermarket.dno.pricing.update import KktCheck, MarketData, PriceSignal, Round, Start, check_kkt
from feedermarket.messages.arrays import Floats


@dataclass(frozen=True)
class GradientTuning:
    """The constants of `gradient`. Proximal weights are in price levels."""

    scheduler_weight: float = 0.15
    supplier_weight: float = 0.3
    shortening: float = 2.0
    """The divisor of a step size whose price turns."""
    longest: float = 1e4
    """A step size stays between the safe one and this many times that."""
    fading_rounds: int = 200
    """Over about this many rounds the lengthening diminishes, so that no cycle lasts."""


TUNING = GradientTuning()


class Gradient:
    memory = np.zeros(0)
    extrapolation = 1.0
    lengthening = 1.2
    """The factor on a step size whose price keeps its direction."""

    def __init__(self, market: MarketData, start: Start) -> None:
        self._market, self._working, self._price = market, start.working, start.offers.price
        self._level = start.level(market)
        self._change, self._length = np.zeros(self._price.shape), np.ones(self._price.shape)
        self._curvature = Curvature(market, len(self._price))
        """The AC flow's curvature. A projection on its tangent alone would cycle where prices are high."""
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

        longer = self.lengthening ** (1 / (1 + self._rounds / TUNING.fading_rounds))
        agreement = change * self._change
        factor = np.select([agreement > 0, agreement < 0], [longer, 1 / TUNING.shortening], 1)
        self._length = np.clip(self._length * factor, 1.0, TUNING.longest)
        self._price, self._change, self._working = projection.price, change, projection.working
        self.signal = self._signal()

    def _metric(self, latest: Round) -> ResponseModel:
        """Return 1 / ε as slopes. The safe ε suits an agent that is held by its anchor and by no bound."""
        port_map, offers = self._market.port_map, latest.offers
        proximal_weight = self._curvature.weight_factor * proximal_weights(self._market, self._level)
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
            price,
            self._curvature.weight_factor * proximal_weights(self._market, self._level),
            move_anchor=True,
        )


def proximal_weights(market: MarketData, level: float) -> Floats:
    """Return each agent's weight. A supplier counts as at most the feeder's size, or it outruns the flow."""
    port_map, rules = market.port_map, market.rules
    in_levels = np.full(port_map.size, TUNING.scheduler_weight)
    sizes = np.maximum(port_map.output_rated_kw / rules.nominal_kw, 1.0)
    np.maximum.at(in_levels, port_map.output_agent, TUNING.supplier_weight * sizes)
    return in_levels * level * rules.gradient_step
