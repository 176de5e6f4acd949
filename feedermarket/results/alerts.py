"""All that went wrong in a run or that a reader must know of it, for the terminal and for every report.

It rests on the tables alone, so it holds for one day of a long run and for the results of earlier releases.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from feedermarket.results.breaches import breaches, breaches_title
from feedermarket.results.by_phase import hidden_violations, hidden_violations_title
from feedermarket.results.delivered import unserved_kw
from feedermarket.results.phrases import Naming, counted, listing, number
from feedermarket.results.result import Result, part_of

NEGLIGIBLE = 1e-3
"""In kW, kWh or °C: below this, an amount is the solver's rounding."""

MATERIAL_SHARE = 0.01
"""The share of a run's energy or money, or of a battery's power, from which an effect is worth a warning."""

REACTIVE_SHARE = 0.05
"""The kvar for each kW of demand from which reactive power moves the losses noticeably."""

NEGATIVE_PER_MWH = -0.1
"""Curtailment sets a price of zero, which the rounds meet only to their tolerance."""


@dataclass(frozen=True)
class Alert:
    level: Literal["fault", "warning", "note"]
    title: str
    lines: Sequence[str] = ()


def alerts(result: Result, named: Naming | None = None) -> list[Alert]:
    """The gravest come first. `named` puts slots into words, and by default lists them."""
    named = named or listing(result.slots)
    found = [*_not_converged(result, named), *_violations(result, named), *_unserved(result, named)]
    if broken := breaches(result, named):
        found.append(Alert("warning", breaches_title(result), broken))
    if hidden := hidden_violations(result, named):
        found.append(Alert("warning", hidden_violations_title(result), hidden))
    if len(held := result.slots.slot[result.slots.controls_hunting]):
        line = f"A regulator or capacitor found no rest, and was held, in {named(held)}."
        found.append(Alert("warning", "Voltage controls were hunting", [line]))
    for title, checks in (
        ("What was delivered differs from what was planned", (_silences, _shortfall, _discomfort)),
        ("The market paid for what you may not intend", (_cycling, _raised_losses, _idle_reactive)),
    ):
        if lines := [line for check in checks for line in check(result, named)]:
            found.append(Alert("warning", title, lines))
    notes = list(result.summary["notes"])
    if (unmet_kwh := part_of(result, "households", ["unmet_kwh"]).unmet_kwh.sum()) > NEGLIGIBLE:
        notes.append(f"Appliances went without {number(unmet_kwh)} kWh that the run's end cut off.")
    if notes:
        found.append(Alert("note", f"{counted(len(notes), 'note')} on this run", notes))
    return found


def _not_converged(result: Result, named: Naming) -> Iterator[Alert]:
    slots = result.slots
    if not len(stuck := slots.slot[slots.status == "not_converged"]):
        return
    advice = "A higher market.round_limit may help."
    if result.summary["algorithm"] != "newton":
        advice = "market.algorithm: newton is the surest way to one."
    lines = [f"These prices are no equilibrium, and count in every figure. {advice}"]
    errors = ["imbalance_kw", "imbalance_kvar", "limit_error_kw", "distance_per_mwh", "price_error_per_mwh"]
    lines += [
        f"Slot {row.Index} ({slots.time[row.Index]}) stopped after {counted(row.round, 'round')}. At "
        f"worst its plans were {number(row.imbalance_kw, 2)} kW and {number(row.imbalance_kvar, 2)} "
        f"kvar from balance and {number(row.limit_error_kw, 2)} kW from a limit, and its prices "
        f"{number(max(row.distance_per_mwh, row.price_error_per_mwh), 2)} per MWh from settled."
        for row in part_of(result, "rounds", ["round", *errors], stuck).groupby("slot").last().itertuples()
    ]
    yield Alert("fault", f"Not converged: {named(stuck)}", lines)


def _violations(result: Result, named: Naming) -> Iterator[Alert]:
    if not len(violations := result.violations):
        return
    # One limit may be broken at hundreds of buses in hundreds of slots. So the worst of each kind comes
    # first, and then the worst of each kind in each slot.
    rank = violations.groupby(["slot", "kind"]).cumcount() + 1
    rank[violations.amount.fillna(0).groupby(violations.kind).idxmax()] = 0
    lines = violations.message[rank.sort_values(kind="stable").index].tolist()
    yield Alert("fault", f"Limits violated in {named(violations.slot)}", lines)


def _unserved(result: Result, named: Naming) -> Iterator[Alert]:
    dispatch = part_of(result, "dispatch", ["kind", "p_kw", "delivered_p_kw"], result.violations.slot)
    if len(short_kw := unserved_kw(result.slots, result.violations, dispatch)):
        title = f"{number(short_kw.sum() * result.summary['slot_hours'])} kWh could not be supplied"
        lines = [
            f"Supply was up to {number(short_kw.max())} kW short in {named(short_kw.index, short_kw)}.",
            "No load is shed: the tables count this energy as served by the substation, beyond its limit. "
            "Welfare does not bear its loss, so do not compare it with that of a run that cleared.",
        ]
        yield Alert("warning", title, lines)


def _silences(result: Result, named: Naming) -> Iterator[str]:
    if len(silent := result.slots[result.slots.silent_agents > 0]):
        yield (
            f"Silent agents kept to an earlier offer in {named(silent.slot)}, up to "
            f"{silent.silent_agents.max():,} at once. See dispatch.csv."
        )


def _shortfall(result: Result, named: Naming) -> Iterator[str]:
    units = part_of(result, "renewables", ["agent", "offer_kw", "shortfall_kw"])
    hours = result.summary["slot_hours"]
    short_kwh, offered_kwh = units.shortfall_kw.sum() * hours, units.offer_kw.sum() * hours
    taken_kwh = -result.settlement.energy_kwh.clip(upper=0).sum()
    if short_kwh > max(MATERIAL_SHARE * taken_kwh, NEGLIGIBLE):
        short_kw = units.groupby("slot").shortfall_kw.sum().loc[lambda kw: kw > NEGLIGIBLE]
        # A secure market counts on less than the offers, so the substation covers less than the shortfall.
        rows = part_of(result, "dispatch", ["agent", "p_kw", "delivered_p_kw"])
        missing_kwh = (rows.p_kw - rows.delivered_p_kw)[rows.agent.isin(units.agent)].sum() * hours
        yield (
            f"The renewables' shortfall was {number(short_kwh)} kWh of the {number(offered_kwh)} kWh "
            f"that they offered, in {named(short_kw.index, short_kw)}. In all they delivered "
            f"{number(abs(missing_kwh))} kWh {'less' if missing_kwh > 0 else 'more'} than the market "
            "counted on, and the substation took up that difference."
        )


def _discomfort(result: Result, named: Naming) -> Iterator[str]:
    homes = part_of(result, "households", ["comfort_miss_c"])
    if len(missed := homes[homes.comfort_miss_c > NEGLIGIBLE]):
        yield (
            f"Houses left their comfort band by up to {number(missed.comfort_miss_c.max(), 2)} °C, "
            f"in {named(missed.slot, missed.comfort_miss_c)}."
        )


def _cycling(result: Result, named: Naming) -> Iterator[str]:
    storage = part_of(result, "storage", ["agent", "p_kw", "cycled_kw"])
    largest_kw = (storage.p_kw.abs() + 2 * storage.cycled_kw).groupby(storage.agent).transform("max")
    if len(cycling := storage[storage.cycled_kw > (MATERIAL_SHARE * largest_kw).clip(lower=NEGLIGIBLE)]):
        cycled_kwh = cycling.cycled_kw.sum() * result.summary["slot_hours"]
        yield (
            f"{counted(cycling.agent.nunique(), 'battery', 'batteries')} cycled {number(cycled_kwh)} kWh by "
            f"charging and discharging in turn within {named(cycling.slot)}. A negative price pays for the "
            "energy that this wastes, and a higher wear_per_mwh stops it."
        )


def _raised_losses(result: Result, named: Naming) -> Iterator[str]:
    if result.summary["model"] == "linear":  # It has no losses to raise.
        return
    slots = result.slots[result.slots.status == "cleared"]
    energy = part_of(result, "prices", ["energy_per_mwh"])
    negative = slots.slot[slots.slot.isin(energy.slot[energy.energy_per_mwh < NEGATIVE_PER_MWH])]
    dispatch = part_of(result, "dispatch", ["kind", "p_kw", "q_kvar"], negative)
    chosen = ~dispatch.kind.isin(["substation", "aggregator"])
    reactive_kvar = (dispatch.q_kvar.abs() * chosen).groupby(dispatch.slot).sum()
    demand_kw = -dispatch.p_kw.clip(upper=0).groupby(dispatch.slot).sum()
    if len(moved := reactive_kvar[reactive_kvar > (REACTIVE_SHARE * demand_kw).clip(lower=NEGLIGIBLE)]):
        lost_kw, inside = slots.ac_losses_kw, slots.slot.isin(moved.index)
        others = "" if inside.all() else f", against {number(lost_kw[~inside].mean())} kW in other slots"
        yield (
            "Losses earn money at a negative price, so the market uses any free reactive power to raise "
            f"them. Units gave or took up to {number(moved.max())} kvar at such a price in "
            f"{named(moved.index)}. The mean losses there were {number(lost_kw[inside].mean())} kW{others}."
        )


def _idle_reactive(result: Result, named: Naming) -> Iterator[str]:
    """Idle units trim losses on most days, for next to nothing. It matters where a limit depends on them."""
    units = part_of(result, "dispatch", ["agent", "kind", "p_kw", "q_kvar", "payment"])
    idle = units[
        (units.kind == "generator") & (units.p_kw.abs() < NEGLIGIBLE) & (units.q_kvar.abs() > NEGLIGIBLE)
    ]
    # An inverter needs no output to give reactive power.
    idle = idle[~idle.agent.isin(part_of(result, "renewables", ["agent"], result.slots.slot[:1]).agent)]
    if len(idle) and idle.payment.sum() > MATERIAL_SHARE * units.payment.clip(lower=0).sum():
        paid = idle.groupby("agent").payment.sum()
        own, others = idle[idle.agent == paid.idxmax()], len(paid) - 1
        yield (
            f"{paid.idxmax()} sold up to {number(own.q_kvar.abs().max())} kvar of reactive power at zero "
            f"output in {named(own.slot)}, and was paid {paid.max():,.2f}."
            + (f" So did {counted(others, 'other unit')}, for less." if others else "")
            + " For a unit that is out of service, set q_max_kvar and q_min_kvar to 0 in those slots."
        )
