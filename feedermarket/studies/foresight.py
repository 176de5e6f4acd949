"""Uncertain wake times and renewable output against complete information."""

from feedermarket.errors import refuse
from feedermarket.report.page import ReportSection
from feedermarket.results import Result
from feedermarket.studies.context import StudyContext, StudyResult, agents_at, vary_agents
from feedermarket.studies.paired_runs import (
    PAPER_GENERATORS,
    PairedRuns,
    headline,
    over_seeds,
    profile_charts,
    sheet,
)

_PAPER_AGGREGATOR = "110"


def check(context: StudyContext) -> None:
    if not any(spec.households or spec.renewable for spec in context.case().agents):
        problem = "the foresight study needs something uncertain, and there are no households or renewables"
        raise refuse(context.scenario.origin.file, "", problem, "add households or a renewable generator")


def study(context: StudyContext) -> StudyResult:
    def informed(seed: int) -> Result:
        case = vary_agents(context.case(seed), demand_response=True, foresight=True)
        return context.day(f"complete information, seed {seed}", case)

    pair = PairedRuns(
        "Uncertainty",
        "Complete information",
        {seed: context.plain_day(seed) for seed in context.seeds},
        {seed: informed(seed) for seed in context.seeds},
    )
    by_seed = pair.by_seed()
    summary = over_seeds(by_seed)
    charts = profile_charts(
        pair,
        agents_at(context.case(), "aggregator", [_PAPER_AGGREGATOR]),
        agents_at(context.case(), "generator", PAPER_GENERATORS),
    )
    lead = (
        "With complete information, aggregators know when every appliance will wake, and generators know "
        "their renewable output, from the first slot on."
    )
    return StudyResult(
        figures=summary.set_index("measure").to_dict("index"),
        tables={"summary": summary, "seeds": by_seed, "agents": pair.by_agent(), "profiles": pair.profiles()},
        headlines=[
            figure
            for name in ("feeder_peak", "supply_cost")
            for figure in headline(summary, name, "with complete information")
        ],
        sections=[ReportSection("Foresight", [*charts, sheet(pair, summary)], lead)],
    )
