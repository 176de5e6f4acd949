"""The sections on what the agents did and earned."""

from collections.abc import Callable
from dataclasses import replace
from itertools import islice

import pandas as pd

from feedermarket.messages.arrays import Floats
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
    line,
)
from feedermarket.report.page import Section, Sheet, number
from feedermarket.report.run.by_slot import by_slot, delivered_kw
from feedermarket.report.run.feeder_map import PART_COLOURS
from feedermarket.report.run.room import Room
from feedermarket.results import Result
from feedermarket.results.alerts import NEGLIGIBLE
from feedermarket.results.by_phase import is_unbalanced, nodal_prices, with_own_price

POWER = Axis("Power into the network (kW)")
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


def supply_and_demand(result: Result) -> Section:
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
    return Section(
        "Supply and demand",
        [
            Chart(
                "Delivered power",
                TIME,
                POWER,
                stack,
                "Supply is above the line, and demand below.",
                stacked=True,
            ),
            Chart("Active prices across the feeder", TIME, PRICE, spread),
        ],
    )


def _by_agent(
    chart: Chart,
    table: pd.DataFrame,
    draw: Callable[[pd.DataFrame], list[Trace]],
    room: Room,
    everyone: str,
    combine: str = "sum",
) -> Chart:
    """The chart with a view of each agent that there is room for, after one of them all together."""
    together = draw(table.select_dtypes("number").groupby("slot").agg(combine))
    agents = table.groupby("agent", sort=False)
    most = max(room.chart_values // sum(len(trace["y"]) for trace in together), 1)
    views = {f"{name} (bus {rows.bus.iloc[0]})": draw(rows) for name, rows in islice(agents, most)}
    cut = f" The list holds the first {most:,} of {agents.ngroups:,} agents." if most < agents.ngroups else ""
    views = views if agents.ngroups == 1 else {everyone: together, **views}
    return replace(chart, views=views, caption=(chart.caption + cut).strip())


def renewables(result: Result, room: Room) -> Section:
    times, table = result.slots.time.tolist(), result.renewables
    if table.empty:
        return Section("Renewables", [])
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

    power = Chart("Offers against band and actual", TIME, POWER, [], stacked=True)
    caption = "A unit offers more than the bottom of its band only where the price is above the penalty."
    price = Chart("Price against penalty", TIME, PRICE, [], caption, stacked=True)
    return Section(
        "Renewables",
        [
            _by_agent(power, table, offers, room, "All units"),
            _by_agent(price, with_own_price(result, table), penalties, room, "Mean of all units", "mean"),
        ],
    )


def devices(result: Result, room: Room) -> Section:
    times, charts = result.slots.time.tolist(), []

    def one(
        trace: Callable[..., Trace], name: str, column: str, colour: str
    ) -> Callable[[pd.DataFrame], list[Trace]]:
        return lambda rows: [trace(name, times, rows[column], colour)]

    if len(storage := result.storage):
        chart = Chart("Battery power", TIME, POWER, [], "Positive discharges, and negative charges.")
        charts.append(_by_agent(chart, storage, one(bars, "Power", "p_kw", PURPLE), room, "All batteries"))
        stored = Axis("Energy at the end of the slot (kWh)", options={"rangemode": "tozero"})
        chart, draw = Chart("Battery charge", TIME, stored, []), one(line, "Stored", "stored_kwh", PURPLE)
        charts.append(_by_agent(chart, storage, draw, room, "All batteries"))
    if len(houses := result.households.dropna(subset="indoor_c")):
        chart = Chart("Heat pumps and air conditioners", TIME, Axis("Mean indoor temperature (°C)"), [])
        draw = one(line, "Indoor", "indoor_c", RED)
        charts.append(_by_agent(chart, houses, draw, room, "Mean of all aggregators", "mean"))
    if len(own := result.dispatch[result.dispatch.kind == "custom"]):
        chart, draw = Chart("Your own agents", TIME, POWER, []), one(bars, "Power", "delivered_p_kw", SKY)
        charts.append(_by_agent(chart, own, draw, room, "All together"))
    return Section("Devices", charts)


def settlement(result: Result) -> Section:
    return accounts(result, "day", TIME, result.slots.time.tolist(), result.surplus)


def _retail(result: Result, decimals: int) -> list[Sheet]:
    """Only with a tariff."""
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


def accounts(result: Result, span: str, axis: Axis, times: list[str], account: pd.DataFrame) -> Section:
    """`account` holds the columns of surplus.csv, with a row for each of `times`."""
    by_kind = result.settlement.groupby("kind", sort=False)
    totals = by_kind[list(_SETTLEMENT_HEADINGS)].sum().rename(columns=_SETTLEMENT_HEADINGS)
    totals.insert(0, "Agents", by_kind.size())
    place = "bus and phases" if is_unbalanced(result) else "bus"
    decimals = 0 if result.surplus.collected.sum() > _CENTS_BELOW else 2
    sources = [
        bars(source.capitalize(), times, account[source], colour)
        for source, colour in {**PART_COLOURS, "penalties": GREEN}.items()
    ]
    return Section(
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
