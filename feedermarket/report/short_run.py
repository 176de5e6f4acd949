"""The page that shows every slot: that of a short run, or of one day of a long run."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import pandas as pd

from feedermarket.messages.arrays import Floats
from feedermarket.messages.units import KW_PER_MW
from feedermarket.report.charts import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    RED,
    SKY,
    TIME,
    Axis,
    Chart,
    Trace,
    band,
    bars,
    colour_at,
    in_phase_order,
    limit,
    line,
    phase_colour,
    points,
)
from feedermarket.report.feeder_map import PART_COLOURS, map_data
from feedermarket.report.page import Figure, Page, PageBudget, ReportSection, Sheet
from feedermarket.results import Result
from feedermarket.results.alerts import NEGLIGIBLE, alerts, outside_detail
from feedermarket.results.phrases import counted, number
from feedermarket.results.result import (
    by_slot,
    delivered_kw,
    first_slot,
    is_unbalanced,
    nodal_prices,
    with_own_price,
)

_POWER = Axis("Power into the network (kW)")
PRICE = Axis("Price (per MWh)")
PENALTY_PARTS = {"risk_per_mwh": ("β from risk", GREY), "security_per_mwh": ("β from security", ORANGE)}

_CENTS_BELOW = 1000
"""The turnover above which accounts are shown in whole units."""
_SETTLEMENT_HEADINGS = {
    "energy_kwh": "Energy (kWh)",
    "payment": "Payment",
    "utility": "Utility",
    "cost": "Cost",
    "penalty": "Penalty",
    "profit": "Profit",
}


_BRANCHES_SHOWN = 3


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
"""Smaller residuals are drawn at this level, since a log axis has no zero."""


def short_page(result: Result, budget: PageBudget) -> Page:
    # The sections read tables whole, so the alerts after them need no scan of the files.
    sections = [
        _supply_and_demand(result),
        voltages_and_lines(result),
        _renewables(result, budget),
        _devices(result, budget),
        accounts(result, "day", TIME, result.slots.time.tolist(), result.surplus),
        _convergence(result, budget),
        _messages(result),
    ]
    return Page(
        kind="Market report",
        title=result.summary["name"],
        subtitle=subtitle(result),
        status=result.status,
        figures=figures(result),
        alerts=alerts(result),
        feeder_map=map_data(result, budget),
        sections=sections,
        scenario_yaml=result.scenario_yaml,
        versions=result.summary["versions"],
    )


def subtitle(result: Result) -> str:
    summary = result.summary
    model = "AC" if summary["model"] == "ac" else summary["model"]
    return " · ".join(
        [
            counted(summary["buses"], "bus", "buses"),
            counted(summary["agents"], "agent"),
            counted(summary.get("households", 0), "household"),
            f"{counted(summary['slots'], 'slot')} of {summary['slot_hours'] * 60:g} min",
            f"{'unbalanced ' if is_unbalanced(result) else ''}{model} network model",
            f"{summary['algorithm']} algorithm",
            f"seed {summary['seed']}",
        ]
    )


def figures(result: Result, moment: Callable[[int], str] | None = None) -> list[Figure]:
    """The headline figures. `moment` names a slot where its `time` would not do."""
    summary, slots, prices = result.summary, result.slots, nodal_prices(result).active_per_mwh
    demand_kw = -delivered_kw(result, "aggregator")
    demand_mwh = demand_kw.sum() * summary["slot_hours"] / KW_PER_MW
    busiest = slots.slot.iloc[demand_kw.argmax()]
    peak = f"peak {number(demand_kw.max())} kW at {moment(busiest) if moment else slots.time[busiest]}"
    voltages = f"{slots.ac_voltage_min_pu.min():.3f}–{slots.ac_voltage_max_pu.max():.3f}"
    network = f"losses {number(slots.ac_losses_kw.sum() * summary['slot_hours'])} kWh"
    if len(result.unbalance):
        network += f", unbalance up to {slots.unbalance_max_percent.max():.1f}%"
    unbalanced = is_unbalanced(result)
    timing = f"{number(slots.seconds.sum(), 2)} s in all, {summary.get('placement', 'inline')}"
    megabytes = number(slots["bytes"].sum() / 1e6)
    return [
        Figure("Slots cleared", f"{summary['slots_cleared']:,} of {summary['slots']:,}", "", timing),
        Figure(
            "Delivered outside a limit",
            f"{slots.delivered_outside.sum():,} of {summary['slots']:,}",
            "slots",
            outside_detail(result) or "voltages, lines and the substation",
        ),
        Figure(
            "Mean price",
            number(prices.mean()),
            "per MWh",
            f"{number(prices.min())} to {number(prices.max())}" + (" over all phases" if unbalanced else ""),
        ),
        Figure("Demand", number(demand_mwh), "MWh", peak),
        Figure("Delivered phase voltages" if unbalanced else "Delivered voltage", voltages, "p.u.", network),
        Figure(
            "Rounds a slot",
            f"{slots.rounds.median():,g}",
            "median",
            f"worst {slots.rounds.max():,}",
        ),
        Figure("Messages", f"{slots.messages.sum():,}", "", f"{megabytes} MB"),
    ]


def _supply_and_demand(result: Result) -> ReportSection:
    times = result.slots.time.tolist()
    stack = [bars(name, times, power, colour) for name, power, colour in power_by_source(result)]
    prices = nodal_prices(result).groupby("slot").active_per_mwh
    at_slack = result.prices[result.prices.bus.isin(result.buses.bus[result.buses.slack])].active_per_mwh
    spread = [
        *band(
            "All phases" if is_unbalanced(result) else "All buses", times, prices.min(), prices.max(), BLUE
        ),
        line("Mean", times, prices.mean(), BLUE),
        line("At the substation", times, at_slack, INK, "dash"),
    ]
    return ReportSection(
        "Supply and demand",
        [
            Chart(
                "Delivered power",
                TIME,
                _POWER,
                stack,
                "Supply is above the line, and demand below.",
                stacked=True,
            ),
            Chart("Active prices across the feeder", TIME, PRICE, spread),
        ],
    )


def power_by_source(result: Result) -> list[tuple[str, Floats, str]]:
    """The name, the power in each slot and the colour of each source that the run has. They sum to zero."""
    kinds = set(result.settlement.kind)
    renewable = by_slot(result, result.renewables.delivered_kw).sum(axis=1)
    parts = [
        ("Substation", "substation", GREY),
        ("Conventional", "generator", ORANGE),
        ("Batteries", "storage", PURPLE),
        ("Your agents", "custom", SKY),
        ("Aggregators", "aggregator", BLUE),
    ]
    sources = []
    for name, kind, colour in parts:
        if kind in kinds:
            sources.append((name, delivered_kw(result, kind) - (kind == "generator") * renewable, colour))
        if kind == "generator" and len(result.renewables):
            sources.append(("PV and wind", renewable, GREEN))
    return [*sources, ("Losses", -result.slots.ac_losses_kw.to_numpy(), RED)]


def voltages_and_lines(result: Result) -> ReportSection:
    times = result.slots.time.tolist()
    charts = [
        _voltages(result, times),
        _unbalance(result, times),
        _loadings(result, times),
        _losses(result, times),
        _controls(result, times),
    ]
    return ReportSection(
        "Network",
        [chart for chart in charts if chart],
        "Market values come from the model that set the prices. Delivered values come from the AC power flow "
        "of what the meters showed, renewable shortfalls included.",
    )


def _voltages(result: Result, times: list[str]) -> Chart | None:
    limited, nodal, slots = result.buses[~result.buses.slack], nodal_prices(result), result.slots
    nodal = nodal[nodal.bus.isin(limited.bus)]
    if nodal.empty:
        return None
    limits = voltage_limits(result, times)

    def extremes(rows: pd.DataFrame, colour: str) -> list[Trace]:
        market, delivered = rows.groupby("slot").voltage_pu, rows.groupby("slot").ac_voltage_pu
        return [
            *band("Market", times, market.min(), market.max(), colour),
            line("Delivered, highest", times, delivered.max(), INK, "dash"),
            line("Delivered, lowest", times, delivered.min(), INK),
            *limits,
        ]

    traces, views = extremes(nodal, BLUE), {}
    caption = "The range over all buses but the substation's."
    if is_unbalanced(result):
        caption = "From the lowest phase to the highest, over all buses but the substation's."
        views["All phases"] = traces
        for phase in in_phase_order(nodal.phase):
            views[f"Phase {phase}"] = extremes(nodal[nodal.phase == phase], phase_colour(phase))
    elif slots.phase_voltage_min_pu.notna().any():
        caption += " The phases are those of the delivered power on the unbalanced network."
        traces.append(line("Highest phase", times, slots.phase_voltage_max_pu, PURPLE, "dash"))
        traces.append(line("Lowest phase", times, slots.phase_voltage_min_pu, PURPLE))
    if not _one_band(result):
        caption += " Limits differ between buses: choose a bus on the map to see its own."
    return Chart("Voltages against their limits", TIME, Axis("Voltage (p.u.)"), views or traces, caption)


def voltage_limits(result: Result, x: Sequence[Any]) -> list[Trace]:
    name = "Limits" if _one_band(result) else "Widest limits"
    return [
        limit(name, x, result.buses.voltage_min_pu.min()),
        {**limit(name, x, result.buses.voltage_max_pu.max()), "showlegend": False},
    ]


def _one_band(result: Result) -> bool:
    return bool(result.buses.voltage_min_pu.nunique() == result.buses.voltage_max_pu.nunique() == 1)


def _unbalance(result: Result, times: list[str]) -> Chart | None:
    if result.slots.unbalance_max_percent.isna().all():
        return None
    traces = [line("Highest", times, result.slots.unbalance_max_percent, PURPLE)]
    caption = "Negative over positive sequence of the delivered voltage, which the market does not limit."
    if len(table := result.unbalance):
        medians = table.groupby("slot").unbalance_percent.median().reindex(result.slots.slot)
        traces.append(line("Median of three-phase buses", times, medians, INK, "dash"))
        caption += f" It is highest at bus {table.bus[table.unbalance_percent.idxmax()]}."
    axis = Axis("Unbalance factor (%)", options={"rangemode": "tozero"})
    return Chart("Voltage unbalance", TIME, axis, traces, caption)


def _loadings(result: Result, times: list[str]) -> Chart | None:
    loading = pd.DataFrame(by_slot(result, result.flows.ac_loading_percent))
    heaviest = loading.max().dropna().nlargest(_BRANCHES_SHOWN).index
    if heaviest.empty:
        return None
    traces = [
        line(result.branches.branch[branch], times, loading[branch], colour_at(rank))
        for rank, branch in enumerate(heaviest)
    ]
    title, caption = "Delivered loading (% of rating)", ""
    if is_unbalanced(result):
        title, caption = "Delivered current (% of rating)", "The current in each branch's fullest conductor."
    elif result.slots.phase_loading_max_percent.notna().any():
        traces.append(line("Fullest conductor", times, result.slots.phase_loading_max_percent, PURPLE))
        caption = "The conductor's current is that of the delivered power on the unbalanced network."
    axis = Axis(title, options={"rangemode": "tozero"})
    return Chart("The most loaded branches", TIME, axis, [*traces, limit("Rating", times, 100)], caption)


def _losses(result: Result, times: list[str]) -> Chart:
    traces = [
        line("Market", times, result.slots.losses_kw, BLUE),
        line("Delivered", times, result.slots.ac_losses_kw, INK, "dash"),
    ]
    caption = "The linear model has no losses in branches." if result.summary["model"] == "linear" else ""
    return Chart("Losses", TIME, Axis("Losses (kW)", options={"rangemode": "tozero"}), traces, caption)


def _controls(result: Result, times: list[str]) -> Chart | None:
    controls = result.controls
    if controls.empty:
        return None
    positions = by_slot(result, controls.position)
    views: dict[str, list] = {}
    for index, device in enumerate(first_slot(result, controls).itertuples()):
        traces = views.setdefault(f"{device.kind.capitalize()}s", [])
        trace = line(device.device, times, positions[:, index], colour_at(len(traces)))
        trace["line"]["shape"] = "hvh"
        traces.append({**trace, "showlegend": True})
    caption = ""
    if len(held := result.slots.time[result.slots.controls_hunting]):
        caption = "A cross marks a slot in which a regulator or capacitor found no rest, and was held."
        for traces in views.values():
            traces.append(points("Hunting", held, [0] * len(held), RED, "x"))
    return Chart("Voltage controls", TIME, Axis("Position (taps; 1 is on for a capacitor)"), views, caption)


def _renewables(result: Result, budget: PageBudget) -> ReportSection:
    times, table = result.slots.time.tolist(), result.renewables
    if table.empty:
        return ReportSection("Renewables", [])
    curtailed = (table.curtailed_kw > NEGLIGIBLE).any()
    parts = {
        column: style for column, style in PENALTY_PARTS.items() if (table[column].abs() > NEGLIGIBLE).any()
    }

    def offers(rows: pd.DataFrame) -> list[Trace]:
        return [
            *band("Band", times, rows.lowest_kw, rows.highest_kw, GREEN),
            bars("Shortfall", times, rows.shortfall_kw, RED),
            *([bars("Curtailed", times, rows.curtailed_kw, ORANGE)] if curtailed else []),
            line("Offer", times, rows.offer_kw, GREEN),
            line("Actual", times, rows.actual_kw, INK, "dash"),
        ]

    def penalties(rows: pd.DataFrame) -> list[Trace]:
        return [
            *(bars(name, times, rows[column], colour) for column, (name, colour) in parts.items()),
            line("Price λ", times, rows.active_per_mwh, BLUE),
            line("Penalty β", times, rows.penalty_per_mwh, RED),
        ]

    power = Chart("Offers against band and actual", TIME, _POWER, [], stacked=True)
    caption = "A unit offers more than the bottom of its band only where the price is above the penalty."
    price = Chart("Price against penalty", TIME, PRICE, [], caption, stacked=True)
    return ReportSection(
        "Renewables",
        [
            _by_agent(power, table, offers, budget, "All units"),
            _by_agent(price, with_own_price(result, table), penalties, budget, "Mean of all units", "mean"),
        ],
    )


def _devices(result: Result, budget: PageBudget) -> ReportSection:
    times, charts = result.slots.time.tolist(), []

    def one(
        trace: Callable[..., Trace], name: str, column: str, colour: str
    ) -> Callable[[pd.DataFrame], list[Trace]]:
        return lambda rows: [trace(name, times, rows[column], colour)]

    if len(storage := result.storage):
        chart = Chart("Battery power", TIME, _POWER, [], "Positive discharges, and negative charges.")
        charts.append(_by_agent(chart, storage, one(bars, "Power", "p_kw", PURPLE), budget, "All batteries"))
        stored = Axis("Energy at the end of the slot (kWh)", options={"rangemode": "tozero"})
        chart, draw = Chart("Battery charge", TIME, stored, []), one(line, "Stored", "stored_kwh", PURPLE)
        charts.append(_by_agent(chart, storage, draw, budget, "All batteries"))
    if len(houses := result.households.dropna(subset="indoor_c")):
        chart = Chart("Heat pumps and air conditioners", TIME, Axis("Mean indoor temperature (°C)"), [])
        draw = one(line, "Indoor", "indoor_c", RED)
        charts.append(_by_agent(chart, houses, draw, budget, "Mean of all aggregators", "mean"))
    if len(own := result.dispatch[result.dispatch.kind == "custom"]):
        chart, draw = Chart("Your own agents", TIME, _POWER, []), one(bars, "Power", "delivered_p_kw", SKY)
        charts.append(_by_agent(chart, own, draw, budget, "All together"))
    return ReportSection("Devices", charts)


def _by_agent(
    chart: Chart,
    table: pd.DataFrame,
    draw: Callable[[pd.DataFrame], list[Trace]],
    budget: PageBudget,
    everyone: str,
    combine: str = "sum",
) -> Chart:
    """The chart with a view of each agent that there is room for, after one of them all together."""
    together = draw(table.select_dtypes("number").groupby("slot").agg(combine))
    agents = table.groupby("agent", sort=False)
    most = max(budget.chart_values // sum(len(trace["y"]) for trace in together), 1)
    views = {f"{name} (bus {rows.bus.iloc[0]})": draw(rows) for name, rows in islice(agents, most)}
    cut = f" The list holds the first {most:,} of {agents.ngroups:,} agents." if most < agents.ngroups else ""
    views = views if agents.ngroups == 1 else {everyone: together, **views}
    return replace(chart, views=views, caption=(chart.caption + cut).strip())


def accounts(result: Result, span: str, axis: Axis, times: list[str], account: pd.DataFrame) -> ReportSection:
    """The section on settlement. `account` has the columns of surplus.csv, and a row for each of `times`."""
    by_kind = result.settlement.groupby("kind", sort=False)
    totals = by_kind[list(_SETTLEMENT_HEADINGS)].sum().rename(columns=_SETTLEMENT_HEADINGS)
    totals.insert(0, "Agents", by_kind.size())
    place = "bus and phases" if is_unbalanced(result) else "bus"
    decimals = 0 if result.surplus.collected.sum() > _CENTS_BELOW else 2
    sources = [
        bars(source.capitalize(), times, account[source], colour)
        for source, colour in {**PART_COLOURS, "penalties": GREEN}.items()
    ]
    return ReportSection(
        "Settlement",
        [
            Sheet(
                f"The {span}'s accounts, by kind of agent",
                totals.reset_index(names="Kind"),
                "A positive payment is received. Profit is payment + utility - cost - penalty.",
                wide=False,
                decimals=decimals,
            ),
            *_retail(result, decimals),
            Chart(
                "The operator's surplus, by source",
                axis,
                Axis(f"Money in the {'slot' if axis is TIME else 'period'} (currency)"),
                [*sources, line("Surplus", times, account.surplus, INK)],
                "Energy is the cost of buying the losses.",
                stacked=True,
            ),
        ],
        f"Everyone pays or is paid the prices at their own {place}. The operator collected "
        f"{number(account.collected.sum(), 5)}, paid out {number(account.paid_out.sum(), 5)}, and is left "
        f"with {number(account.surplus.sum())}.",
    )


def _retail(result: Result, decimals: int) -> list[Sheet]:
    """The table of who bears the tariff, if the run has one."""
    books = result.settlement[result.settlement.kind == "aggregator"].sort_values("margin")
    if not books.margin.fillna(0).any():
        return []
    money = pd.DataFrame(
        {"Customers paid": books.bill, "Paid at the node": -books.payment, "Margin": books.margin}
    )
    rows = {"All": money.sum()}
    if len(books) > 1:
        rows[f"Lowest margin: {books.agent.iloc[0]}"] = money.iloc[0]
        rows[f"Highest margin: {books.agent.iloc[-1]}"] = money.iloc[-1]
    caption = (
        "Customers pay the tariff, and their aggregator pays the nodal prices. The margin is its part of the "
        "profit above, and a loss where negative. The rest is theirs."
    )
    frame = pd.DataFrame(rows).T.reset_index(names="Aggregators")
    return [Sheet("Who bears the tariff", frame, caption, wide=False, decimals=decimals)]


def _convergence(result: Result, budget: PageBudget) -> ReportSection:
    times, slots = result.slots.time.tolist(), result.slots
    counts = [
        bars(status.replace("_", " ").capitalize(), times, slots.rounds.where(slots.status == status), colour)
        for status, colour in _STATUS_COLOURS.items()
        if (slots.status == status).any()
    ]
    charts = [Chart("Rounds in each slot", TIME, Axis("Rounds (count)"), counts, stacked=True)]
    if len(result.rounds):
        charts.append(_residual_chart(result, budget))
    return ReportSection("Convergence", charts, "A round is one signal to every agent and one offer back.")


def _residual_chart(result: Result, budget: PageBudget) -> Chart:
    longest = result.rounds.groupby("slot").size().sort_values(ascending=False, kind="stable")
    kept = longest.index[(longest.cumsum() - longest) * len(_RESIDUALS) < budget.chart_values]
    views = {
        f"Slot {slot} ({result.slots.time[slot]})": _residuals(rows)
        for slot, rows in result.rounds[result.rounds.slot.isin(kept)].groupby("slot")
    }
    caption = "Each residual is the worst over all that the slot plans."
    if len(kept) < len(longest):
        caption += f" The list holds the {counted(len(kept), 'slot')} with the most rounds."
    residual = Axis("Residual (unit as in the legend)", "log")
    return Chart("Distance from equilibrium", Axis("Round (count)"), residual, views, caption)


def _residuals(rows: pd.DataFrame) -> list[Trace]:
    return [
        line(name, rows["round"], rows[column].clip(lower=_LEAST_RESIDUAL), colour)
        for column, (name, colour) in _RESIDUALS.items()
        if (rows[column] > _LEAST_RESIDUAL).any()
    ]


def _messages(result: Result) -> ReportSection:
    title, axis = "Signals and offers in each slot", Axis("Messages (count)")
    times, traffic = result.slots.time.tolist(), result.messages
    if traffic.empty:  # A day of a long run.
        sent = bars("Sent", times, result.slots.messages, BLUE)
        return ReportSection("Messages", [Chart(title, TIME, axis, [sent])], field_time(result))
    in_rounds = traffic[traffic.phase == "rounds"].groupby("slot")[list(_FATE_COLOURS)].sum()
    fates = [fate for fate in _FATE_COLOURS if traffic[fate].any()]
    stack = [bars(fate.capitalize(), times, in_rounds[fate], _FATE_COLOURS[fate]) for fate in fates]
    totals = (
        traffic.groupby(["phase", "direction"], sort=False)[["sent", *fates, "bytes"]].sum().reset_index()
    )
    totals["direction"] = totals.direction.str.replace("_", " ")
    return ReportSection(
        "Messages",
        [
            Chart(title, TIME, axis, stack, stacked=True),
            Sheet("The day's traffic", totals.rename(columns=str.capitalize), wide=False),
        ],
        field_time(result),
    )


def field_time(result: Result) -> str:
    seconds = result.slots.field_seconds
    if not seconds.any():
        return ""
    return (
        f"Over these links the median slot would take {number(seconds.median())} s in the field, "
        f"and the slowest {number(seconds.max())} s."
    )
