"""The same households under each way of pricing, for one seed."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from feedermarket.agents.specs import AggregatorSpec
from feedermarket.dno.network.topology import path_sums
from feedermarket.messages.arrays import Floats
from feedermarket.messages.units import KW_PER_MW
from feedermarket.results import Result
from feedermarket.results.delivered import ac_outside, network_outside
from feedermarket.scenario.building.supply import trades
from feedermarket.scenario.case import Case
from feedermarket.studies.accounts import accounts, welfare
from feedermarket.studies.context import StudyContext, vary_agents
from feedermarket.studies.paired_runs import power_kw
from feedermarket.studies.percentages import gross_bill
from feedermarket.studies.retail import PricesPaid

LABELS = {
    "no_response": "No response",
    "flat": "Flat",
    "time_of_use": "Time of use",
    "wholesale": "Wholesale passed through",
    "scenario": "The scenario's tariff",
    "nodal": "Nodal prices",
}


@dataclass(frozen=True)
class TariffComparison:
    paid: PricesPaid
    """Under nodal prices."""
    figures: pd.DataFrame
    """A row for each tariff."""
    agents: pd.DataFrame
    slots: pd.DataFrame


def compare(context: StudyContext, seed: int) -> TariffComparison:
    case = context.case(seed)

    def day(name: str, tariff: Floats | float | None) -> Result:
        varied = vary_agents(case, tariff_per_mwh=tariff, demand_response=name != "no_response")
        return context.day(f"{LABELS[name].lower()}, seed {seed}", varied, may_violate=True)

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
        stacked(bills, "tariff"),
        stacked({name: _slots(each) for name, each in days.items()}, "tariff"),
    )


def _aggregators(case: Case) -> list[AggregatorSpec]:
    return [spec for spec in case.agents if isinstance(spec, AggregatorSpec)]


def stacked(frames: Mapping[Any, pd.DataFrame], key: str) -> pd.DataFrame:
    """One table, with the frames' keys as its first column."""
    return pd.concat(frames, names=[key]).reset_index(key).reset_index(drop=True)


def _bills(case: Case, day: Result) -> pd.DataFrame:
    """A row for each aggregator."""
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
    """`more_use` is the gain at a flat price, and `shifting` what varying prices add to it."""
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
