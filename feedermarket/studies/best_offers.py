"""What a renewable unit would offer if it answered the settlement, and not the paper's penalty.

The paper's unit maximises (λ - β) × offer, as if it were paid and fined on all of it. The settlement pays λ
on what is delivered and fines β on what is not, which makes the best offer a newsvendor's: the quantile
λ / (λ + β) of the output.
"""

import numpy as np
import pandas as pd

from feedermarket.agents.forecast import Forecast
from feedermarket.agents.specs import GeneratorSpec, Renewable
from feedermarket.messages.arrays import Floats
from feedermarket.results import Result
from feedermarket.results.result import with_own_price
from feedermarket.results.settlement import worth
from feedermarket.scenario.building import build_case
from feedermarket.scenario.case import Case
from feedermarket.scenario.loading import with_overrides
from feedermarket.scenario.schema import Scenario

_EVEN_SHARES = (np.arange(24) + 0.5) / 24


class OutputDistributions:
    """The equally likely outputs of a case's renewable units, given what each knows as a slot begins."""

    def __init__(self, scenario: Scenario, case: Case) -> None:
        self.units = _renewables(case)
        # A unit with a fixed band holds no quantiles, but the same unit with a rolling forecast does.
        rolling = {
            f"generators.{index}.renewable.forecast": "rolling"
            for index, each in enumerate(scenario.generators)
            if each.renewable and not each.renewable.band and each.renewable.forecast == "fixed"
        }
        fitted = _renewables(build_case(with_overrides(scenario, rolling))) if rolling else self.units
        self.forecasts: dict[str, Forecast | None] = {name: unit.forecast for name, unit in fitted.items()}

    def outputs_kw(self, name: str, slot: int) -> Floats:
        """Where only a band is known, they are spread evenly over it."""
        unit, forecast = self.units[name], self.forecasts[name]
        if forecast and (fit := forecast.fit_at(slot)):
            return unit.capacity_kw * fit.outcomes(slot, seen=unit.forecast is not None)
        return unit.lowest_kw[slot] + _EVEN_SHARES * (unit.highest_kw[slot] - unit.lowest_kw[slot])


def _renewables(case: Case) -> dict[str, Renewable]:
    return {
        spec.name: spec.renewable
        for spec in case.agents
        if isinstance(spec, GeneratorSpec) and spec.renewable
    }


def best_offers(day: Result, distributions: OutputDistributions) -> pd.DataFrame:
    """By row of renewables.csv: the best offer in the band at the run's prices, and expected profits."""
    hours, found = day.summary["slot_hours"], []
    for row in with_own_price(day, day.renewables).itertuples():
        outputs_kw = distributions.outputs_kw(row.agent, row.slot)
        least_kw = 0.0 if distributions.units[row.agent].curtail else row.lowest_kw
        # Expected profit is linear between these. The unit's own offer is first, and so wins a tie.
        corners_kw = np.clip([least_kw, row.highest_kw, *outputs_kw], least_kw, row.highest_kw)
        offers_kw = np.append(row.offer_kw, corners_kw)
        delivered_kw = np.minimum(offers_kw[:, None], outputs_kw).mean(axis=1)
        profits = worth(row.active_per_mwh, delivered_kw, hours)
        profits -= worth(row.penalty_per_mwh, offers_kw - delivered_kw, hours)
        found.append((profits[0], offers_kw[profits.argmax()], profits.max()))
    columns = ["expected_profit", "best_offer_kw", "best_expected_profit"]
    return pd.DataFrame(found, day.renewables.index, columns)
