"""What lost and late messages cost in rounds, messages, time in the field and welfare."""

from dataclasses import replace

import numpy as np
import pandas as pd

from feedermarket.central.verify import LEAST_PRICE_PER_MWH
from feedermarket.report.charts import BLUE, ORANGE, RED, Axis, Chart, line, points
from feedermarket.report.page import Figure, ReportSection, Sheet
from feedermarket.results import Result
from feedermarket.results.phrases import number
from feedermarket.results.result import nodal_prices
from feedermarket.studies.accounts import welfare
from feedermarket.studies.context import StudyContext, StudyResult

LOSSES = (0.0, 0.05, 0.1, 0.2, 0.3, 0.5)
DELAYS_MS = (20.0, 100.0, 300.0, 600.0)
"""From a wired link to a satellite's. The first is also the delay at which losses are tried."""
JITTER_SHARE = 0.5
"""The mean of the random extra delay, as a share of the delay."""

_HEADINGS = {
    "loss": "Loss",
    "delay_ms": "Delay (ms)",
    "status": "Status",
    "slots_cleared": "Slots cleared",
    "rounds_median": "Rounds, median",
    "rounds_max": "Rounds, worst",
    "messages": "Messages",
    "messages_ratio": "Times the clean run's",
    "bytes": "Bytes",
    "field_seconds_median": "Field time, median (s)",
    "field_seconds_max": "Field time, worst (s)",
    "silent": "Silent agent-slots",
    "welfare_change": "Change in welfare",
    "price_error": "Price error (share)",
}


def study(context: StudyContext) -> StudyResult:
    case = context.case()

    def day(loss: float, delay_ms: float) -> Result:
        links = replace(
            case.links, loss=loss, delay_ms=delay_ms, jitter_ms=JITTER_SHARE * delay_ms, outages=()
        )
        name = f"loss {loss:.0%}, delay {delay_ms:g} ms"
        return context.day(name, replace(case, links=links), may_fail=bool(loss or delay_ms))

    clean = day(0.0, 0.0)
    trials = [(loss, DELAYS_MS[0]) for loss in LOSSES] + [(0.0, delay_ms) for delay_ms in DELAYS_MS[1:]]
    rows = [_figures(0.0, 0.0, clean, clean), *(_figures(*trial, day(*trial), clean) for trial in trials)]
    summary = pd.DataFrame(rows)
    by_loss, by_delay = summary[summary.delay_ms == DELAYS_MS[0]], summary[summary.loss == 0]
    pairs = zip(
        _charts("loss", by_loss, 100 * by_loss.loss, Axis("Messages lost (%)")),
        _charts("delay", by_delay, by_delay.delay_ms, Axis("Least delay, one way (ms)")),
        strict=True,
    )
    lead = (
        f"Losses are tried at a delay of {DELAYS_MS[0]:g} ms, and delays without loss. Each message takes a "
        f"random extra time, {JITTER_SHARE:.0%} of the delay on average. The operator repeats a signal "
        f"after {case.links.retry_ms:g} ms, and ends a round after {case.links.deadline_ms:g} ms."
    )
    caption = "Against the first row. The price error is the worst of any bus and slot, over the mean price."
    table = Sheet("Every run", summary[list(_HEADINGS)].rename(columns=_HEADINGS), caption)
    return StudyResult(
        figures={"runs": rows},
        tables={"summary": summary},
        headlines=[
            Figure(
                f"At {row.loss:.0%} loss",
                f"{row.messages_ratio:.2f}×",
                "messages",
                f"{row.slots_cleared} slots cleared, {number(row.field_seconds_median, 2)} s each",
            )
            for row in by_loss[by_loss.loss > 0].itertuples()
        ],
        sections=[ReportSection("Links", [*(chart for pair in pairs for chart in pair), table], lead)],
        notes=["The study sets loss and delay itself, and leaves out the scenario's outages."],
    )


def _figures(loss: float, delay_ms: float, day: Result, clean: Result) -> dict[str, object]:
    slots, clean_prices = day.slots, nodal_prices(clean).active_per_mwh
    level = max(clean_prices.abs().mean(), LEAST_PRICE_PER_MWH)
    return {
        "loss": loss,
        "delay_ms": delay_ms,
        "status": day.status,
        "slots_cleared": day.summary["slots_cleared"],
        "rounds_median": slots.rounds.median(),
        "rounds_max": slots.rounds.max(),
        "messages": slots.messages.sum(),
        "messages_ratio": slots.messages.sum() / clean.slots.messages.sum(),
        "bytes": slots["bytes"].sum(),
        "field_seconds_median": slots.field_seconds.median(),
        "field_seconds_max": slots.field_seconds.max(),
        "silent": slots.silent_agents.sum(),
        "welfare": welfare(day),
        "welfare_change": welfare(day) - welfare(clean),
        "price_error": np.abs(nodal_prices(day).active_per_mwh - clean_prices).max() / level,
    }


def _charts(subject: str, rows: pd.DataFrame, x: pd.Series, x_axis: Axis) -> list[Chart]:
    failed = rows.status != "cleared"

    def chart(title: str, unit: str, **names: str) -> Chart:
        traces = [
            line(name, x, rows[column].round(2), colour, dots=True)
            for (column, name), colour in zip(names.items(), (BLUE, ORANGE), strict=False)
        ]
        if failed.any():
            traces.append(
                points("Not every slot cleared", x[failed], rows[next(iter(names))][failed], RED, "x")
            )
        return Chart(
            f"{title} against {subject}", x_axis, Axis(unit, options={"rangemode": "tozero"}), traces
        )

    return [
        chart("Rounds", "Rounds a slot (count)", rounds_median="Median", rounds_max="Worst"),
        chart("Messages", "Messages in the run (count)", messages="Messages"),
        chart("Field time", "Time for a slot (s)", field_seconds_median="Median", field_seconds_max="Worst"),
        chart("Welfare", "Change from the clean run (currency)", welfare_change="Welfare"),
    ]
