"""Scheduled appliances against the paper's benchmark, in which they run at nominal power on waking."""

from collections.abc import Iterator

import pandas as pd

from feedermarket.report.charts import Chart
from feedermarket.report.page import ReportSection, Sheet
from feedermarket.results import Result
from feedermarket.results.phrases import counted, number
from feedermarket.studies.accounts import PricesPaid
from feedermarket.studies.context import StudyContext, StudyResult, agents_at, require_households, vary_agents
from feedermarket.studies.paired_runs import (
    MEASURES,
    PAPER_AGGREGATORS,
    PAPER_GENERATORS,
    PairedRuns,
    agent_chart,
    headline,
    over_seeds,
    profile_charts,
    sheet,
)

PAPER_PERCENT = {
    "aggregator_peak": -14.5,
    "aggregator_profit": 17.8,
    "generator_peak_to_average": -13.0,
    "generator_profit": 10.3,
}
"""What Bahrami and Amini report in their Section IV, each as an average over the agents."""


def check(context: StudyContext) -> None:
    require_households(context, "demand-response")


def study(context: StudyContext) -> StudyResult:
    def benchmark(seed: int) -> Result:
        case = vary_agents(context.case(seed), demand_response=False, foresight=False)
        return context.day(f"benchmark, seed {seed}", case)

    def on_flat_tariff(seed: int) -> Result:
        case = vary_agents(
            context.case(seed), demand_response=True, foresight=False, tariff_per_mwh=flat[seed]
        )
        return context.day(f"flat tariff, seed {seed}", case, may_violate=True)

    flat = {seed: PricesPaid.of(context.case(seed), context.plain_day(seed)).flat() for seed in context.seeds}
    pair = PairedRuns(
        "Benchmark",
        "Demand response",
        {seed: benchmark(seed) for seed in context.seeds},
        {seed: context.plain_day(seed) for seed in context.seeds},
        {seed: on_flat_tariff(seed) for seed in context.seeds},
    )
    by_seed, by_agent = pair.by_seed(), pair.by_agent()
    summary = over_seeds(by_seed)
    summary.insert(
        summary.columns.get_loc("percent_of_bill"), "paper_percent", summary.measure.map(PAPER_PERCENT)
    )
    by_seed["flat_tariff_per_mwh"] = by_seed.seed.map(flat)

    names = {
        "aggregator": agents_at(context.case(), "aggregator", PAPER_AGGREGATORS),
        "generator": agents_at(context.case(), "generator", PAPER_GENERATORS),
    }
    measures = [MEASURES[name] for name in PAPER_PERCENT if names[MEASURES[name].kind]]
    blocks: list[Chart | Sheet] = [
        *profile_charts(pair, names["aggregator"], names["generator"]),
        *(agent_chart(pair, by_agent, measure, names[measure.kind]) for measure in measures),
        sheet(pair, summary),
    ]
    return StudyResult(
        figures=summary.set_index("measure").to_dict("index"),
        tables={"summary": summary, "seeds": by_seed, "agents": by_agent, "profiles": pair.profiles()},
        headlines=[
            figure
            for name, percent in PAPER_PERCENT.items()
            for figure in headline(summary, name, f"the paper: {percent:+g}% on average")
        ],
        sections=[ReportSection("Demand response", blocks, _explanation(summary, len(context.seeds)))],
        notes=list(_notes(context, pair, sum(flat.values()) / len(flat))),
    )


def _notes(context: StudyContext, pair: PairedRuns, flat_per_mwh: float) -> Iterator[str]:
    yield (
        f"The change at a flat price is that from the benchmark to a tariff of {flat_per_mwh:z,.2f} per MWh, "
        "the mean price paid with demand response. It comes from using more or less, and from moving to "
        "preferred hours. The rest is from varying prices. Where prices tie, an appliance that does not mind "
        "waiting can move for no gain, and peaks show that too."
    )
    if any(day.status != "cleared" for seed in context.seeds for day in pair.days(seed)):
        yield (
            "Where a slot does not clear, payments follow the price cap, so they have no percentage and are "
            "not split. Welfare is not charged for a broken limit, which flatters the run that breaks it."
        )
    if context.scenario.aggregators.tariff_per_mwh is not None:
        yield (
            "Households answer the scenario's tariff here, and no nodal price. Bills and profits are still "
            "at nodal prices, for aggregators and their customers together. `study tariffs` tells them apart."
        )


def _explanation(summary: pd.DataFrame, seeds: int) -> str:
    """Where the changes in profit come from, in money."""
    table = summary.set_index("measure")

    def moves(name: str) -> str:
        return f"{'rises' if table.change[name] > 0 else 'falls'} by {number(abs(table.change[name]))}"

    text = (
        f"In the benchmark, appliances run at nominal power as they wake. Over {counted(seeds, 'seed')}, "
        f"with demand response a mean aggregator's energy {moves('aggregator_energy')} kWh, its bill "
        f"{moves('aggregator_bill')} and its utility {moves('aggregator_utility')}, so its profit "
        f"{moves('aggregator_profit')}. Appliances may now leave their nominal use, which is worth something "
        f"even at a flat price: welfare changes by {table.more_use['welfare']:z,.2f} there, and by "
        f"{table.shifting['welfare']:z,.2f} more where prices vary."
    )
    if any(deferred := table.loc["aggregator_deferred", ["before", "after"]]):
        text += (
            f" That counts the energy left to be bought after the run: {number(deferred.before)} kWh in the "
            f"benchmark, and {number(deferred.after)} kWh with demand response."
        )
    text += f" The load in the slot of the benchmark's peak {moves('load_at_old_peak')} kW."
    if table.change["feeder_peak"] > 0:
        text += " Scheduled appliances crowd into the cheapest slots, though, and form a higher peak."
    if "generator_profit" in table.index:
        text += (
            f" The highest price {moves('highest_price')} per MWh. A mean generator's revenue "
            f"{moves('generator_revenue')} and its cost {moves('generator_cost')}, and its profit "
            f"{moves('generator_profit')}."
        )
    return text
