"""What every price update gives to the rounds, and the test of equilibrium that they share."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from feedermarket.dno.clearing import Residuals
from feedermarket.dno.network.constraints import LIMITS, Kind, Margins
from feedermarket.dno.pricing.step import Setting
from feedermarket.dno.pricing.working_set import WorkingSet, row_scales
from feedermarket.dno.roster import Offers
from feedermarket.dno.rules import Rules
from feedermarket.messages.arrays import Floats

LEAST_LEVEL = 2e-4
"""The price level, as a share of the cap, of a day whose prices are all near zero."""

STILL_PU = 1e-3
"""Under `ac` the last round may move no voltage by more, so that what is left to move is far less."""

VALUE_SHARE = 0.25
"""The horizon's imbalances together may be worth this share of the balance tolerance, times its demand."""
LEAST_DEMAND = 0.1
"""That demand counts as at least this share of nominal load."""

SCHEDULER_SHARE, SUPPLIER_SHARE = 0.3, 0.05
"""Sent prices must match the marginal values within these shares of the price tolerance. Reactive
output has so little curvature that a small error in its price moves the voltages."""


@dataclass(frozen=True)
class Quote:
    """The next round's signals."""

    price: Floats
    """Slots by ports."""
    stiffness: Floats
    """By agent."""
    settle: bool = False
    wants_slope: bool = False


@dataclass(frozen=True)
class Round:
    """One round's offers, and what they do to the network."""

    offers: Offers
    margins: Margins
    voltage_change_pu: float


@dataclass(frozen=True)
class Verdict:
    residuals: Residuals
    prices: Floats
    """Buses by (λ, γ) by slots."""
    working: WorkingSet
    """The constraints that explain those prices."""
    in_equilibrium: bool
    stop: bool
    misfit: float
    """The worst error of a balance or a limit that a price could mend, in nominal loads."""
    level: float
    """Of these prices."""


class Update(Protocol):
    quote: Quote
    memory: Floats
    """What the update takes into the next slot, with the slots as its last axis."""

    def judge(self, latest: Round) -> Verdict: ...

    def advance(self, latest: Round, verdict: Verdict) -> None:
        """Set the next `quote`. `latest` may be newer than the verdict, if the controls have just moved."""


def price_level(by_slot: Floats, rules: Rules) -> float:
    """The price that stiffness and tolerances are measured in. A few scarce slots do not set it."""
    return float(max(np.median(by_slot), by_slot.mean() / 4, LEAST_LEVEL * rules.price_cap_per_mwh))


def judge(setting: Setting, working: WorkingSet, latest: Round) -> Verdict:
    """Whether the offers and these multipliers meet the optimality conditions, over the whole horizon."""
    rules, margins, network = setting.rules, latest.margins, latest.margins.network
    working = working.aimed(margins)
    rows, multipliers = working.rows, working.multipliers
    gradients = network.gradients(rows)
    prices = network.prices(rows, gradients, multipliers)

    values, limit = margins.of(rows), rows.kind >= Kind.UNDERVOLTAGE
    excused = np.where(working.capped, values * multipliers < 0, limit & (multipliers == 0) & (values > 0))
    errors = np.where(excused, 0.0, np.abs(values))
    errors_kw = errors / np.where(limit, row_scales(gradients), 1.0)
    harmless = (values > 0) & (errors_kw <= rules.balance_tolerance * rules.nominal_kw)
    broken = working.unpriced(margins, prices, rules)
    fits = not len(broken) and np.all((errors <= working.tolerances(network, rules)) | harmless)
    if len(broken):
        beyond = -margins.of(broken) / row_scales(network.gradients(broken))
        errors_kw, limit = np.append(errors_kw, beyond), np.append(limit, np.isin(broken.kind, LIMITS))

    offers, cap = latest.offers, rules.price_cap_per_mwh
    answering = offers.responsive
    gaps = np.clip(setting.roster.port_prices(prices), -cap, cap) - np.clip(offers.price, -cap, cap)
    gaps = np.abs(gaps) * answering[setting.roster.port_agent]
    shares = np.full(gaps.shape[1], SUPPLIER_SHARE)
    shares[: len(setting.roster.schedulers)] = SCHEDULER_SHARE
    residuals = Residuals(
        imbalance_kw=float(np.abs(margins.balance[0]).max()),
        imbalance_kvar=float(np.abs(margins.balance[1]).max()),
        limit_error_kw=float(errors_kw[limit].max(initial=0.0)),
        distance_per_mwh=float(offers.distance[answering].max(initial=0.0)),
        price_error_per_mwh=float(gaps.max(initial=0.0)),
        voltage_change_pu=latest.voltage_change_pu,
    )
    level = price_level(np.abs(prices[:, 0]).mean(axis=0), rules)
    levels = np.maximum(level, np.abs(prices[:, 0]).max(axis=0))
    settled = (
        residuals.distance_per_mwh <= rules.price_tolerance * level
        and np.all(gaps <= shares * rules.price_tolerance * levels[:, None])
        and latest.voltage_change_pu
        <= min(rules.voltage_tolerance_pu, STILL_PU if network.flow.ac else np.inf)
    )
    done = bool(fits and settled and _worth_little(setting, working, values, latest, level))
    return Verdict(residuals, prices, working, done, done, float(errors_kw.max()) / rules.nominal_kw, level)


def _worth_little(setting: Setting, working: WorkingSet, values: Floats, latest: Round, level: float) -> bool:
    """Imbalances that are each within tolerance, but all of one sign, would still bias the welfare."""
    rules, slots = setting.rules, len(latest.offers.price)
    demand_kwh = max(-np.minimum(latest.offers.p_kw, 0.0).sum(), LEAST_DEMAND * rules.nominal_kw * slots)
    prices = np.clip(working.multipliers[working.rows.kind == Kind.ACTIVE_BALANCE], -level, level)
    imbalances = np.where(working.capped, 0.0, values)[working.rows.kind == Kind.ACTIVE_BALANCE]
    return bool(abs(prices @ imbalances) <= VALUE_SHARE * rules.balance_tolerance * level * demand_kwh)
