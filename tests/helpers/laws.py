"""What every run must obey, whatever its features. Each tolerance is one that the docs state."""

import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd

import feedermarket
from feedermarket import Result, Scenario
from feedermarket.hosting.inline_market import InlineMarket
from tests.helpers.features import Combination, Site, allowed

# From "When a slot is cleared" in docs/reference/algorithm.md.
BALANCE_SHARE = 1e-4
"""The imbalance of a cleared slot, as a share of nominal load."""
VOLTAGE_PU = 5e-6
PRICE_SHARE = 2 * (1 + 0.3) * 3e-3
"""How far two runs' prices may differ, as a share of the price level. In each run an agent is within the
price tolerance of its best answer to a sent price, and that is within 0.3 of it of the marginal value."""

ROUNDING = 1e-9
"""Sums that the docs give as exact may differ by this share of their terms."""

TABLES = [name for name, kind in Result.__annotations__.items() if kind == "DataFrame"]


class Breach(NamedTuple):
    law: str
    detail: str


# Loading kernels ahead of time and drawing the report would take a third of a tiny run, and change no table.
@mock.patch("feedermarket.report.write_report", lambda *_, **__: None)
@mock.patch("feedermarket.hosting.inline_market.precompile", lambda *_: None)
def check(combination: Combination, folder: Path) -> tuple[Result, list[Breach]]:
    """Runs a combination in a new folder. Returns its result, and each law that it breaks."""
    path, agents = combination.write(folder)
    scenario, site = feedermarket.load_scenario(path), Site(combination)
    run = partial(feedermarket.run, agents=agents, placement="inline")
    stop = 1 + combination.seed % (site.slots - 1)
    with copied_in_slot(stop, folder / "whole", folder / "resumed"):
        day = run(scenario, folder / "whole")
    breaches = [
        *clears_or_names_a_limit(day),
        *energy_balances(day, scenario, site.load_kw),
        *money_balances(day),
    ]
    if day.status == "not_converged":  # Each further run would take as many rounds, to tell no more.
        return day, breaches
    resumed = run(scenario, folder / "resumed", resume=True)
    assert resumed.summary["resumed_at_slot"] == stop
    breaches += same_tables(day, resumed)
    if combination.choices["loads"] == "identical":
        days = {combination.choices["phases"]: day}
        for phases in {"balanced", "unbalanced"} - set(days):
            if allowed(combination.but(phases=phases).choices):
                days[phases] = run(feedermarket.load_scenario(path, {"feeder.phases": phases}))
                breaches += clears_or_names_a_limit(days[phases])
        breaches += no_phase_alarm(days["balanced"])
        if "unbalanced" in days and not switched_otherwise(days["balanced"], days["unbalanced"]):
            breaches += same_prices(days["balanced"], days["unbalanced"])
    return day, breaches


def _where(law: str, broken: pd.Series, what: str) -> Iterator[Breach]:
    """`broken` has the slot as its index, or as the first level of that."""
    if slots := sorted(set(broken.index.get_level_values(0)[broken.to_numpy()].tolist())):
        yield Breach(law, f"{what}, in slots {slots}")


def _equal(law: str, left: pd.Series, right: pd.Series, tolerance: Any, what: str) -> Iterator[Breach]:
    gap = (left - right).abs()
    yield from _where(law, ~(gap <= tolerance), f"{what} differ by {gap.max():.3g}")


def clears_or_names_a_limit(day: Result) -> Iterator[Breach]:
    status, run = day.slots.set_index("slot").status, f"the {day.summary['phases']} run"
    yield from _where("converges", status == "not_converged", f"{run} is not_converged")
    named = status.index.isin(day.violations.slot)
    yield from _where("names a limit", (status == "limits_violated") & ~named, f"{run} names none")
    points = (day.phase_prices if len(day.phase_prices) else day.prices).merge(day.buses).set_index("slot")
    excess = np.maximum(points.voltage_min_pu - points.voltage_pu, points.voltage_pu - points.voltage_max_pu)
    outside = (excess > VOLTAGE_PU).groupby("slot").any() | named
    yield from _where("names a limit", (status == "cleared") & outside, f"{run} clears beyond a limit")


def energy_balances(day: Result, scenario: Scenario, nominal_kw: float) -> Iterator[Breach]:
    slots, tolerance = day.slots.set_index("slot"), BALANCE_SHARE * nominal_kw
    net = day.dispatch.groupby("slot")[["p_kw", "delivered_p_kw"]].sum()
    cleared, solved = slots.status == "cleared", slots.ac_solved
    yield from _equal(
        "energy", net.p_kw[cleared], slots.losses_kw[cleared], tolerance, "net offers and losses"
    )
    yield from _equal(
        "energy",
        net.delivered_p_kw[solved],
        slots.ac_losses_kw[solved],
        tolerance,
        "the meters and AC losses",
    )
    for battery in scenario.storage:
        rows = day.storage.set_index("slot").query("agent == @battery.name")
        meter_kw = day.dispatch.set_index("slot").query("agent == @battery.name").delivered_p_kw
        one_way = np.sqrt(battery.round_trip_efficiency)
        charge_kw, discharge_kw = ((sign * meter_kw).clip(lower=0) + rows.cycled_kw for sign in (-1, 1))
        gained_kwh = day.summary["slot_hours"] * (one_way * charge_kw - discharge_kw / one_way).cumsum()
        stored_kwh = (battery.initial_kwh + gained_kwh).clip(battery.min_kwh, battery.capacity_kwh)
        yield from _equal(
            "energy", rows.stored_kwh, stored_kwh, tolerance, "a battery's charge and its meter"
        )


def money_balances(day: Result) -> Iterator[Breach]:
    """Agents are paid their nodal prices, and their profits and the operator's surplus make up welfare."""
    rows, operator = day.dispatch.merge(day.prices, on=["slot", "bus"]), day.surplus.set_index("slot")
    prices = ["active_per_mwh", "reactive_per_mvarh"]
    by_phase = day.phase_prices.set_index(["slot", "bus", "phase"])[prices]
    for row in rows[rows.connection.isin(["a", "b", "c"])].itertuples():
        rows.loc[row.Index, prices] = by_phase.loc[row.slot, row.bus, row.connection]
    rows = rows.set_index("slot")
    owed = rows.active_per_mwh * rows.delivered_p_kw + rows.reactive_per_mvarh * rows.delivered_q_kvar
    owed *= day.summary["slot_hours"] / 1000
    # By phase the substation is paid the prices' energy parts instead, which the surplus's sources check.
    nodal = (rows.kind != "substation") | by_phase.empty
    books = rows[["payment", "utility", "cost", "penalty", "profit"]]
    total, tolerance = books.groupby("slot").sum(), ROUNDING * books.abs().sum().sum()
    sources = operator[["energy", "loss", "voltage", "congestion", "penalties"]].sum(axis=1)
    for left, right, what in [
        (rows.payment[nodal], owed[nodal], "payments and price times power"),
        (operator.surplus, total.penalty - total.payment, "the surplus and the agents' net payments"),
        (operator.surplus, sources, "the surplus and its sources"),
        (operator.surplus + total.profit, total.utility - total.cost, "welfare and its shares"),
    ]:
        yield from _equal("money", left, right, tolerance, what)
    reported = day.settlement.profit.sum() + day.summary["money"]["surplus"], day.summary["money"]["welfare"]
    if not np.allclose(reported, (total.utility - total.cost).sum(), rtol=0, atol=tolerance):
        yield Breach("money", "the settlement or the summary is not the sum of the slots")


def copied_in_slot(stop: int, out: Path, copy: Path) -> AbstractContextManager[Any]:
    """While this holds, a run leaves in `copy` what a power cut in slot `stop` would leave in `out`."""
    run_slot = InlineMarket.run_slot

    def copy_and_run(market: InlineMarket, slot: int) -> Any:
        if slot == stop:
            shutil.copytree(out, copy)
        return run_slot(market, slot)

    return mock.patch.object(InlineMarket, "run_slot", copy_and_run)


def same_tables(day: Result, resumed: Result) -> Iterator[Breach]:
    """A seed repeats a run exactly, so only the wall clock may differ."""
    timeless = [
        {name: getattr(run, name).drop(columns="seconds", errors="ignore") for name in TABLES}
        for run in (day, resumed)
    ]
    if differing := [name for name in TABLES if not timeless[0][name].equals(timeless[1][name])]:
        yield Breach("resumes", f"the resumed run differs in {', '.join(differing)}")


def no_phase_alarm(balanced: Result) -> Iterator[Breach]:
    """Where phases are identical, none breaks a limit that the balanced network keeps."""
    slots = balanced.slots.set_index("slot")
    alarm = (
        ((slots.phases_outside > 0) & (slots.ac_buses_outside == 0))
        | ((slots.phase_branches_overloaded > 0) & (slots.ac_branches_overloaded == 0))
        | (slots.phases_unsolved & slots.ac_solved)
    )
    yield from _where("no phase alarm", alarm, "only single phases are outside a limit")


def switched_otherwise(balanced: Result, unbalanced: Result) -> bool:
    """The one exception to equal answers: a balanced run switches capacitors by demand, and says so."""
    one, three = (
        day.controls.query("kind == 'capacitor'").position.tolist() for day in (balanced, unbalanced)
    )
    return one != three and any("switched capacitors follow" in note for note in balanced.summary["notes"])


def same_prices(balanced: Result, unbalanced: Result) -> Iterator[Breach]:
    """Where phases are identical, each has the balanced run's status and prices."""
    one, three = (day.slots.set_index("slot").status for day in (balanced, unbalanced))
    converged = (
        (one != "not_converged") & (three != "not_converged")
    ).cummin()  # Else a law is broken already.
    yield from _where(
        "same status", converged & (one != three), "balanced and unbalanced runs end differently"
    )
    rows = unbalanced.phase_prices.merge(balanced.prices, on=["slot", "bus"], suffixes=("", "_balanced"))
    rows = rows.set_index("slot")
    size = rows.active_per_mwh_balanced.abs().groupby("slot")
    level = size.transform("max").clip(lower=max(size.mean().median(), size.mean().mean() / 4, 1))
    cleared = (converged & (one == "cleared") & (three == "cleared"))[rows.index]
    rows, level = rows[cleared], level[cleared]
    for price in ("active_per_mwh", "reactive_per_mvarh"):
        yield from _equal(
            "same prices",
            rows[price],
            rows[f"{price}_balanced"],
            PRICE_SHARE * level,
            f"the two runs' {price}",
        )
