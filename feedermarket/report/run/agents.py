"""The sections on what the agents did and earned."""

from collections.abc import Callable

import pandas as pd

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
from feedermarket.report.run.feeder_map import PART_COLOURS
from feedermarket.results import Result
from feedermarket.results.by_phase import is_unbalanced, nodal_prices, with_own_price

POWER = Axis("Power into the network (kW)")
PRICE = Axis("Price (per MWh)")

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


def supply_and_demand(result: Result) -> Section:
    times, slots = result.slots.time.tolist(), result.slots.slot
    by_kind = result.dispatch.pivot_table("delivered_p_kw", "slot", "kind", "sum")
    renewable = result.renewables.groupby("slot").delivered_kw.sum().reindex(slots, fill_value=0.0)
    parts = [
        ("Substation", by_kind.get("substation"), GREY),
        ("Conventional", by_kind["generator"] - renewable if "generator" in by_kind else None, ORANGE),
        ("PV and wind", renewable if len(result.renewables) else None, GREEN),
        ("Batteries", by_kind.get("storage"), PURPLE),
        ("Your agents", by_kind.get("custom"), SKY),
        ("Aggregators", by_kind.get("aggregator"), BLUE),
        ("Losses", -result.slots.ac_losses_kw, RED),
    ]
    stack = [bars(name, times, power, colour) for name, power, colour in parts if power is not None]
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
    table: pd.DataFrame, everyone: str, draw: Callable[[pd.DataFrame], list[Trace]], combine: str = "sum"
) -> dict[str, list[Trace]]:
    """A view of each agent in the table, after one of them all together."""
    views = {
        f"{rows.agent.iloc[0]} (bus {rows.bus.iloc[0]})": draw(rows)
        for _, rows in table.groupby("agent", sort=False)
    }
    if len(views) == 1:
        return views
    return {everyone: draw(table.select_dtypes("number").groupby("slot").agg(combine)), **views}


def renewables(result: Result) -> Section:
    times, table = result.slots.time.tolist(), result.renewables
    if table.empty:
        return Section("Renewables", [])

    def offers(rows: pd.DataFrame) -> list[Trace]:
        return [
            *band("Band", times, rows.lowest_kw, rows.highest_kw, GREEN),
            bars("Shortfall", times, rows.shortfall_kw, RED),
            line("Offer", times, rows.offer_kw, GREEN),
            line("Actual", times, rows.actual_kw, INK, "dash"),
        ]

    prices = with_own_price(result, table)

    def penalties(rows: pd.DataFrame) -> list[Trace]:
        return [
            line("Price λ", times, rows.active_per_mwh, BLUE),
            line("Penalty β", times, rows.penalty_per_mwh, RED),
        ]

    return Section(
        "Renewables",
        [
            Chart("Offers against band and actual", TIME, POWER, _by_agent(table, "All units", offers)),
            Chart(
                "Price against penalty",
                TIME,
                PRICE,
                _by_agent(prices, "Mean of all units", penalties, "mean"),
                "A unit offers more than the bottom of its band only where the price is above the penalty.",
            ),
        ],
    )


def devices(result: Result) -> Section:
    times, charts = result.slots.time.tolist(), []
    if len(storage := result.storage):
        power = _by_agent(storage, "All batteries", lambda rows: [bars("Power", times, rows.p_kw, PURPLE)])
        level = _by_agent(
            storage, "All batteries", lambda rows: [line("Stored", times, rows.stored_kwh, PURPLE)]
        )
        stored = Axis("Energy at the end of the slot (kWh)", options={"rangemode": "tozero"})
        charts.append(
            Chart("Battery power", TIME, POWER, power, "Positive discharges, and negative charges.")
        )
        charts.append(Chart("Battery charge", TIME, stored, level))
    if len(houses := result.households.dropna(subset="indoor_c")):
        indoor = _by_agent(
            houses,
            "Mean of all aggregators",
            lambda rows: [line("Indoor", times, rows.indoor_c, RED)],
            "mean",
        )
        charts.append(
            Chart("Heat pumps and air conditioners", TIME, Axis("Mean indoor temperature (°C)"), indoor)
        )
    if len(own := result.dispatch[result.dispatch.kind == "custom"]):
        power = _by_agent(own, "All together", lambda rows: [bars("Power", times, rows.delivered_p_kw, SKY)])
        charts.append(Chart("Your own agents", TIME, POWER, power))
    return Section("Devices", charts)


def settlement(result: Result) -> Section:
    by_kind = result.settlement.groupby("kind", sort=False)
    totals = by_kind[list(_SETTLEMENT_HEADINGS)].sum().rename(columns=_SETTLEMENT_HEADINGS)
    totals.insert(0, "Agents", by_kind.size())
    account, times = result.surplus, result.slots.time.tolist()
    place = "bus and phases" if is_unbalanced(result) else "bus"
    sources = [
        bars(source.capitalize(), times, account[source], colour)
        for source, colour in {**PART_COLOURS, "penalties": GREEN}.items()
    ]
    return Section(
        "Settlement",
        [
            Sheet(
                "The day's accounts, by kind of agent",
                totals.reset_index(names="Kind"),
                "A positive payment is received. Profit is payment + utility - cost - penalty.",
                wide=False,
                decimals=0 if result.surplus.collected.sum() > _CENTS_BELOW else 2,
            ),
            Chart(
                "The operator's surplus, by source",
                TIME,
                Axis("Money in the slot (currency)"),
                [*sources, line("Surplus", times, account.surplus, INK)],
                "Energy is the cost of buying the losses.",
                stacked=True,
            ),
        ],
        f"Everyone pays or is paid the prices at their own {place}. The operator collected "
        f"{number(account.collected.sum(), 5)}, paid out {number(account.paid_out.sum(), 5)}, and is left "
        f"with {number(account.surplus.sum())}.",
    )
