"""Rounds, messages, time and memory as the feeder grows, beside the central solve."""

import os
import platform
from typing import Any

import pandas as pd
import psutil

from feedermarket.errors import RunError
from feedermarket.report.charts import BLUE, GREEN, ORANGE, RED, Axis, Chart, Trace, line, points
from feedermarket.report.page import Figure, ReportSection, Sheet
from feedermarket.results.phrases import number
from feedermarket.scenario.loading import scenario_yaml
from feedermarket.scenario.schema import Scenario
from feedermarket.studies.context import StudyContext, StudyResult
from feedermarket.studies.measuring import measure

PLACEMENT = "pooled"
_PREPARING_SECONDS = 60.0
"""The solver's time limit does not cover loading and compiling, so the process gets this much more."""

_STOPPED = ("time_limit", "memory_limit")
_BUSES = Axis("Buses (count)", "log")
_MARKET_HEADINGS = {
    "scenario": "Scenario",
    "model": "Model",
    "buses": "Buses",
    "agents": "Agents",
    "households": "Households",
    "status": "Status",
    "rounds_median": "Rounds, median",
    "rounds_max": "Rounds, worst",
    "messages": "Messages",
    "bytes": "Bytes",
    "startup_seconds": "Start (s)",
    "market_seconds": "Run (s)",
    "peak_mb": "Peak memory (MB)",
}
_CENTRAL_HEADINGS = {
    "scenario": "Scenario",
    "first_slot_seconds": "Market, inline (s)",
    "central_seconds": "Central (s)",
    "central_status": "Central status",
    "central_peak_mb": "Central peak memory (MB)",
    "welfare_gap": "Welfare gap (share)",
    "price_error": "Price error (share)",
}


def study(context: StudyContext) -> StudyResult:
    rows = sorted(
        (_measure(context, scenario) for scenario in context.scenarios), key=lambda row: row["buses"]
    )
    optional = dict.fromkeys(("first_slot_seconds", "central_seconds", "welfare_gap", "price_error"), float)
    summary, largest = pd.DataFrame(rows).astype(optional), rows[-1]
    machine = {
        "platform": f"{platform.system()} {platform.machine()}",
        "cores": os.cpu_count(),
        "memory_gb": round(psutil.virtual_memory().total / 1e9, 1),
    }
    lead = (
        f"Each market ran {PLACEMENT}, in a fresh process, on {machine['platform']} with {machine['cores']} "
        f"cores and {machine['memory_gb']} GB. The central problem is that of the first slot, with "
        f"{context.time_limit_s:g} s for the solver. Where it was stopped, "
        "its time and memory are lower bounds. Logarithmic utilities take it five to seven quadratic solves, "
        "so set aggregators.utility to quadratic for a fair comparison of speed."
    )
    sheets = [
        Sheet(title, summary[list(headings)].rename(columns=headings))
        for title, headings in (
            ("A run of the market", _MARKET_HEADINGS),
            ("The first slot, both ways", _CENTRAL_HEADINGS),
        )
    ]
    size = f"at {largest['buses']:,} buses"
    return StudyResult(
        figures={
            "machine": machine,
            "placement": PLACEMENT,
            "time_limit_s": context.time_limit_s,
            "scenarios": rows,
        },
        tables={"summary": summary},
        headlines=[
            Figure("Rounds a slot", f"{largest['rounds_median']:g}", "median", size),
            Figure("A run of the market", number(largest["market_seconds"]), "s", size),
            Figure("Peak memory", number(largest["peak_mb"]), "MB", size),
        ],
        sections=[ReportSection("Scaling", [*_charts(summary), *sheets], lead)],
    )


def _measure(context: StudyContext, scenario: Scenario) -> dict[str, Any]:
    name, text = str(scenario.name), scenario_yaml(scenario)
    context.progress(name, 0, 2)
    market = measure("market", text, PLACEMENT)
    if market.ending != "finished":
        raise RunError(
            f"{name} was stopped at {market.peak_mb:,.0f} MB, before it filled this machine's memory."
        )
    day = market.answer
    context.record(name, day["statuses"])
    context.progress(name, 1, 2)
    central = measure("central", text, str(context.time_limit_s), context.time_limit_s + _PREPARING_SECONDS)
    context.progress(name, 2, 2)
    check = central.answer
    return {
        "scenario": name,
        **{key: day[key] for key in ("model", "buses", "agents", "households", "slots", "status")},
        "rounds_median": day["rounds"]["median"],
        "rounds_max": day["rounds"]["max"],
        "messages": day["messages"]["count"],
        "bytes": day["messages"]["bytes"],
        "startup_seconds": day["seconds"]["startup"],
        "market_seconds": day["seconds"]["market"],
        "peak_mb": market.peak_mb,
        "first_slot_seconds": check.get("market_seconds"),
        "central_seconds": context.time_limit_s
        if central.ending == "time_limit"
        else check.get("central_seconds"),
        "central_status": check.get("central_status", central.ending),
        "central_peak_mb": central.peak_mb,
        "welfare_gap": check.get("welfare_gap"),
        "price_error": check.get("price_error"),
    }


def _charts(summary: pd.DataFrame) -> list[Chart]:
    buses, stopped = summary.buses, summary.central_status.isin(_STOPPED)

    def curve(name: str, values: pd.Series, colour: str) -> Trace:
        return line(name, buses, values, colour, dots=True)

    def central(values: pd.Series) -> list[Trace]:
        marks = [points("Central, stopped", buses[stopped], values[stopped], RED, "triangle-up")]
        return [curve("Central", values.mask(stopped), ORANGE), *(marks if stopped.any() else [])]

    time = [
        curve("Market, mean slot", summary.market_seconds / summary.slots, BLUE),
        curve("Market, first slot, inline", summary.first_slot_seconds, GREEN),
        *central(summary.central_seconds),
    ]
    memory = [curve("Market, with Ray", summary.peak_mb, BLUE), *central(summary.central_peak_mb)]
    rounds = [curve("Median", summary.rounds_median, BLUE), curve("Worst", summary.rounds_max, ORANGE)]
    traffic = [curve("Messages", summary.messages, BLUE), curve("Bytes", summary["bytes"], ORANGE)]
    return [
        Chart("Time for a slot", _BUSES, Axis("Time (s)", "log"), time),
        Chart("Peak memory", _BUSES, Axis("Memory (MB)", "log"), memory),
        Chart("Rounds", _BUSES, Axis("Rounds a slot (count)", options={"rangemode": "tozero"}), rounds),
        Chart("Traffic in the run", _BUSES, Axis("Messages (count) and size (bytes)", "log"), traffic),
    ]
