"""Percentages, left empty where the base would make them meaningless."""

import numpy as np
from numpy.typing import ArrayLike

from feedermarket.central.verify import LEAST_PRICE_PER_MWH
from feedermarket.messages.arrays import Floats
from feedermarket.results import Result
from feedermarket.studies.accounts import gross_purchases

NEAR_ZERO = 0.05
"""A base is near zero below this share of what it becomes, or of the turnover that a profit is left from."""
ROUNDING = 1e-4
"""The market's tolerances leave less than this share of a whole feeder's figure undecided."""


def percent_change(before: ArrayLike, after: ArrayLike, least: ArrayLike = 0.0) -> Floats:
    """NaN unless the base is above `least`, and neither negative nor near zero."""
    before, after = np.asarray(before, float), np.asarray(after, float)
    sound = before > np.maximum(np.asarray(least), NEAR_ZERO * np.abs(after))
    return np.divide(100 * (after - before), before, out=np.full(before.shape, np.nan), where=sound)


def gross_bill(day: Result) -> float:
    """What all aggregators' customers pay, as a base for percentages. NaN if negative or near zero.

    Exports count by their size. The price cap is no cost, so what it prices counts at the rest's mean price.
    """
    retail, (energy_mwh, bills) = day.households, gross_purchases(day)
    priced = retail.tariff_per_mwh.notna() | retail.slot.isin(day.slots.slot[day.slots.status == "cleared"])
    money, priced_mwh = np.nansum(bills[priced]), energy_mwh[priced].sum()
    return money * energy_mwh.sum() / priced_mwh if money > LEAST_PRICE_PER_MWH * priced_mwh > 0 else np.nan
