"""What nodal prices buy: the same households with no response, on three tariffs, and at nodal prices."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from feedermarket.agents.specs import AggregatorSpec
from feedermarket.dno.network.feeder import path_sums
from feedermarket.messages.arrays import Floats
from feedermarket.messages.units import KW_PER_MW
from feedermarket.report.charts import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    SKY,
    TIME,
    Axis,
    Chart,
    bars,
    line,
    points,
)
from feedermarket.report.page import Figure, ReportSection, Sheet
from feedermarket.results import Result
from feedermarket.results.delivered import ac_outside, network_outside
from feedermarket.results.phrases import counted, number
from feedermarket.scenario.building.supply import trades
from feedermarket.scenario.case import Case
from feedermarket.studies.accounts import PricesPaid, accounts, gross_bill, power_kw, welfare
from feedermarket.studies.context import StudyContext, StudyResult, require_households, vary_agents

_LABELS = {
    "no_response": "No response",
    "flat": "Flat",
    "time_of_use": "Time of use",
    "wholesale": "Wholesale passed through",
    "scenario": "The scenario's tariff",
    "nodal": "Nodal prices",
}

_COLOURS = dict(zip(_LABELS, (GREY, ORANGE, GREEN, PURPLE, SKY, BLUE), strict=True))
_AGAINST = {
    "no_response": "no response",
    "flat": "a flat tariff",
    "time_of_use": "time of use",
    "wholesale": "the price passed through",
    "scenario": "the scenario's tariff",
}
_OVERVIEW = {
    "peak_kw": "Peak load (kW)",
    "losses_kwh": "Losses (kWh)",
    "bill": "Bills",
    "nodal_lead": "Welfare behind nodal prices",
    "limits": "Limits",
}
_NETWORK = {
    "energy_kwh": "Energy (kWh)",
    "slots_violated": "Slots that break a limit",
    "slots_outside": "Slots delivered outside one",
    "voltage_min_pu": "Lowest voltage (p.u.)",
    "voltage_max_pu": "Highest (p.u.)",
    "loading_max_percent": "Fullest branch (%)",
}
_BILLS = {
    "bill": "Bills",
    "scarce_bill": "Of that, in scarce slots",
    "other_bill": "Of that, loads with no households",
    "margin": "Aggregators' margin",
    "scarce_margin": "And in scarce slots",
    "household_bill": "A household's bill",
    "household_bill_min": "Lowest",
    "household_bill_max": "Highest",
    "paid_min_per_mwh": "Lowest price paid (per MWh)",
    "paid_max_per_mwh": "Highest (per MWh)",
}
_WELFARE = {
    "gain": "Gain over no response",
    "gain_percent_of_bill": "% of the bill",
    "more_use": "At a flat price",
    "shifting": "From varying prices",
    "nodal_lead": "Behind nodal prices",
    "nodal_lead_spread": "±",
    "deferred_value": "Value of deferred energy",
    "limits": "Limits",
}


@dataclass(frozen=True)
class TariffComparison:
    """The same households under each way of pricing, for one seed."""

    paid: PricesPaid
    """What customers paid under nodal prices."""
    figures: pd.DataFrame
    """The runs' figures, with a row for each tariff."""
    agents: pd.DataFrame
    slots: pd.DataFrame


def _compare(context: StudyContext, seed: int) -> TariffComparison:
    case = context.case(seed)

    def day(name: str, tariff: Floats | float | None) -> Result:
        varied = vary_agents(case, tariff_per_mwh=tariff, demand_response=name != "no_response")
        return context.day(f"{_LABELS[name].lower()}, seed {seed}", varied, may_violate=True)

    nodal = day("nodal", None)
    paid = PricesPaid.of(case, nodal)
    tariffs: dict[str, Floats | float] = {
        "no_response": paid.flat(),
        "flat": paid.flat(),
        "time_of_use": paid.time_of_use(),
        "wholesale": paid.passed_through(),
    }
    if (own := _aggregators(case)[0].tariff_per_mwh) is not None:
        tariffs["scenario"] = own
    days = {name: day(name, tariff) for name, tariff in tariffs.items()} | {"nodal": nodal}

    bills = {name: _bills(case, each) for name, each in days.items()}
    figures = pd.DataFrame([_figures(case, days[name], bills[name]) for name in days], list(days))
    return TariffComparison(
        paid,
        _with_gains(figures, gross_bill(days["no_response"])).reset_index(names="tariff"),
        _stacked(bills, "tariff"),
        _stacked({name: _slots(each) for name, each in days.items()}, "tariff"),
    )


def _aggregators(case: Case) -> list[AggregatorSpec]:
    return [spec for spec in case.agents if isinstance(spec, AggregatorSpec)]


def _stacked(frames: Mapping[Any, pd.DataFrame], key: str) -> pd.DataFrame:
    """One table, with the frames' keys as its first column."""
    return pd.concat(frames, names=[key]).reset_index(key).reset_index(drop=True)


def _bills(case: Case, day: Result) -> pd.DataFrame:
    """A run's bills, with a row for each aggregator."""
    feeder, branches, books = case.feeder, case.feeder.branches, accounts(day)
    impedance_pu = np.hypot(branches.r_pu, branches.x_pu)
    distance_pu = path_sums(feeder.size, branches.start, branches.end, feeder.slack, impedance_pu)
    books = books.assign(distance_pu=distance_pu[case.buses])[books.kind == "aggregator"]
    energy_kwh = -books.energy_kwh
    households = pd.Series([spec.households for spec in _aggregators(case)], books.index)
    return books[["agent", "bus", "distance_pu", "bill", "margin"]].assign(
        connection=books.agent.map(day.dispatch.groupby("agent").connection.first()),
        households=households,
        energy_kwh=energy_kwh,
        paid_per_mwh=KW_PER_MW * books.bill / energy_kwh.where(energy_kwh > 0),
        bill_per_household=books.bill / households.where(households > 0),
    )


def _figures(case: Case, day: Result, bills: pd.DataFrame) -> dict[str, float]:
    slots, homes, retail = day.slots, bills[bills.households > 0], day.households
    # As the slack bus, a substation that trades nothing always goes beyond its limits of zero.
    only_slack = (slots.status == "cleared") & (not trades(case.substation.supply))
    outside = ac_outside(slots).mask(only_slack, network_outside(slots))
    scarce = retail.slot.isin(slots.slot[slots.status != "cleared"])
    scarce_margin = retail.margin[scarce].sum()
    return {
        "peak_kw": power_kw(day, "aggregator").sum(axis=1).max(),
        "energy_kwh": bills.energy_kwh.sum(),
        "losses_kwh": day.summary["energy_kwh"]["losses"],
        "slots_violated": (slots.status == "limits_violated").sum(),
        "slots_not_converged": (slots.status == "not_converged").sum(),
        "slots_outside": outside.sum(),
        "voltage_min_pu": slots.ac_voltage_min_pu.min(),
        "voltage_max_pu": slots.ac_voltage_max_pu.max(),
        "loading_max_percent": slots.ac_loading_max_percent.max(),
        "bill": bills.bill.sum(),
        "scarce_bill": retail.bill[scarce].sum(),
        "other_bill": bills.bill[bills.households == 0].sum(),
        "margin": bills.margin.sum() - scarce_margin,
        "scarce_margin": scarce_margin,
        "household_bill": homes.bill.sum() / homes.households.sum(),
        "household_bill_min": homes.bill_per_household.min(),
        "household_bill_max": homes.bill_per_household.max(),
        "paid_min_per_mwh": homes.paid_per_mwh.min(),
        "paid_max_per_mwh": homes.paid_per_mwh.max(),
        "welfare": welfare(day),
        "deferred_value": day.summary["money"]["deferred_value"],
    }


def _with_gains(figures: pd.DataFrame, bill: float) -> pd.DataFrame:
    """The figures with gains in welfare: `more_use` at a flat price, and `shifting` from varying prices."""
    total = figures.welfare
    gain, lead = total - total["no_response"], total["nodal"] - total
    shifting = (total - total["flat"]).where(figures.index != "no_response", 0.0)
    return figures.assign(
        gain=gain,
        more_use=gain - shifting,
        shifting=shifting,
        gain_percent_of_bill=100 * gain / bill,
        nodal_lead=lead,
        nodal_lead_percent_of_bill=100 * lead / bill,
    )


def _slots(day: Result) -> pd.DataFrame:
    return day.slots[["slot", "time", "status", "ac_voltage_min_pu", "ac_loading_max_percent"]].assign(
        load_kw=power_kw(day, "aggregator").sum(axis=1),
        tariff_per_mwh=day.households.groupby("slot").tariff_per_mwh.first(),
        mean_nodal_per_mwh=day.prices.groupby("slot").active_per_mwh.mean(),
    )


def check(context: StudyContext) -> None:
    require_households(context, "tariffs")


def study(context: StudyContext) -> StudyResult:
    seeds = {seed: _compare(context, seed) for seed in context.seeds}
    by_seed = _stacked({seed: each.figures for seed, each in seeds.items()}, "seed")
    agents = _stacked({seed: each.agents for seed, each in seeds.items()}, "seed")
    groups = by_seed.drop(columns="seed").groupby("tariff", sort=False)
    summary = groups.agg(lambda values: values.mean(skipna=False)).join(groups.std().add_suffix("_spread"))
    summary.insert(0, "keeps_limits", summary.slots_violated + summary.slots_not_converged == 0)
    first = seeds[context.seeds[0]]
    return StudyResult(
        figures=summary.to_dict("index"),
        tables={"summary": summary.reset_index(), "seeds": by_seed, "agents": agents, "slots": first.slots},
        headlines=list(_headlines(summary)),
        sections=[_side_by_side(summary, first), _bills_section(summary, first), _welfare(summary)],
        notes=list(_notes(context, summary)),
    )


def _limits(row: pd.Series) -> str:
    if row.slots_not_converged:
        return "unknown: not converged"
    count = round(row.slots_violated, 1) or round(row.slots_violated, 3)
    return "kept" if row.keeps_limits else f"broken in {count:g} slot{'' if count == 1 else 's'}"


def _headlines(summary: pd.DataFrame) -> Iterator[Figure]:
    nodal = summary.loc["nodal"]
    for name, row in summary.drop("nodal").iterrows():
        value, unit = f"{row.nodal_lead:+z,.2f}", "welfare"
        if np.isfinite(row.nodal_lead_percent_of_bill):
            unit += f", {row.nodal_lead_percent_of_bill:z.2f}% of the bill"
        if not (row.keeps_limits and nodal.keeps_limits):
            # A breach is free in the books, so charging for it could only widen the lead of nodal prices.
            bounded = nodal.keeps_limits and not (row.slots_not_converged or row.deferred_value)
            value, unit = (f"≥ {value}", unit) if bounded and row.nodal_lead > 0 else ("Not comparable", "")
        detail = (
            f"peak {number(nodal.peak_kw)} kW against {number(row.peak_kw)}; "
            f"limits {_limits(nodal)} against {_limits(row)}"
        )
        if name == "no_response" and unit:
            detail += f"; {nodal.more_use:z,.2f} of the gain is made at a flat price"
        yield Figure(f"Nodal prices against {_AGAINST[name]}", value, unit, detail)


def _notes(context: StudyContext, summary: pd.DataFrame) -> Iterator[str]:
    case = context.case()
    yield (
        f"Every run has the same households and draws. Figures are means over "
        f"{counted(len(context.seeds), 'seed')}, and charts over time or distance show seed {case.seed}. "
        "Generators and batteries always answer nodal prices."
    )
    if not summary.keeps_limits.all():
        yield (
            "Where a limit is broken no load is shed, and welfare is not charged for the breach. Nodal "
            "prices are then set by the cap, so the money of those scarce slots is shown apart."
        )
    if not summary.keeps_limits["nodal"]:
        yield (
            "Nodal prices do not clear every slot either. For the tariffs' levels such a slot counts as the "
            "dearest that cleared, or at the wholesale price if none did."
        )
    if not trades(case.substation.supply):
        yield (
            "There is no wholesale price to pass through, so that run passes on the mean price that was paid "
            "in each slot of the nodal run, fixed in advance."
        )
    elif np.ptp(case.substation.supply.cost_per_mwh) == 0:
        yield "The wholesale price is constant, so passing it through is the flat tariff."
    if "scenario" in summary.index:
        yield (
            "The scenario's own tariff is one more run, and the others leave it out. It keeps its level, so "
            "its bills are not comparable, and its gain from shifting includes the effect of that level."
        )
    if not all(getattr(spec, "demand_response", True) for spec in case.agents):
        yield "The study sets demand_response itself: households answer prices in all but the first run."
    if summary.deferred_value.any():
        yield (
            "Welfare counts the energy left to be bought after the run, at the nodal prices of the last "
            "plan. Where that plan is scarce, the value of deferred energy is far below the other runs'."
        )


def _sheet(title: str, summary: pd.DataFrame, headings: Mapping[str, str], caption: str) -> Sheet:
    """A table of the summary's columns, without those that have nothing to tell."""
    frame = summary.assign(limits=summary.apply(_limits, axis=1))[list(headings)]
    extras = summary[["scarce_bill", "other_bill", "scarce_margin", "deferred_value"]]
    frame = frame.drop(columns=extras.columns[~extras.any()], errors="ignore").dropna(axis=1, how="all")
    for name in {"voltage_min_pu", "voltage_max_pu"} & set(frame):
        frame[name] = frame[name].map("{:.4f}".format)
    frame = frame.round(4).rename(index=_LABELS, columns=headings).reset_index(names="Households face")
    return Sheet(title, frame, caption)


def _side_by_side(summary: pd.DataFrame, first: TariffComparison) -> ReportSection:
    runs = dict(list(first.slots.groupby("tariff", sort=False)))
    loads = [line(_LABELS[name], rows.time, rows.load_kw, _COLOURS[name]) for name, rows in runs.items()]
    prices = [
        line(_LABELS[name], rows.time, rows.tariff_per_mwh.fillna(rows.mean_nodal_per_mwh), _COLOURS[name])
        for name, rows in runs.items()
        if name != "no_response"
    ]
    paid, time_of_use = first.paid, first.paid.time_of_use()
    lead = (
        "Each tariff is set so that, on the load of the nodal run, it collects what nodal prices did. For "
        f"seed {paid.case.seed}, the flat one is {number(paid.flat())} per MWh, which households with no "
        f"response pay too. Time of use is {number(time_of_use.max())} in the dearest third of the hours "
        f"(those from {', '.join(f'{hour:02d}' for hour in paid.peak_hours())} o'clock), and else "
        f"{number(time_of_use.min())}. A constant is added to the price that is passed through."
    )
    blocks: list[Chart | Sheet] = [
        _sheet("All runs", summary, _OVERVIEW, "Welfare is not charged for a broken limit."),
        Chart("Load of all aggregators", TIME, Axis("Load (kW)"), loads),
        Chart(
            "What households pay", TIME, Axis("Price (per MWh)"), prices, "Nodal: the mean over the buses."
        ),
        _sheet(
            "The network",
            summary,
            _NETWORK,
            "A slot breaks a limit if no dispatch can hold it. Delivered power can also be outside one "
            "through a renewable shortfall or the linear model. Single phases count only in an unbalanced "
            "run.",
        ),
    ]
    return ReportSection("Side by side", blocks, lead)


def _bills_section(summary: pd.DataFrame, first: TariffComparison) -> ReportSection:
    homes = first.agents[first.agents.households > 0]
    runs = {name: rows.set_index("agent") for name, rows in homes.groupby("tariff", sort=False)}
    distance = Axis("Impedance from the substation (p.u.)")

    def along(title: str, axis: str, values: Mapping[str, pd.Series], caption: str) -> Chart:
        traces = [
            points(_LABELS[name], runs[name].distance_pu, each, _COLOURS[name], "circle", size=6)
            for name, each in values.items()
        ]
        return Chart(title, distance, Axis(axis), traces, caption)

    responding = [name for name in runs if name != "no_response"]
    flat_bill = runs["flat"].bill_per_household
    blocks: list[Chart | Sheet] = [
        along(
            "Mean price paid along the feeder",
            "Bill over energy (per MWh)",
            {name: runs[name].paid_per_mwh for name in responding},
            "A point for each aggregator with households.",
        ),
        along(
            "A household's bill, against the flat tariff",
            "Difference (currency)",
            {name: runs[name].bill_per_household - flat_bill for name in responding if name != "flat"},
            "The same households, so chance in what they own cancels.",
        ),
        _sheet(
            "Who pays",
            summary,
            _BILLS,
            "Lowest and highest are over the aggregators with households, whose bills include any fixed load "
            "that they serve.",
        ),
    ]
    lead = (
        "Under a tariff, aggregators still buy at nodal prices, and bear the difference. A negative margin "
        "is their loss, which a retailer would in the end add to the tariff."
    )
    return ReportSection("Bills", blocks, lead)


def _welfare(summary: pd.DataFrame) -> ReportSection:
    shifted = summary.drop(["no_response", "flat"]).rename(index=_LABELS)
    traces = [
        bars(name, shifted.index, shifted.shifting.where(chosen), colour, shifted.shifting_spread.fillna(0))
        for name, chosen, colour in (
            ("Keeps the limits", shifted.keeps_limits, BLUE),
            ("Breaks a limit, free of charge", ~shifted.keeps_limits, RED),
        )
        if chosen.any()
    ]
    chart = Chart(
        "Welfare gained by shifting",
        Axis("Households face", "category"),
        Axis("Against the flat tariff (currency)"),
        traces,
        f"Under the flat tariff, limits are {_limits(summary.loc['flat'])}.",
        stacked=True,
        wide=True,
        layout={"showlegend": True},
    )
    lead = (
        "Welfare is utility less cost, so no bill or margin enters it. Households gain even at a flat price, "
        "by choosing how much to use and when. Only the rest comes from prices that vary."
    )
    caption = "The bill is that with no response. ± is the standard deviation over the seeds."
    return ReportSection(
        "Welfare", [chart, _sheet("Where the gain comes from", summary, _WELFARE, caption)], lead
    )
