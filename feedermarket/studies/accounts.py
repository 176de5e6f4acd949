"""What the studies read from a finished run: its accounts, their percentages, and the tariffs they imply."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from feedermarket.central.verify import LEAST_PRICE_PER_MWH
from feedermarket.messages.arrays import Floats, Ints
from feedermarket.messages.units import HOURS_A_DAY, KW_PER_MW
from feedermarket.results import Result
from feedermarket.scenario.building.supply import trades
from feedermarket.scenario.case import Case

NEAR_ZERO = 0.05
"""A base is near zero below this share of what it becomes, or of the turnover that a profit is left from."""
ROUNDING = 1e-4
"""The market's tolerances leave less than this share of a whole feeder's figure undecided."""

_PEAK_SHARE = 1 / 3
"""The share of the clock's hours that time of use prices as the peak."""


def accounts(run: Result) -> pd.DataFrame:
    """settlement.csv, as if each agent had also bought and used its deferred energy.

    Else a run would seem to save whatever it only put off: a car that waits, or a house that ends cold.

    Energy and profit take the agent's own figures. To split the latter into payment and utility, and for
    `deferred_cost`, that energy costs the mean price of its bus in the cleared slots of the last 24 hours.
    Customers on a tariff pay its mean over those hours.
    """
    books, slots = run.settlement, run.slots
    last_day = slots[slots.slot >= run.summary["slots"] - HOURS_A_DAY / run.summary["slot_hours"]]
    cleared = last_day.slot[last_day.status == "cleared"]
    prices = run.prices[run.prices.slot.isin(cleared if len(cleared) else last_day.slot)]
    price_per_mwh = books.bus.map(prices.groupby("bus").active_per_mwh.mean()).fillna(0.0)
    retail = run.households[run.households.slot.isin(last_day.slot)]
    tariff_per_mwh = books.agent.map(retail.groupby("agent").tariff_per_mwh.mean()).fillna(price_per_mwh)
    cost = books.deferred_kwh * price_per_mwh / KW_PER_MW
    margin = books.deferred_kwh * tariff_per_mwh / KW_PER_MW - cost
    return books.assign(
        energy_kwh=books.energy_kwh - books.deferred_kwh,
        payment=books.payment - cost,
        utility=books.utility + books.deferred_value + cost,
        profit=books.profit + books.deferred_value,
        bill=books.bill + (cost + margin) * (books.kind == "aggregator"),
        margin=books.margin + margin,
        deferred_cost=cost,
    )


def welfare(run: Result) -> float:
    money = run.summary["money"]
    return float(money["welfare"] + money["deferred_value"])


def supply_cost(run: Result) -> float:
    books = accounts(run)
    return float(books.cost.sum() + books.deferred_cost.sum())


def power_kw(day: Result, kind: str) -> pd.DataFrame:
    """The delivered load of aggregators, or output of generators, in kW: slots by agents."""
    rows = day.dispatch[day.dispatch.kind == kind]
    power = rows.pivot(index="slot", columns="agent", values="delivered_p_kw").reindex(day.slots.slot)
    return -power if kind == "aggregator" else power


def _gross_purchases(day: Result) -> tuple[Floats, Floats]:
    """The MWh and the bill of each row of `households`.

    Exports count by their size, so that a net load near zero still has a mean price.
    """
    load_kw = -day.dispatch.delivered_p_kw[day.dispatch.kind == "aggregator"].to_numpy()
    energy_mwh = np.abs(load_kw) * day.summary["slot_hours"] / KW_PER_MW
    return energy_mwh, np.sign(load_kw) * day.households.bill.to_numpy()


def percent_change(before: ArrayLike, after: ArrayLike, least: ArrayLike = 0.0) -> Floats:
    """The change in percent. NaN unless the base is above `least`, and neither negative nor near zero."""
    before, after = np.asarray(before, float), np.asarray(after, float)
    sound = before > np.maximum(np.asarray(least), NEAR_ZERO * np.abs(after))
    return np.divide(100 * (after - before), before, out=np.full(before.shape, np.nan), where=sound)


def gross_bill(day: Result) -> float:
    """What all aggregators' customers pay, as a base for percentages. NaN if negative or near zero.

    Exports count by their size. The price cap is no cost, so what it prices counts at the rest's mean price.
    """
    retail, (energy_mwh, bills) = day.households, _gross_purchases(day)
    priced = retail.tariff_per_mwh.notna() | retail.slot.isin(day.slots.slot[day.slots.status == "cleared"])
    money, priced_mwh = np.nansum(bills[priced]), energy_mwh[priced].sum()
    return money * energy_mwh.sum() / priced_mwh if money > LEAST_PRICE_PER_MWH * priced_mwh > 0 else np.nan


@dataclass(frozen=True)
class PricesPaid:
    """What all aggregators' customers drew and paid in a run, and tariffs that collect as much on that load.

    A tariff is per MWh, for each slot of the horizon's span.
    """

    case: Case
    energy_mwh: Floats
    """The energy drawn in each slot of the run."""
    per_mwh: Floats

    @classmethod
    def of(cls, case: Case, day: Result) -> "PricesPaid":
        """The price cap is no cost, so a slot that did not clear counts as the dearest that did."""
        shape, wholesale = (case.horizon.slots, -1), case.substation.supply.cost_per_mwh[: case.horizon.slots]
        energy_mwh, money = (each.reshape(shape).sum(axis=1) for each in _gross_purchases(day))
        priced = (day.slots.status == "cleared").to_numpy() & (energy_mwh > 0)
        if not priced.any():
            return cls(case, energy_mwh, wholesale)
        per_mwh = np.divide(money, energy_mwh, out=np.zeros_like(money), where=priced)
        return cls(case, energy_mwh, np.where(priced, per_mwh, per_mwh[priced].max()))

    def flat(self) -> float:
        return self._mean(self.per_mwh)

    def peak_hours(self) -> Ints:
        """The dearest hours of the clock. Any that only the look-ahead reaches rank by wholesale price."""
        passed_through = pd.Series(self.passed_through()).groupby(self._clock_hours()).mean()
        by_hour = self._by_hour().combine_first(passed_through)
        return np.sort(by_hour.nlargest(max(round(_PEAK_SHARE * len(by_hour)), 1)).index.to_numpy())

    def time_of_use(self) -> Floats:
        is_peak = np.isin(self._clock_hours(), self.peak_hours())
        tariff = self.passed_through()
        for period in is_peak, ~is_peak:
            if (in_run := period[: len(self.per_mwh)]).any():
                tariff[period] = self._mean(self.per_mwh, in_run)
            elif period.any():
                tariff[period] = tariff[period].mean()
        return tariff

    def passed_through(self) -> Floats:
        """The wholesale price plus a constant. Where nothing is traded, the feeder's own price stands in."""
        supply, slots = self.case.substation.supply, len(self.per_mwh)
        if trades(supply):
            return supply.cost_per_mwh + self.flat() - self._mean(supply.cost_per_mwh[:slots])
        later = self._by_hour().reindex(self._clock_hours()[slots:], fill_value=self.flat())
        return np.append(self.per_mwh, later)

    def _mean(self, per_mwh: Floats, chosen: np.ndarray | bool = True) -> float:
        weights = self.energy_mwh * chosen
        return float(np.average(per_mwh, weights=weights if weights.any() else None))

    def _clock_hours(self) -> Ints:
        return np.array([int(self.case.time_label(slot)[:2]) for slot in range(self.case.horizon.span)])

    def _by_hour(self) -> pd.Series:
        return pd.Series(self.per_mwh).groupby(self._clock_hours()[: len(self.per_mwh)]).mean()
