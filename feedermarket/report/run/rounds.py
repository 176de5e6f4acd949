"""The sections on convergence and messages."""

import pandas as pd

from feedermarket.report.charts import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    TIME,
    Axis,
    Chart,
    Trace,
    bars,
    line,
)
from feedermarket.report.page import Section, Sheet, number
from feedermarket.results import Result

_STATUS_COLOURS = {"cleared": BLUE, "limits_violated": ORANGE, "not_converged": RED}
_FATE_COLOURS = {"delivered": BLUE, "repeated": GREY, "late": ORANGE, "lost": RED}
_RESIDUALS = {
    "imbalance_kw": ("Imbalance, kW", BLUE),
    "imbalance_kvar": ("Imbalance, kvar", GREY),
    "limit_error_kw": ("Limits, kW", ORANGE),
    "distance_per_mwh": ("Agents, per MWh", GREEN),
    "price_error_per_mwh": ("Prices, per MWh", PURPLE),
}
_LEAST_RESIDUAL = 1e-9
"""Smaller ones are drawn at this level, since a log axis has no zero."""


def convergence(result: Result) -> Section:
    times, slots = result.slots.time.tolist(), result.slots
    counts = [
        bars(status.replace("_", " ").capitalize(), times, slots.rounds.where(slots.status == status), colour)
        for status, colour in _STATUS_COLOURS.items()
        if (slots.status == status).any()
    ]
    by_slot = {
        f"Slot {slot} ({times[slot]})": _residuals(rows) for slot, rows in result.rounds.groupby("slot")
    }
    return Section(
        "Convergence",
        [
            Chart("Rounds in each slot", TIME, Axis("Rounds (count)"), counts, stacked=True),
            Chart(
                "Distance from equilibrium",
                Axis("Round (count)"),
                Axis("Residual (unit as in the legend)", "log"),
                by_slot,
                "Each residual is the worst over the rest of the day.",
            ),
        ],
        "A round is one signal to every agent and one offer back.",
    )


def _residuals(rows: pd.DataFrame) -> list[Trace]:
    return [
        line(name, rows["round"], rows[column].clip(lower=_LEAST_RESIDUAL), colour)
        for column, (name, colour) in _RESIDUALS.items()
        if (rows[column] > _LEAST_RESIDUAL).any()
    ]


def messages(result: Result) -> Section:
    times, accounts = result.slots.time.tolist(), result.messages
    by_slot = accounts[accounts.phase == "rounds"].groupby("slot")[list(_FATE_COLOURS)].sum()
    fates = [fate for fate in _FATE_COLOURS if accounts[fate].any()]
    stack = [bars(fate.capitalize(), times, by_slot[fate], _FATE_COLOURS[fate]) for fate in fates]
    totals = (
        accounts.groupby(["phase", "direction"], sort=False)[["sent", *fates, "bytes"]].sum().reset_index()
    )
    totals["direction"] = totals.direction.str.replace("_", " ")
    field_seconds = result.slots.field_seconds
    lead = ""
    if field_seconds.any():
        lead = (
            f"Over these links the median slot would take {number(field_seconds.median())} s in the field, "
            f"and the slowest {number(field_seconds.max())} s."
        )
    return Section(
        "Messages",
        [
            Chart("Signals and offers in each slot", TIME, Axis("Messages (count)"), stack, stacked=True),
            Sheet("The day's traffic", totals.rename(columns=str.capitalize), wide=False),
        ],
        lead,
    )
