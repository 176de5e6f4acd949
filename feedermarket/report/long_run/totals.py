"""Energy, prices and money by day or month, and over the whole run."""

import numpy as np
import pandas as pd

from feedermarket.messages.units import KW_PER_MW
from feedermarket.report.charts import BLUE, GREEN, ORANGE, RED, Axis, Chart, band, bars, line
from feedermarket.report.long_run.calendar import Calendar
from feedermarket.report.page import Section, Sheet
from feedermarket.report.run import agents, rounds
from feedermarket.report.run.by_slot import by_slot
from feedermarket.results import Result
from feedermarket.results.alerts import NEGLIGIBLE


def totals(result: Result, measures: pd.DataFrame, calendar: Calendar) -> Section:
    period, of_slot, names = calendar.periods()
    axis, to_mwh = _axis(period), result.summary["slot_hours"] / KW_PER_MW
    stack = [
        bars(name, names, np.bincount(of_slot, power) * to_mwh, colour)
        for name, power, colour in agents.power_by_source(result)
    ]
    grouped = measures.groupby(of_slot)
    prices = [
        *band("Lowest to highest", names, grouped.lowest_price.min(), grouped.highest_price.max(), BLUE),
        line("Mean", names, grouped.mean_price.mean(), BLUE, dots=True),
    ]
    energy = Axis("Net energy into the network (MWh)")
    return Section(
        "Totals",
        [
            Chart(
                "Delivered energy",
                axis,
                energy,
                stack,
                "Supply is above the line, and demand below.",
                stacked=True,
            ),
            Chart("Active prices across the feeder", axis, agents.PRICE, prices),
            *_renewables(result, calendar),
            _table(result, measures, calendar),
        ],
        rounds.field_time(result),
    )


def accounts(result: Result, calendar: Calendar) -> Section:
    period, of_slot, names = calendar.periods()
    return agents.accounts(result, "run", _axis(period), names, result.surplus.groupby(of_slot).sum())


def _axis(period: str) -> Axis:
    return Axis(period, "category", {"nticks": 7, "tickangle": 0})


def _renewables(result: Result, calendar: Calendar) -> list[Chart]:
    if (table := result.renewables).empty:
        return []
    period, of_slot, names = calendar.periods()
    to_mwh = result.summary["slot_hours"] / KW_PER_MW

    def summed(column: str) -> pd.Series:
        return pd.Series(by_slot(result, table[column]).sum(axis=1)).groupby(of_slot).sum(min_count=1)

    def is_shown(column: str) -> bool:
        return bool(table[column].max() > NEGLIGIBLE or table[column].min() < -NEGLIGIBLE)

    energy = [
        bars(name, names, summed(f"{name.lower()}_kw") * to_mwh, colour)
        for name, colour in (("Delivered", GREEN), ("Curtailed", ORANGE), ("Shortfall", RED))
        if name == "Delivered" or is_shown(f"{name.lower()}_kw")
    ]
    rows = np.bincount(of_slot) * (len(table) // len(of_slot))
    penalties = [
        bars(name, names, summed(column) / rows, colour)
        for column, (name, colour) in agents.PENALTY_PARTS.items()
        if is_shown(column)
    ]
    penalties.append(line("Penalty β", names, summed("penalty_per_mwh") / rows, RED, dots=True))
    caption = "Curtailed energy was there and not sold. A shortfall was sold and not there."
    return [
        Chart("PV and wind", _axis(period), Axis("Energy (MWh)"), energy, caption, stacked=True),
        Chart(
            "The penalty on their shortfalls",
            _axis(period),
            agents.PRICE,
            penalties,
            "The mean over units and slots.",
            stacked=True,
        ),
    ]


def _table(result: Result, measures: pd.DataFrame, calendar: Calendar) -> Sheet:
    period, of_slot, names = calendar.periods()
    slots, hours = result.slots, result.summary["slot_hours"]
    to_mwh = hours / KW_PER_MW
    columns = {
        "Slots": (slots.slot, "count"),
        "Not cleared": (measures.uncleared, "sum"),
        "Outside a limit": (measures.outside, "sum"),
        "Controls hunting": (slots.controls_hunting, "sum"),
        "Mean price (per MWh)": (measures.mean_price, "mean"),
        "Demand (MWh)": (measures.demand_kw * to_mwh, "sum"),
        "Peak demand (kW)": (measures.demand_kw, "max"),
        "Import (MWh)": (measures.substation_kw.clip(lower=0) * to_mwh, "sum"),
        "Export (MWh)": (-measures.substation_kw.clip(upper=0) * to_mwh, "sum"),
        "Losses (MWh)": (slots.ac_losses_kw * to_mwh, "sum"),
        "Surplus": (result.surplus.surplus, "sum"),
        "Median rounds": (slots.rounds, "median"),
    }
    if not slots.controls_hunting.any():
        del columns["Controls hunting"]
    frame = pd.DataFrame(
        {
            period: [*names, "Whole run"],
            **{
                name: [*values.groupby(of_slot).agg(how), values.agg(how)]
                for name, (values, how) in columns.items()
            },
        }
    )
    return Sheet(
        f"By {period.lower()}", frame, "A slot counts wholly where it starts. The surplus is the operator's."
    )
