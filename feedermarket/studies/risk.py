"""Renewable offers, shortfalls and the voltage at risk, as the operator's weight ϑ varies."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from feedermarket.agents.forecast import Forecast
from feedermarket.agents.specs import Renewable
from feedermarket.errors import refuse
from feedermarket.messages.arrays import Floats
from feedermarket.messages.units import KW_PER_MW
from feedermarket.report.charts import BLUE, GREEN, GREY, INK, RED, TIME, Axis, Chart, band, colour_at, line
from feedermarket.report.page import Figure, ReportSection, Sheet, cell_text
from feedermarket.results import Result
from feedermarket.results.phrases import number
from feedermarket.results.result import with_own_price
from feedermarket.results.settlement import worth
from feedermarket.scenario.building import build_case
from feedermarket.scenario.case import Case
from feedermarket.scenario.loading import with_overrides
from feedermarket.scenario.schema import Scenario
from feedermarket.studies.accounts import supply_cost
from feedermarket.studies.context import StudyContext, StudyResult, agents_at, vary_agents, vary_rules
from feedermarket.studies.paired_runs import PAPER_GENERATORS

_EVEN_SHARES = (np.arange(24) + 0.5) / 24

PAPER_WEIGHTS = (5.0, 50.0)
"""The least and the greatest ϑ that the paper shows."""
_LADDER_STEPS = 4
_LADDER_REACH = 1.5
"""The ladder starts this factor below the least break-even weight, and ends as far above the greatest."""

_WEIGHT = Axis("Risk weight ϑ (currency an hour per p.u.)", "log")
_HEADINGS = {
    "risk_weight": "ϑ",
    "status": "Status",
    "penalty_per_mwh": "Mean β (per MWh)",
    "offered_kwh": "Offered (kWh)",
    "delivered_kwh": "Delivered (kWh)",
    "shortfall_kwh": "Shortfall (kWh)",
    "unused_kwh": "Unused (kWh)",
    "voltage_at_risk_pu_h": "Voltage at risk (p.u.·h)",
    "voltage_lost_pu_h": "Voltage lost (p.u.·h)",
    "ac_voltage_min_pu": "Lowest AC voltage (p.u.)",
    "penalties": "Penalties",
    "supply_cost": "Cost of supply",
}
_BEST_OFFER_HEADINGS = {
    "risk_weight": "ϑ",
    "offered_kwh": "Offered (kWh)",
    "best_offered_kwh": "Best offers (kWh)",
    "expected_profit": "Expected profit",
    "best_expected_profit": "With the best offers",
    "profit_forgone": "Forgone",
}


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
        """A unit's equally likely outputs in a slot. Where only a band is known, they spread over it."""
        unit, forecast = self.units[name], self.forecasts[name]
        if forecast and (fit := forecast.fit_at(slot)):
            return unit.capacity_kw * fit.outcomes(slot, seen=unit.forecast is not None)
        return unit.lowest_kw[slot] + _EVEN_SHARES * (unit.highest_kw[slot] - unit.lowest_kw[slot])


def _renewables(case: Case) -> dict[str, Renewable]:
    return {spec.name: spec.renewable for spec in case.agents if spec.renewable}


def _best_offers(day: Result, distributions: OutputDistributions) -> pd.DataFrame:
    """By row of renewables.csv: the best offer in the band at the run's prices, and expected profits.

    The paper's unit maximises (λ - β) × offer, as if it were paid and fined on all of it. The settlement pays
    λ on what is delivered and fines β on what is not, which makes the best offer a newsvendor's: the quantile
    λ / (λ + β) of the output.
    """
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


def check(context: StudyContext) -> None:
    if not any(spec.renewable for spec in context.case().agents):
        problem = "the risk study needs a renewable generator, and the scenario has none"
        fix = "add one, such as `{bus: NAME, renewable: {kind: pv, capacity_kw: 300}}`"
        raise refuse(context.scenario.origin.file, "generators", problem, fix)


def study(context: StudyContext) -> StudyResult:
    case = vary_agents(context.case(), demand_response=True, foresight=False)

    def day_at(weight: float) -> Result:
        if weight == case.rules.risk_weight:
            return context.plain_day()
        return context.day(f"risk weight {weight:g}", vary_rules(case, risk_weight=weight))

    days = {weight: day_at(weight) for weight in PAPER_WEIGHTS}
    break_even = _break_even_weights(days[PAPER_WEIGHTS[0]], PAPER_WEIGHTS[0])
    days |= {weight: day_at(weight) for weight in _ladder(break_even) if weight not in days}
    days = dict(sorted(days.items()))

    distributions = OutputDistributions(context.scenario, case)
    by_weight = {
        weight: day.renewables.assign(risk_weight=weight).join(_best_offers(day, distributions))
        for weight, day in days.items()
    }
    summary = pd.DataFrame([_figures(day, by_weight[weight], weight) for weight, day in days.items()])
    offers = pd.concat(by_weight.values(), ignore_index=True)
    worst = summary.loc[summary.profit_forgone.idxmax()]
    units = [name for name in agents_at(case, "generator", PAPER_GENERATORS) if name in set(offers.agent)]
    return StudyResult(
        figures={"weights": summary.to_dict("records"), "break_even_weight": break_even.to_dict()},
        tables={"summary": summary, "offers": offers},
        headlines=list(_headlines(summary, worst)),
        sections=[
            ReportSection("Risk", _blocks(days, summary, units), _explanation(break_even)),
            _settlement_section(summary, worst),
        ],
        notes=[
            f"Only a band is known for {name}, so its best offers take the output as spread evenly over that."
            for name, forecast in distributions.forecasts.items()
            if forecast is None
        ],
    )


def _headlines(summary: pd.DataFrame, worst: pd.Series) -> Iterator[Figure]:
    for row in summary.iloc[[0, -1]].itertuples():
        yield Figure("Renewable shortfall", number(row.shortfall_kwh), "kWh", f"at ϑ = {row.risk_weight:,g}")
    yield Figure(
        "Expected profit that renewable offers forgo",
        f"{worst.profit_forgone:,.2f}",
        "at most",
        f"at ϑ = {worst.risk_weight:,g}; they are not the best answer to the settlement",
    )


def _break_even_weights(day: Result, weight: float) -> pd.Series:
    """By unit: the ϑ at which its penalty equals its price, in a typical slot with an open band."""
    rows = with_own_price(day, day.renewables)
    rows = rows[(rows.highest_kw > rows.lowest_kw) & (rows.risk_per_mwh > 0) & (rows.active_per_mwh > 0)]
    return (
        (weight * (rows.active_per_mwh - rows.security_per_mwh) / rows.risk_per_mwh)
        .groupby(rows.agent)
        .median()
    )


def _ladder(break_even: pd.Series) -> list[float]:
    """Weights across the range in which offers change, which depends on the feeder's size and impedance."""
    if break_even.empty:
        return []
    steps = np.geomspace(break_even.min() / _LADDER_REACH, break_even.max() * _LADDER_REACH, _LADDER_STEPS)
    return sorted({float(f"{step:.2g}") for step in steps})


def _figures(day: Result, units: pd.DataFrame, weight: float) -> dict[str, float | str]:
    hours = day.summary["slot_hours"]
    pu_per_kw = units.risk_per_mwh / weight / KW_PER_MW
    return {
        "risk_weight": weight,
        "status": day.status,
        "penalty_per_mwh": units.penalty_per_mwh.mean(),
        "offered_kwh": hours * units.offer_kw.sum(),
        "delivered_kwh": hours * units.delivered_kw.sum(),
        "shortfall_kwh": hours * units.shortfall_kw.sum(),
        "unused_kwh": hours * (units.actual_kw - units.delivered_kw).sum(),
        "voltage_at_risk_pu_h": hours * (pu_per_kw * (units.offer_kw - units.lowest_kw).clip(lower=0)).sum(),
        "voltage_lost_pu_h": hours * (pu_per_kw * units.shortfall_kw).sum(),
        "ac_voltage_min_pu": day.slots.ac_voltage_min_pu.min(),
        "penalties": day.settlement.penalty.sum(),
        "supply_cost": supply_cost(day),
        "best_offered_kwh": hours * units.best_offer_kw.sum(),
        "expected_profit": units.expected_profit.sum(),
        "best_expected_profit": units.best_expected_profit.sum(),
        "profit_forgone": (units.best_expected_profit - units.expected_profit).sum(),
    }


def _blocks(days: Mapping[float, Result], summary: pd.DataFrame, units: list[str]) -> list[Chart | Sheet]:
    first = next(iter(days.values()))
    times, views = first.slots.time.tolist(), {}
    for unit in units:
        rows = first.renewables.agent == unit
        weather = first.renewables[rows]
        views[unit] = [
            *band("Band", times, weather.lowest_kw, weather.highest_kw, GREY),
            *(
                line(f"ϑ = {cell_text(weight)}", times, day.renewables.offer_kw[rows], colour_at(rank))
                for rank, (weight, day) in enumerate(days.items())
            ),
            line("Actual", times, weather.actual_kw, INK, "dash"),
        ]

    def against_weight(**colours: str) -> list[dict]:
        return [
            line(_HEADINGS[name].split(" (")[0], summary.risk_weight, summary[name], colour, dots=True)
            for name, colour in colours.items()
        ]

    return [
        Chart(
            "Offers of one unit", TIME, Axis("Power (kW)"), views, "Equal offers hide each other.", wide=True
        ),
        Chart(
            "Energy of all units",
            _WEIGHT,
            Axis("Energy in the run (kWh)"),
            against_weight(offered_kwh=BLUE, delivered_kwh=GREEN, shortfall_kwh=RED, unused_kwh=GREY),
            "Unused energy is what the weather allowed beyond the offer.",
        ),
        Chart(
            "Voltage risk",
            _WEIGHT,
            Axis("Summed over buses and time (p.u.·h)"),
            against_weight(voltage_at_risk_pu_h=BLUE, voltage_lost_pu_h=RED),
            "At risk: the drop if every unit gave the bottom of its band. Lost: the drop from actual "
            "shortfalls.",
        ),
        Sheet("All weights", summary[list(_HEADINGS)].rename(columns=_HEADINGS)),
    ]


def _settlement_section(summary: pd.DataFrame, worst: pd.Series) -> ReportSection:
    lead = (
        "Under the paper's penalty, offers are not the best answer to the settlement. A unit acts as if β "
        "fell on all that it offers, but it is paid for what it delivers and fined only on what it does not. "
        f"The difference is greatest at ϑ = {worst.risk_weight:,g}. At that run's prices, offering "
        f"{number(worst.best_offered_kwh)} kWh in place of {number(worst.offered_kwh)} would raise the "
        f"expected profit from {number(worst.expected_profit)} to {number(worst.best_expected_profit)}. So "
        "these runs show what the paper's rule does, not how a unit that knows the settlement would offer."
    )
    caption = (
        "All renewable units together. The best offer is the quantile λ / (λ + β) of a unit's output, kept "
        "within its band. Prices are held as they were."
    )
    frame = summary[list(_BEST_OFFER_HEADINGS)].rename(columns=_BEST_OFFER_HEADINGS)
    return ReportSection(
        "Offers and the settlement", [Sheet("Offers against the best ones", frame, caption)], lead
    )


def _explanation(break_even: pd.Series) -> str:
    text = (
        "The penalty β is proportional to ϑ, and a unit's profit is linear in its offer: it offers the top "
        "of its band while the price is above β, and the bottom once β is above the price."
    )
    if break_even.empty:
        return (
            f"{text} No unit here has an open band, a positive price and a positive β, so ϑ changes nothing."
        )
    meeting = " to ".join(dict.fromkeys(number(weight, 2) for weight in (break_even.min(), break_even.max())))
    return (
        f"{text} Here the two typically meet at a ϑ of {meeting}, "
        "so the study adds weights around that to the paper's 5 and 50."
    )
