"""What a price update is given and gives back, and the test of equilibrium that all updates share.

That test is the Karush-Kuhn-Tucker conditions, to a tolerance. Its bounds decide what `cleared` means, and
docs/reference/algorithm.md lists them.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from feedermarket.dno.clearing import Positions, Residuals
from feedermarket.dno.network.constraints import Kind, Margins
from feedermarket.dno.network.model import Network
from feedermarket.dno.offers import Offers, PortMap
from feedermarket.dno.pricing.working_set import WorkingSet, row_scales
from feedermarket.dno.rules import Rules
from feedermarket.messages.arrays import Bools, Floats
from feedermarket.messages.horizon import Horizon, Window

LEAST_LEVEL = 2e-4
"""The price level, as a share of the cap, of a day whose prices are all near zero."""

STILL_PU = 1e-3
"""With losses, the last round may move no voltage by more, so that what is left to move is far less."""

VALUE_SHARE = 0.25
"""The window's imbalances together may be worth this share of the balance tolerance, times its demand."""
LEAST_DEMAND = 0.01
"""The window's demand counts as at least this share of nominal load."""

SCHEDULER_SHARE, SUPPLIER_SHARE = 0.3, 0.05
"""Sent prices must match the marginal values within these shares of the price tolerance. Reactive
output has so little curvature that a small error in its price moves the voltages."""


@dataclass(frozen=True)
class MarketData:
    """The rules, network and agents, which stay the same through the run."""

    rules: Rules
    network: Network
    port_map: PortMap
    horizon: Horizon
    substation_kva: Floats
    """The substation's limits by slot: kW and kvar that it supplies, then kvar and kW that it takes."""


@dataclass(frozen=True)
class Start:
    """Where a slot's rounds begin."""

    offers: Offers
    """The plans that the agents bring, with the prices to send first."""
    working: WorkingSet
    prices: Floats
    """The marginal values, points by (λ, γ) by columns."""
    positions: Positions
    memory: Floats | None
    """The update's own arrays from the last slot, or None in the run's first."""

    @property
    def cold(self) -> bool:
        """Whether there is no earlier equilibrium to start from."""
        return self.memory is None

    def level(self, market: MarketData) -> float:
        """The price level at the prices that are sent first."""
        return price_level(market.port_map.states.summed(self.prices[:, 0]), market.rules)


@dataclass(frozen=True)
class PriceSignal:
    """What the operator sends to the agents in the next round."""

    price: Floats
    """The prices, steps by ports."""
    proximal_weight: Floats
    """Each agent's proximal weight: the price that holds a device its rated power away from its anchor."""
    move_anchor: Bools | bool = False
    """Whether to move the anchor to the last plan first, by agent or for all."""
    wants_slope: bool = False


@dataclass(frozen=True)
class Round:
    """One round's offers, and what they do to the network."""

    window: Window
    offers: Offers
    margins: Margins
    frozen: Bools
    """Whether a column's linearisation no longer follows the offers, and so has no curvature."""
    outside_trust_region: Floats
    """How far suppliers' offers lie beyond the linearisation, steps by ports. As a rule it is zero."""
    voltage_change_pu: float

    @property
    def positions(self) -> Positions:
        """The controls' positions. They are the very same object until a control moves."""
        return self.margins.linearisation.flow.positions


@dataclass(frozen=True)
class KktCheck:
    """How far one round is from equilibrium, and whether the rounds may stop."""

    residuals: Residuals
    prices: Floats
    """The marginal values at the offers' own flow, points by (λ, γ) by columns."""
    nodal: Floats
    """The nodal prices, points by (λ, γ) by steps, with the outer states' in the applied slot."""
    working: WorkingSet
    """The constraints whose multipliers give the prices."""
    in_equilibrium: bool
    stop: bool
    primal_residual: float
    """The worst error of a balance or a limit that a price could mend, in nominal loads."""
    level: float
    """The price level, as `price_level` gives it."""

    @property
    def scarce(self) -> Bools:
        return self.working.scarce(self.prices.shape[2])


class Update(Protocol):
    """A price update. It is built anew in each slot, from the `MarketData` and a `Start`."""

    signal: PriceSignal
    memory: Floats
    """What the update takes into the next slot, with the columns as its last axis."""

    def check_kkt(self, latest: Round) -> KktCheck: ...

    def advance(self, latest: Round, kkt: KktCheck) -> None:
        """Set the next `signal`. `latest` is newer than `kkt` if the controls have just moved."""


def price_level(active_per_mwh: Floats, rules: Rules) -> float:
    """The unit of weights and tolerances, from prices by point and step. A few scarce steps do not set it."""
    by_step = np.abs(active_per_mwh).mean(axis=0)
    return float(max(np.median(by_step), by_step.mean() / 4, LEAST_LEVEL * rules.price_cap_per_mwh))


def check_kkt(market: MarketData, working: WorkingSet, latest: Round) -> KktCheck:
    """Check whether the offers and these multipliers are optimal, over the whole window."""
    rules, offers, margins = market.rules, latest.offers, latest.margins
    working = working.aimed(margins)
    gradients = margins.linearisation.gradients(working.rows)
    prices = margins.linearisation.prices(working.rows, gradients, working.multipliers)
    nodal = market.port_map.states.summed(prices)
    level = price_level(nodal[:, 0], rules)

    complementary, balance_error_kw, limit_error_kw = _complementarity(
        rules, working, margins, gradients, prices
    )
    stationary, price_error = _stationarity(market, offers, prices, level)
    imbalance_kw, imbalance_kvar = np.abs(market.port_map.states.steps(margins.at.balance_kva)).max(axis=1)
    residuals = Residuals(
        imbalance_kw=float(imbalance_kw),
        imbalance_kvar=float(imbalance_kvar),
        limit_error_kw=limit_error_kw,
        dual_residual_per_mwh=float(offers.dual_residual[offers.responsive].max(initial=0.0)),
        price_error_per_mwh=price_error,
        voltage_change_pu=latest.voltage_change_pu,
    )
    still_pu = min(rules.voltage_tolerance_pu, np.inf if market.network.lossless else STILL_PU)
    done = (
        complementary
        and stationary
        and residuals.dual_residual_per_mwh <= rules.price_tolerance * level
        and latest.voltage_change_pu <= still_pu
        and _imbalances_cancel(rules, working, latest, level)
    )
    primal_residual = max(balance_error_kw, limit_error_kw) / rules.nominal_kw
    return KktCheck(residuals, prices, nodal, working, done, done, primal_residual, level)


def _complementarity(
    rules: Rules, working: WorkingSet, margins: Margins, gradients: Floats, prices: Floats
) -> tuple[bool, float, float]:
    """Whether every constraint holds and every priced one binds; and the worst balance and limit, in kW."""
    rows, multipliers, linearisation = working.rows, working.multipliers, margins.linearisation
    values = margins.of(rows)
    slack = rows.is_limit & (multipliers == 0) & (values > 0)
    errors = np.where(np.where(working.capped, values * multipliers < 0, slack), 0.0, np.abs(values))
    errors_kw = errors / row_scales(rows, gradients, linearisation)
    holds = np.all(errors <= working.tolerances(linearisation.limits, rules))
    limit_error_kw = errors_kw[rows.is_limit].max(initial=0.0)
    if len(broken := working.most_broken(margins, prices, rules)):
        beyond_kw = -margins.of(broken) / row_scales(broken, linearisation.gradients(broken), linearisation)
        holds, limit_error_kw = np.False_, max(limit_error_kw, beyond_kw.max())
    return bool(holds), float(errors_kw[~rows.is_limit].max()), float(limit_error_kw)


def _stationarity(market: MarketData, offers: Offers, prices: Floats, level: float) -> tuple[bool, float]:
    """Whether the offers answer the marginal values at their own flow; and the worst difference."""
    port_map, cap = market.port_map, market.rules.price_cap_per_mwh
    gaps = np.abs(np.clip(port_map.port_prices(prices), -cap, cap) - np.clip(offers.price, -cap, cap))
    gaps *= offers.responsive[port_map.port_agent] & port_map.movable
    shares = np.where(np.arange(port_map.ports) < len(port_map.schedulers), SCHEDULER_SHARE, SUPPLIER_SHARE)
    by_step = np.maximum(level, port_map.states.summed(np.abs(prices[:, 0]).max(axis=0)))
    within = gaps <= shares * market.rules.price_tolerance * by_step[:, None]
    return bool(within.all()), float(gaps.max(initial=0.0))


def _imbalances_cancel(rules: Rules, working: WorkingSet, latest: Round, level: float) -> bool:
    """Imbalances that are each within tolerance, but all of one sign, would still bias the welfare."""
    hours, demand_kw = latest.window.hours, -np.minimum(latest.offers.p_kw, 0.0).sum(axis=0)
    demand_kwh = max(demand_kw @ hours, LEAST_DEMAND * rules.nominal_kw * hours.sum())
    active = working[(working.rows.kind == Kind.ACTIVE_BALANCE) & ~working.capped]
    worth = np.clip(active.multipliers, -level, level) @ (
        latest.margins.of(active.rows) * hours[active.rows.column]
    )
    return bool(abs(worth) <= VALUE_SHARE * rules.balance_tolerance * level * demand_kwh)
