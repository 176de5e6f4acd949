"""Two ways to run the same days, compared agent by agent and seed by seed, with their charts and table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from feedermarket.central.verify import LEAST_PRICE_PER_MWH
from feedermarket.messages.units import KW_PER_MW
from feedermarket.report.charts import BLUE, GREY, ORANGE, TIME, Axis, Chart, Trace, bars, line
from feedermarket.report.page import Figure, Sheet
from feedermarket.results import Result
from feedermarket.results.phrases import number
from feedermarket.studies.accounts import (
    NEAR_ZERO,
    ROUNDING,
    accounts,
    gross_bill,
    percent_change,
    power_kw,
    supply_cost,
    welfare,
)

PAPER_AGGREGATORS = ("17", "23", "90", "110")
PAPER_GENERATORS = ("15", "60")
"""The buses whose agents the paper draws. Where a scenario has them, they are shown first."""

_IDLE_KW = 1e-3
"""An agent whose mean power is below this has no peak-to-average ratio."""
_ARBITRARY_ZERO = {"aggregator_profit", "aggregator_utility", "welfare"}
"""The measures that hold utility, whose zero is a convention. A percentage of them says nothing."""
_PRICED = {"aggregator_profit", "aggregator_bill", "generator_profit", "generator_revenue", "highest_price"}
"""The measures that follow the price cap in a slot that does not clear."""

_AGENTS_DRAWN = 12


@dataclass(frozen=True)
class Measure:
    label: str
    unit: str
    kind: str
    """The kind of agent that it is a mean over, or `market` for a figure of the whole market."""
    column: str


MEASURES = {
    "aggregator_peak": Measure("Aggregators' peak load", "kW", "aggregator", "peak_kw"),
    "aggregator_profit": Measure("Aggregators' profit", "currency", "aggregator", "profit"),
    "generator_peak_to_average": Measure(
        "Generators' peak-to-average ratio", "ratio", "generator", "peak_to_average"
    ),
    "generator_profit": Measure("Generators' profit", "currency", "generator", "profit"),
    "aggregator_energy": Measure("Aggregators' energy", "kWh", "aggregator", "energy_kwh"),
    "aggregator_deferred": Measure(
        "Aggregators' energy left to be bought", "kWh", "aggregator", "deferred_kwh"
    ),
    "aggregator_bill": Measure("Aggregators' bill", "currency", "aggregator", "turnover"),
    "aggregator_utility": Measure("Aggregators' utility", "currency", "aggregator", "utility"),
    "generator_energy": Measure("Generators' energy", "kWh", "generator", "energy_kwh"),
    "generator_revenue": Measure("Generators' revenue", "currency", "generator", "turnover"),
    "generator_cost": Measure("Generators' cost", "currency", "generator", "cost"),
    "feeder_peak": Measure("The feeder's peak load", "kW", "market", "peak_kw"),
    "generation_peak_to_average": Measure(
        "Peak-to-average ratio of all generators together", "ratio", "market", "peak_to_average"
    ),
    "load_at_old_peak": Measure("Load in the slot of the old peak", "kW", "market", "old_peak_kw"),
    "highest_price": Measure("Highest mean price of a slot", "per MWh", "market", "highest_price_per_mwh"),
    "supply_cost": Measure("Cost of supply", "currency", "market", "cost"),
    "shortfall": Measure("Renewable shortfall", "kWh", "market", "shortfall_kwh"),
    "welfare": Measure("Welfare", "currency", "market", "welfare"),
}


def _agent_figures(day: Result, kind: str) -> pd.DataFrame:
    power, books = power_kw(day, kind), accounts(day).set_index("agent")
    books = books[books.kind == kind]
    sign = -1 if kind == "aggregator" else 1
    return books[["kind", "bus", "utility", "cost", "penalty", "profit"]].assign(
        turnover=sign * books.payment,
        energy_kwh=sign * books.energy_kwh,
        peak_kw=power.max(),
        peak_to_average=power.max() / power.mean().where(power.mean() > _IDLE_KW),
        deferred_kwh=books.deferred_kwh,
        deferred_value=books.deferred_value,
    )


def _figures(day: Result, old_peak_slot: int) -> dict[str, pd.DataFrame]:
    load_kw = power_kw(day, "aggregator").sum(axis=1)
    output_kw = power_kw(day, "generator").sum(axis=1)
    market = {
        "peak_to_average": output_kw.max() / output_kw.mean() if output_kw.mean() > _IDLE_KW else np.nan,
        "peak_kw": load_kw.max(),
        "old_peak_kw": load_kw[old_peak_slot],
        "highest_price_per_mwh": day.prices.groupby("slot").active_per_mwh.mean().max(),
        "cost": supply_cost(day),
        "shortfall_kwh": day.summary["energy_kwh"]["shortfall"],
        "welfare": welfare(day),
        "bill": gross_bill(day),
        "energy_kwh": load_kw.sum() * day.summary["slot_hours"],
    }
    return {kind: _agent_figures(day, kind) for kind in ("aggregator", "generator")} | {
        "market": pd.DataFrame([market], dtype=float)
    }


def _least_base(name: str, before: Mapping[str, pd.DataFrame], agents: pd.Index) -> pd.Series:
    """By agent: what a measure must exceed in the run before, for a percentage of it to mean something."""
    measure, demand = MEASURES[name], before["aggregator"]
    whole = {"currency": demand.turnover, "kWh": demand.energy_kwh, "kW": demand.peak_kw}
    if name in _ARBITRARY_ZERO:
        floor = np.inf
    elif measure.unit in whole:
        floor = ROUNDING * whole[measure.unit].abs().sum() / len(agents)
    else:
        floor = LEAST_PRICE_PER_MWH if measure.unit == "per MWh" else 0.0
    least, own = pd.Series(floor, agents), before[measure.kind]
    if measure.column == "profit":
        least = least.clip(lower=NEAR_ZERO * own.turnover.abs())
    if measure.unit == "currency":
        least = least.clip(lower=NEAR_ZERO * LEAST_PRICE_PER_MWH * own.energy_kwh.abs() / KW_PER_MW)
    return least


def _compared(name: str, runs: Sequence[Mapping[str, pd.DataFrame]], scarce: bool) -> dict[str, float]:
    """A measure's means over agents, from the figures of the runs before, after, and on any flat tariff."""
    measure, at_cap = MEASURES[name], scarce and name in _PRICED
    values = pd.concat([each[measure.kind][measure.column] for each in runs], axis=1, ignore_index=True)
    values = values.dropna(subset=[0, 1])
    if values.empty:
        return {}
    before, after, *flat = values.mean(skipna=False)
    least = _least_base(name, runs[0], values.index)
    percent = np.nan if at_cap else float(percent_change(before, after, least.mean()))
    own_percent = pd.Series(percent_change(values[0], values[1], least)).mean()
    money = (after - before) * len(values) if measure.unit == "currency" and not at_cap else np.nan
    row = {
        "before": before,
        "after": after,
        "change": after - before,
        "percent": percent,
        "agent_percent": own_percent if np.isfinite(percent) else np.nan,
        "percent_of_bill": 100 * money / runs[0]["market"].bill.item(),
    }
    if flat:
        split_at = np.nan if at_cap else flat[0]
        row |= {"flat": flat[0], "more_use": split_at - before, "shifting": after - split_at}
    return row


@dataclass(frozen=True)
class PairedRuns:
    """Two ways to run a scenario. `before` and `after` hold a run for each seed."""

    before_name: str
    after_name: str
    before: Mapping[int, Result]
    after: Mapping[int, Result]
    flat: Mapping[int, Result] = field(default_factory=dict)
    """Days on a flat tariff, which split each change into that at a flat price and the rest."""

    def days(self, seed: int) -> list[Result]:
        """A seed's runs: before, after, and on the flat tariff if there is one."""
        return [each[seed] for each in (self.before, self.after, self.flat) if each]

    def by_seed(self) -> pd.DataFrame:
        rows = []
        for seed in self.before:
            days = self.days(seed)
            peak_slot = power_kw(days[0], "aggregator").sum(axis=1).idxmax()
            figures = [_figures(day, peak_slot) for day in days]
            scarce = any(day.status != "cleared" for day in days)
            for name, measure in MEASURES.items():
                if row := _compared(name, figures, scarce):
                    rows.append({"seed": seed, "measure": name, "unit": measure.unit, **row})
        return pd.DataFrame(rows)

    def by_agent(self) -> pd.DataFrame:
        parts = [
            _agent_figures(day, kind).reset_index().assign(run=name, seed=seed)
            for name, days in (("before", self.before), ("after", self.after))
            for seed, day in days.items()
            for kind in ("aggregator", "generator")
        ]
        table = pd.concat([part for part in parts if len(part)], ignore_index=True)
        return table[["seed", "run", *table.columns.drop(["seed", "run"])]]

    def profiles(self) -> pd.DataFrame:
        """The first seed's power, agent by agent."""
        before, after, *_ = self.days(min(self.before))
        keys = before.dispatch[["slot", "agent", "kind", "bus"]]
        return keys.assign(
            before_p_kw=before.dispatch.delivered_p_kw, after_p_kw=after.dispatch.delivered_p_kw
        )


def over_seeds(by_seed: pd.DataFrame) -> pd.DataFrame:
    """Each column's mean, and the standard deviation of changes. One empty seed leaves them empty."""
    groups, columns = by_seed.groupby("measure", sort=False), {}
    for name in by_seed.columns.drop(["seed", "measure", "unit"]):
        whole = groups[name].count() == groups.size()
        columns[name] = groups[name].mean().where(whole)
        if name not in ("before", "after", "flat"):
            columns[f"{name}_spread"] = groups[name].std().where(whole)
    return pd.DataFrame({"unit": groups.unit.first(), **columns}).reset_index()


def _conventional_kw(day: Result) -> pd.DataFrame:
    output = power_kw(day, "generator")
    renewable = day.renewables.pivot(index="slot", columns="agent", values="delivered_kw")
    return output - renewable.reindex_like(output).fillna(0.0)


def profile_charts(pair: PairedRuns, aggregators: Sequence[str], generators: Sequence[str]) -> list[Chart]:
    seed = min(pair.before)
    days, caption = pair.days(seed), f"Seed {seed}."
    times = days[0].slots.time

    def lines(before: pd.Series, after: pd.Series, *flat: pd.Series) -> list[Trace]:
        return [
            line(pair.before_name, times, before, GREY),
            *(line("Flat tariff", times, each, ORANGE, "dot") for each in flat),
            line(pair.after_name, times, after, BLUE),
        ]

    load, output = [power_kw(day, "aggregator") for day in days], [_conventional_kw(day) for day in days]
    total_load = [each.sum(axis=1) for each in load]
    prices = [day.prices.groupby("slot").active_per_mwh.mean() for day in days]
    charts = [
        Chart("Load of all aggregators", TIME, Axis("Load (kW)"), lines(*total_load), caption),
        Chart("Mean price over the buses", TIME, Axis("Price (per MWh)"), lines(*prices), caption),
    ]
    for title, axis, names, powers in (
        ("Load of one aggregator", "Load (kW)", aggregators, load),
        ("Conventional output of one generator", "Output (kW)", generators, output),
    ):
        if views := {name: lines(*(each[name] for each in powers)) for name in names}:
            charts.append(Chart(title, TIME, Axis(axis), views, caption))
    return charts


def agent_chart(pair: PairedRuns, by_agent: pd.DataFrame, measure: Measure, names: Sequence[str]) -> Chart:
    shown = list(names[:_AGENTS_DRAWN])
    labels, traces = [name.removeprefix(f"{measure.kind}-") for name in shown], []
    for run, name, colour in ("before", pair.before_name, GREY), ("after", pair.after_name, BLUE):
        values = by_agent[by_agent.run == run].groupby("agent")[measure.column]
        means, spreads = values.mean().reindex(shown), values.std().reindex(shown).fillna(0)
        traces.append(bars(name, labels, means, colour, spreads))
    caption = f"Mean and standard deviation over the seeds, for {len(shown)} of {len(names)} agents."
    y_axis = Axis(f"{measure.label.partition(' ')[2].capitalize()} ({measure.unit})")
    return Chart(measure.label, Axis(measure.kind.capitalize(), "category"), y_axis, traces, caption)


def sheet(pair: PairedRuns, summary: pd.DataFrame) -> Sheet:
    headings = {
        "unit": "Unit",
        "before": pair.before_name,
        "after": pair.after_name,
        "change": "Change",
        "change_spread": "±",
        "more_use": "At a flat price",
        "shifting": "From varying prices",
        "percent_of_bill": "% of the bill",
        "percent": "Change (%)",
        "percent_spread": "± (%)",
        "agent_percent": "Mean of agents' own changes (%)",
        "paper_percent": "The paper (%)",
    }
    frame = summary[[name for name in headings if name in summary]].round(4).rename(columns=headings)
    frame.insert(0, "Measure", [MEASURES[name].label for name in summary.measure])
    caption = (
        "Agents' figures are means for one agent over the run. Energy and money count what was left to "
        "be bought after it. ± is the standard deviation over the seeds. The bill is that of all "
        "aggregators in the first run. A base that is negative, near zero or holds utility has no "
        "percentage."
    )
    return Sheet("All measures", frame, caption)


def headline(summary: pd.DataFrame, name: str, remark: str) -> list[Figure]:
    """The measure's headline figure, or none where the scenario has no agent for it."""
    figures = []
    for _, row in summary[summary.measure == name].iterrows():
        unit = "" if row.unit in ("ratio", "currency") else f" {row.unit}"
        value, spread = f"{row.percent:+z.1f}%", f"± {row.percent_spread:.1f}"
        if np.isnan(row.percent):
            value, spread = f"{row.change:+z,.2f}{unit}", f"± {row.change_spread:,.2f}"
        parts = [f"{number(row.before)} to {number(row.after)}{unit}"]
        if np.isfinite(row.percent_of_bill):
            parts.append(f"{row.percent_of_bill:+z.1f}% of the bill")
        if np.isfinite(row.get("shifting", np.nan)):
            flat = f"{row.more_use:+z,.2f}{unit} at a flat price"
            parts.append(f"{flat} and {row.shifting:+z,.2f} from varying prices")
        if MEASURES[name].kind != "market" and np.isfinite(row.agent_percent):
            parts.append(f"mean of the {MEASURES[name].kind}s' own changes: {row.agent_percent:+z.1f}%")
        spread = spread if np.isfinite(row.change_spread) else ""
        figures.append(Figure(MEASURES[name].label, value, spread, "; ".join([*parts, remark])))
    return figures
