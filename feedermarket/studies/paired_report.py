"""The charts, table and headlines of a pair of runs."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from feedermarket.report.charts import BLUE, GREY, ORANGE, TIME, Axis, Chart, Trace, bars, line
from feedermarket.report.page import Figure, Sheet
from feedermarket.results import Result
from feedermarket.results.phrases import number
from feedermarket.studies.paired_runs import MEASURES, Measure, Pair, power_kw

_AGENTS_DRAWN = 12


def _conventional_kw(day: Result) -> pd.DataFrame:
    output = power_kw(day, "generator")
    renewable = day.renewables.pivot(index="slot", columns="agent", values="delivered_kw")
    return output - renewable.reindex_like(output).fillna(0.0)


def profile_charts(pair: Pair, aggregators: Sequence[str], generators: Sequence[str]) -> list[Chart]:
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


def agent_chart(pair: Pair, by_agent: pd.DataFrame, measure: Measure, names: Sequence[str]) -> Chart:
    shown = list(names[:_AGENTS_DRAWN])
    labels, traces = [name.removeprefix(f"{measure.kind}-") for name in shown], []
    for run, name, colour in ("before", pair.before_name, GREY), ("after", pair.after_name, BLUE):
        values = by_agent[by_agent.run == run].groupby("agent")[measure.column]
        means, spreads = values.mean().reindex(shown), values.std().reindex(shown).fillna(0)
        traces.append(bars(name, labels, means, colour, spreads))
    caption = f"Mean and standard deviation over the seeds, for {len(shown)} of {len(names)} agents."
    y_axis = Axis(f"{measure.label.partition(' ')[2].capitalize()} ({measure.unit})")
    return Chart(measure.label, Axis(measure.kind.capitalize(), "category"), y_axis, traces, caption)


def sheet(pair: Pair, summary: pd.DataFrame) -> Sheet:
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
