"""The page of a run that is too long to show slot by slot."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from feedermarket.messages.arrays import Floats
from feedermarket.messages.units import KW_PER_MW, MINUTES_A_DAY
from feedermarket.report.charts import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    RED,
    Axis,
    Chart,
    Trace,
    band,
    bars,
    heat_map,
    limit,
    line,
)
from feedermarket.report.days import MOST_DAYS, Calendar, by_day, choose_days, excerpt, stressed_days
from feedermarket.report.page import WHOLE_PAGE, Page, PageBudget, ReportSection, Sheet
from feedermarket.report.short_run import (
    PENALTY_PARTS,
    PRICE,
    accounts,
    field_time,
    figures,
    power_by_source,
    short_page,
    subtitle,
    voltage_limits,
)
from feedermarket.results import Result
from feedermarket.results.alerts import NEGLIGIBLE, alerts
from feedermarket.results.result import by_slot, delivered_kw, first_slot, is_unbalanced, nodal_prices

_ROW_MINUTES = (5, 10, 15, 30, 60, 120, 180, 240, 360, 480, 720, MINUTES_A_DAY)
_MOST_CELLS = 12_000
"""The most cells in a heat map, which is enough for a year of hours."""
_MOST_DAY_TICKS = 14
_CLIPPED = 0.01
"""The share of cells beyond each end of a price scale. A spike would leave the rest one colour."""

_PRICES = {"colorscale": "Viridis"}
_HEAT = {"colorscale": [[0, "#fff7e0"], [0.4, "#fdc26b"], [0.75, RED], [1, "#67130a"]]}


_HOURS = Axis("Time at or above the value (hours)", options={"rangemode": "tozero"})
_POINTS = 500


_FEWEST_DAYS = 3


def long_page(result: Result) -> Page:
    calendar, measures = Calendar.of(result), _measure(result)
    days = by_day(measures, calendar)
    fitting = WHOLE_PAGE.map_rows * len(days) // len(nodal_prices(result))
    chosen = choose_days(days, min(max(fitting, _FEWEST_DAYS), MOST_DAYS), calendar)
    budget = WHOLE_PAGE.shared(len(chosen))
    period, of_slot, names = calendar.periods()
    # An excerpt reads tables whole, so the alerts after it need no scan of the files.
    day_pages = [
        _day_page(excerpt(result, calendar, day), budget, calendar.names[day], why)
        for day, why in chosen.items()
    ]
    return Page(
        kind="Market report",
        title=result.summary["name"],
        subtitle=f"{calendar.span} · {subtitle(result)}",
        status=result.status,
        figures=figures(result, calendar.moment),
        alerts=alerts(result, calendar.slots_named),
        sections=[
            _heat_maps(measures, calendar, list(chosen)),
            _duration_curves(result, measures),
            _totals(result, measures, calendar),
            accounts(result, "run", _period_axis(period), names, result.surplus.groupby(of_slot).sum()),
            stressed_days(days, chosen, calendar),
        ],
        days=day_pages,
        scenario_yaml=result.scenario_yaml,
        versions=result.summary["versions"],
    )


def _day_page(day: Result, budget: PageBudget, name: str, why: str) -> Page:
    page = short_page(day, budget)
    # Notes are about the whole run, and stand at its top.
    return replace(
        page, title=name, subtitle=why, alerts=[each for each in page.alerts if each.level != "note"]
    )


def _measure(result: Result) -> pd.DataFrame:
    """Reduce the large tables to a few numbers for each slot."""
    slots, nodal = result.slots, nodal_prices(result)
    prices = by_slot(result, nodal.active_per_mwh)
    parts = [by_slot(result, part) for part in (nodal.voltage_per_mwh, nodal.congestion_per_mwh)]
    return pd.DataFrame(
        {
            "uncleared": slots.status != "cleared",
            "outside": slots.delivered_outside,
            "mean_price": prices.mean(axis=1),
            "lowest_price": prices.min(axis=1),
            "highest_price": prices.max(axis=1),
            "limit_price": np.max(
                [np.maximum(each.max(axis=1), -each.min(axis=1)) for each in parts], axis=0
            ),
            "loading_percent": slots.ac_loading_max_percent,
            **_voltages(result),
            "substation_kw": delivered_kw(result, "substation"),
            "demand_kw": -delivered_kw(result, "aggregator"),
        }
    )


def _voltages(result: Result) -> dict[str, Floats]:
    """Each slot's delivered extremes and least margin to a limit, in p.u., at all buses but the slack."""
    nodal = nodal_prices(result)
    buses = result.buses.set_index("bus").loc[first_slot(result, nodal).bus]
    lowest, highest = buses.voltage_min_pu.to_numpy(), buses.voltage_max_pu.to_numpy()
    voltages, limited = by_slot(result, nodal.ac_voltage_pu), ~buses.slack.to_numpy()
    # In pieces of a million values, to copy no whole column.
    pieces = np.array_split(voltages, voltages.size // 1_000_000 + 1)
    margins = [np.fmin.reduce(np.fmin(each - lowest, highest - each), axis=1) for each in pieces]
    return {
        "lowest_pu": np.fmin.reduce(voltages, axis=1, where=limited, initial=np.nan),
        "highest_pu": np.fmax.reduce(voltages, axis=1, where=limited, initial=np.nan),
        "margin_pu": np.concatenate(margins),
    }


def _heat_maps(measures: pd.DataFrame, calendar: Calendar, marked: list[int]) -> ReportSection:
    count = len(calendar.names)
    least = max(calendar.slot_minutes, count * MINUTES_A_DAY / _MOST_CELLS)
    step = next((minutes for minutes in _ROW_MINUTES if minutes >= least), MINUTES_A_DAY)
    x: list[Any] = [each.isoformat() for each in calendar.dates] or list(range(1, count + 1))
    y = [calendar.clock(minute) for minute in range(0, MINUTES_A_DAY, step)]
    cells = measures.groupby([calendar.minute // step, calendar.day])

    def view(column: str, combine: str, unit: str, scale: dict[str, Any], clip: bool = False) -> list[Trace]:
        values = cells[column].agg(combine).astype(float)
        if clip and (low := values.quantile(_CLIPPED)) < (high := values.quantile(1 - _CLIPPED)):
            scale = {**scale, "zmin": low, "zmax": high}
        grid = values.unstack().reindex(index=range(len(y)), columns=range(count))
        return [heat_map(x, y, grid.to_numpy(), unit, scale)]

    prices = {
        "Mean price": view("mean_price", "mean", "per MWh", _PRICES, clip=True),
        "Highest price": view("highest_price", "max", "per MWh", _PRICES, clip=True),
        "Highest price of a limit": view("limit_price", "max", "per MWh", _HEAT, clip=True),
    }
    network = {}
    if rated := measures.loading_percent.notna().any():
        network["Highest loading"] = view("loading_percent", "max", "% of rating", _HEAT)
    network["Mean substation power"] = view("substation_kw", "mean", "kW", _HEAT)
    if measures.margin_pu.notna().any():
        network["Least voltage margin"] = view("margin_pu", "min", "p.u.", {**_HEAT, "reversescale": True})
    for name, column in ("Slots not cleared", "uncleared"), ("Slots delivered outside a limit", "outside"):
        if measures[column].any():
            most = int(cells[column].sum().max())
            network[name] = view(column, "sum", "slots", {**_HEAT, "zmin": 0, "zmax": most})

    times = Axis(
        "Time of day (hh:mm)",
        "category",
        {"dtick": max(len(y) // 8, 1), "autorange": "reversed", "showgrid": False},
    )
    mark = {"y": 1, "yref": "paper", "yanchor": "bottom", "text": "▼", "showarrow": False, "borderpad": 0}
    layout = {
        "annotations": [{**mark, "x": x[day], "font": {"color": INK}} for day in marked],
        "margin": {"t": 20},
    }

    def chart(title: str, views: dict[str, list[Trace]], caption: str) -> Chart:
        return Chart(title, _day_axis(calendar), times, views, caption, wide=True, layout=layout)

    return ReportSection(
        "Calendar",
        [
            chart(
                "Active price",
                prices,
                f"Over all buses. The colours stop short of the highest and lowest {_CLIPPED:.0%} of cells; "
                "point at one for its value.",
            ),
            chart(
                "Loading",
                network,
                ("" if rated else "No branch is rated. ")
                + "All as delivered. The voltage margin is the distance to the nearest limit, "
                "and negative beyond it.",
            ),
        ],
        f"A cell is {step} minutes, and holds the slots that start in it. ▼ marks the days shown in full.",
    )


def _day_axis(calendar: Calendar) -> Axis:
    options: dict[str, Any] = {"showgrid": False}
    daily = len(calendar.names) <= _MOST_DAY_TICKS
    if not calendar.dates:
        return Axis(
            "Day of the run (count)", options=options | {"hoverformat": "d"} | ({"dtick": 1} if daily else {})
        )
    if daily:
        options |= {"dtick": MINUTES_A_DAY * 60_000, "tickformat": "%a %-d %b"}
    return Axis("Day (local date)", "date", options | {"hoverformat": "%a %-d %b %Y"})


def _duration_curves(result: Result, measures: pd.DataFrame) -> ReportSection:
    slots, hours, unbalanced = result.slots, result.summary["slot_hours"], is_unbalanced(result)
    ends, place = [0, len(slots) * hours], "phase" if unbalanced else "bus"

    def curve(name: str, values: pd.Series, colour: str, dash: str = "solid") -> list[Trace]:
        ranked = np.sort(values.dropna().to_numpy())[::-1]
        if not len(ranked):
            return []
        at = np.arange(len(ranked))
        if len(ranked) > _POINTS:  # Closest at the ends, where the curve is steep.
            at = np.unique(np.rint((1 - np.cos(np.linspace(0, np.pi, _POINTS))) / 2 * at[-1]).astype(int))
        return [line(name, ((at + 1) * hours).round(3).tolist(), ranked[at], colour, dash)]

    def hidden(name: str, values: pd.Series, dash: str = "solid") -> list[Trace]:
        """What single phases of a balanced run show."""
        return [] if unbalanced else curve(name, values, PURPLE, dash)

    prices = [
        *curve(f"Dearest {place}", measures.highest_price, ORANGE),
        *curve(f"Cheapest {place}", measures.lowest_price, GREY),
        *curve("Mean", measures.mean_price, BLUE),
    ]
    power = [*curve("Substation", measures.substation_kw, INK), *curve("Demand", measures.demand_kw, BLUE)]
    voltages = [
        *curve(f"Highest {place}", measures.highest_pu, INK, "dash"),
        *curve(f"Lowest {place}", measures.lowest_pu, INK),
        *hidden("Highest phase", slots.phase_voltage_max_pu, "dash"),
        *hidden("Lowest phase", slots.phase_voltage_min_pu),
        *voltage_limits(result, ends),
    ]
    charts = [
        Chart("Active price", _HOURS, PRICE, prices),
        Chart("Substation power", _HOURS, Axis("Power (kW)"), power, "Below zero, the feeder exports."),
    ]
    if loading := curve(
        "Fullest conductor" if unbalanced else "Fullest branch", measures.loading_percent, BLUE
    ):
        loading += [*hidden("Fullest conductor", slots.phase_loading_max_percent), limit("Rating", ends, 100)]
        axis = Axis("Delivered loading (% of rating)", options={"rangemode": "tozero"})
        charts.append(Chart("Loading", _HOURS, axis, loading))
    caption = "Over all buses but the substation's."
    charts.append(Chart("Voltage", _HOURS, Axis("Delivered voltage (p.u.)"), voltages, caption))
    return ReportSection("Duration curves", charts, "Each curve sorts all the run's slots by its own value.")


def _totals(result: Result, measures: pd.DataFrame, calendar: Calendar) -> ReportSection:
    period, of_slot, names = calendar.periods()
    axis, to_mwh = _period_axis(period), result.summary["slot_hours"] / KW_PER_MW
    stack = [
        bars(name, names, np.bincount(of_slot, power) * to_mwh, colour)
        for name, power, colour in power_by_source(result)
    ]
    grouped = measures.groupby(of_slot)
    prices = [
        *band("Lowest to highest", names, grouped.lowest_price.min(), grouped.highest_price.max(), BLUE),
        line("Mean", names, grouped.mean_price.mean(), BLUE, dots=True),
    ]
    energy = Axis("Net energy into the network (MWh)")
    return ReportSection(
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
            Chart("Active prices across the feeder", axis, PRICE, prices),
            *_renewables(result, calendar),
            _table(result, measures, calendar),
        ],
        field_time(result),
    )


def _period_axis(period: str) -> Axis:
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
        for column, (name, colour) in PENALTY_PARTS.items()
        if is_shown(column)
    ]
    penalties.append(line("Penalty β", names, summed("penalty_per_mwh") / rows, RED, dots=True))
    caption = "Curtailed energy was there and not sold. A shortfall was sold and not there."
    return [
        Chart("PV and wind", _period_axis(period), Axis("Energy (MWh)"), energy, caption, stacked=True),
        Chart(
            "The penalty on their shortfalls",
            _period_axis(period),
            PRICE,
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
