"""All that went wrong in a run or that a reader must know of it, for the terminal and for every report.

It rests on the tables alone, so it holds for one day of a long run and for the results of earlier releases.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from feedermarket.results.delivered import ac_outside, network_outside, phase_outside, unserved_kw
from feedermarket.results.phrases import SlotNaming, counted, listing, number
from feedermarket.results.result import Result, is_unbalanced, nodal_table, part_of
from feedermarket.results.rows import VOLTAGE_MARGIN_PU

NEGLIGIBLE = 1e-3
"""An amount in kW, kWh or °C below this is the solver's rounding."""

_MATERIAL_SHARE = 0.01
"""The share of a run's energy or money, or of a battery's power, from which an effect is worth a warning."""

_REACTIVE_SHARE = 0.05
"""The kvar for each kW of demand from which reactive power moves the losses noticeably."""

_NEGATIVE_PER_MWH = -0.1
"""Curtailment sets a price of zero, which the rounds meet only to their tolerance."""

_DEMAND_BEHIND_LIMITS = (
    "No load is shed, and energy_kwh.unserved does not count the demand behind a line or voltage limit."
)


@dataclass(frozen=True)
class Alert:
    """A title and the lines below it. A fault means that a slot did not clear."""

    level: Literal["fault", "warning", "note"]
    title: str
    lines: Sequence[str] = ()


def alerts(result: Result, named: SlotNaming | None = None) -> list[Alert]:
    """A run's alerts, the gravest first. `named` puts slots into words; by default it lists them."""
    named = named or listing(result.slots)
    found = [*_not_converged(result, named), *_violations(result, named), *_unserved(result, named)]
    if broken := breaches(result, named):
        found.append(Alert("warning", _breaches_title(result), broken))
    if on_phases := phase_breaches(result, named):
        title = (
            "This run is balanced, and its delivered power puts a phase outside a limit in "
            f"{result.summary['slots_phase_outside']:,} of {counted(result.summary['slots'], 'slot')}"
        )
        found.append(Alert("warning", title, on_phases))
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


def _not_converged(result: Result, named: SlotNaming) -> Iterator[Alert]:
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


def _violations(result: Result, named: SlotNaming) -> Iterator[Alert]:
    if not len(violations := result.violations):
        return
    # One limit may be broken at hundreds of buses in hundreds of slots. So the worst of each kind comes
    # first, and then the worst of each kind in each slot.
    rank = violations.groupby(["slot", "kind"]).cumcount() + 1
    rank[violations.amount.fillna(0).groupby(violations.kind).idxmax()] = 0
    lines = violations.message[rank.sort_values(kind="stable").index].tolist()
    if violations.kind.isin(["line", "undervoltage", "collapse"]).any():
        lines.insert(0, _DEMAND_BEHIND_LIMITS)
    yield Alert("fault", f"Limits violated in {named(violations.slot)}", lines)


def _unserved(result: Result, named: SlotNaming) -> Iterator[Alert]:
    dispatch = part_of(result, "dispatch", ["kind", "p_kw", "delivered_p_kw"], result.violations.slot)
    if len(short_kw := unserved_kw(result.slots, result.violations, dispatch)):
        title = f"{number(short_kw.sum() * result.summary['slot_hours'])} kWh could not be supplied"
        lines = [
            f"Supply was up to {number(short_kw.max())} kW short in {named(short_kw.index, short_kw)}.",
            "No load is shed: the tables count this energy as served by the substation, beyond its limit. "
            "Welfare does not bear its loss, so do not compare it with that of a run that cleared.",
        ]
        yield Alert("warning", title, lines)


def breaches(result: Result, named: SlotNaming | None = None) -> list[str]:
    """The limits broken in the run's own AC network, and their causes. `phase_breaches` has the rest."""
    named = named or listing(result.slots)
    return [*_in_the_network(result, named), *_at_the_substation(result, named), *_causes(result, named)]


def _in_the_network(result: Result, named: SlotNaming) -> Iterator[str]:
    slots, unbalanced = result.slots, is_unbalanced(result)
    if len(unsolved := slots[~slots.ac_solved]):
        yield (
            f"There is no AC power flow in {named(unsolved.slot)}. The voltages and flows "
            "shown for it are those of a share of the power that has one."
        )
    solved = slots[slots.ac_solved]
    rows = part_of(
        result, nodal_table(result), ["bus", "ac_voltage_pu"], solved.slot[solved.ac_buses_outside > 0]
    )
    rows = rows.merge(result.buses[["bus", "voltage_min_pu", "voltage_max_pu"]], on="bus")
    for side, excess_pu in (
        ("below", rows.voltage_min_pu - rows.ac_voltage_pu),
        ("above", rows.ac_voltage_pu - rows.voltage_max_pu),
    ):
        if (outside := excess_pu > VOLTAGE_MARGIN_PU).any():
            yield (
                f"{'Phase voltages' if unbalanced else 'Voltages'} were {side} their band in "
                f"{named(rows.slot[outside], excess_pu[outside])}, by up to {excess_pu.max():.4f} p.u. "
                f"at bus {rows.bus[excess_pu.idxmax()]}."
            )
    if len(over := solved[solved.ac_branches_overloaded > 0]):
        flows = part_of(result, "flows", ["branch", "ac_loading_percent"], over.slot)
        yield (
            f"{'Conductors' if unbalanced else 'Branches'} were overloaded in "
            f"{named(over.slot, over.ac_loading_max_percent)}, at up to "
            f"{flows.ac_loading_percent.max():.1f}% of the rating of "
            f"{flows.branch[flows.ac_loading_percent.idxmax()]}."
        )


def _at_the_substation(result: Result, named: SlotNaming) -> Iterator[str]:
    slots, cover = result.slots, _slack_cover(result) if _only_slack(result) else ""
    beyond = slots.slot[(slots.substation_excess_kw > 0) | (slots.substation_excess_kvar > 0)]
    rows = part_of(
        result, "dispatch", ["kind", "p_kw", "q_kvar", "delivered_p_kw", "delivered_q_kvar"], beyond
    )
    rows = rows[rows.kind == "substation"].set_index("slot")
    kw, kvar = slots.substation_excess_kw[rows.index], slots.substation_excess_kvar[rows.index]
    # Its offer was within its limits, so the way from there says which one it passed.
    more_kw, more_kvar = rows.delivered_p_kw > rows.p_kw, rows.delivered_q_kvar > rows.q_kvar
    must_export = more_kw & (rows.delivered_p_kw - kw < -NEGLIGIBLE)
    must_import = ~more_kw & (rows.delivered_p_kw + kw > NEGLIGIBLE)
    for what, excess, unit in (
        ("went beyond its import limit", kw[more_kw & ~must_export], "kW"),
        ("went beyond its export limit", kw[~more_kw & ~must_import], "kW"),
        ("fell short of its least import", kw[must_import], "kW"),
        ("fell short of its least export", kw[must_export], "kW"),
        ("went above its reactive limit q_max_kvar", kvar[more_kvar], "kvar"),
        ("went below its reactive limit q_min_kvar", kvar[~more_kvar], "kvar"),
    ):
        if len(excess := excess[excess > 0]):
            amount = f"{excess.max():,.1f}" if excess.max() >= 1 else f"{excess.max():.2g}"
            yield f"The substation {what} in {named(excess.index, excess)}, by up to {amount} {unit}.{cover}"
            cover = ""


def _slack_cover(result: Result) -> str:
    """A sentence on what the slack bus supplied. It sums the tables, since an excerpt has no totals."""
    dispatch = part_of(result, "dispatch", ["kind", "delivered_p_kw"])
    supplied, shortfall, losses = (
        power_kw.sum() * result.summary["slot_hours"]
        for power_kw in (
            dispatch.delivered_p_kw[dispatch.kind == "substation"],
            part_of(result, "renewables", ["shortfall_kw"]).shortfall_kw,
            result.slots.ac_losses_kw,
        )
    )
    return (
        f" The market traded nothing with it. As the slack bus it supplied {supplied:z,.0f} kWh in all, with "
        f"{shortfall:z,.0f} kWh of renewable shortfall and {losses:z,.0f} kWh of losses."
    )


def _causes(result: Result, named: SlotNaming) -> Iterator[str]:
    outside = result.slots[ac_outside(result.slots)]
    if len(failed := outside.slot[outside.status != "cleared"]):
        yield f"The market itself did not clear in {named(failed)}."
    cleared = outside.slot[outside.status == "cleared"]
    units = part_of(result, "renewables", ["lowest_kw", "offer_kw", "delivered_kw", "shortfall_kw"], cleared)
    short = units[units.shortfall_kw > NEGLIGIBLE]
    below = short.slot[short.delivered_kw < short.lowest_kw - NEGLIGIBLE]
    linear = result.summary["model"] == "linear"
    if result.summary.get("renewables", "offered") == "offered":  # Formats 1 and 2 lack the key.
        if len(risked := short.slot[short.offer_kw > short.lowest_kw + NEGLIGIBLE]):
            yield (
                f"Renewable units delivered less than they offered in {named(risked)}. "
                "Set market.renewables: secure to hold the limits at the bottom of their bands too."
            )
    elif not linear and len(between := short.slot[~short.slot.isin(below)]):
        yield (
            f"Renewable units fell short within their bands in {named(between)}. The "
            "limits were held with all at their offers and with all at the bottom, and a mix of the two can "
            "be worse. Leave a margin in the limit."
        )
    if len(below):
        yield (
            f"Renewable output fell below its forecast band in {named(below)}, which no "
            "clearing covers. Give the unit a wider band, or leave a margin in the limit."
        )
    if linear and len(cleared):
        yield (
            "The linear model leaves out losses and only approximates voltages and flows. Set feeder.model: "
            "ac to clear on the AC flow."
        )


def phase_breaches(result: Result, named: SlotNaming | None = None) -> list[str]:
    """The limits that a balanced run's power breaks on single phases, and last the remedy."""
    slots, named, lines = result.slots, named or listing(result.slots), list[str]()
    if is_unbalanced(result):
        return lines
    if len(outside := slots[slots.phases_outside > 0]):
        lines.append(
            f"Voltages leave their band by up to {outside.phase_excess_pu.max():.4f} p.u. in "
            f"{named(outside.slot, outside.phase_excess_pu)}, on up to "
            f"{counted(outside.phases_outside.max(), 'phase')} at once."
        )
    if len(over := slots[slots.phase_branches_overloaded > 0]):
        lines.append(
            f"A conductor carries up to {over.phase_loading_max_percent.max():.1f}% of its rated current in "
            f"{named(over.slot, over.phase_loading_max_percent)}."
        )
    if len(unsolved := slots[slots.phases_unsolved]):
        lines.append(f"The phases have no power flow at all in {named(unsolved.slot)}.")
    if lines:
        model = " and feeder.model: ac" if result.summary["model"] == "linear" else ""
        lines.append(
            f"Set feeder.phases: unbalanced{model} to clear the market within each phase's limits. "
            "`feedermarket study phases` compares the two."
        )
    return lines


def _breaches_title(result: Result) -> str:
    count, slots = ac_outside(result.slots).sum(), counted(len(result.slots), "slot")
    network = " of the balanced network" if _slots_only_on_phases(result) else ""
    if count == _slots_only_covered(result):
        return f"Voltages and lines held, but the slack bus went beyond the market in {count:,} of {slots}"
    return f"The delivered power broke a limit{network} in {count:,} of {slots}"


def outside_detail(result: Result) -> str:
    """A phrase on the slots that are outside a limit only on single phases or at the slack bus, if any."""
    kinds = {
        "only on single phases": _slots_only_on_phases(result),
        "only as the slack bus covered shortfalls and losses": _slots_only_covered(result),
    }
    return "; ".join(f"{count:,} {kind}" for kind, count in kinds.items() if count)


def _slots_only_on_phases(result: Result) -> int:
    return int((result.slots.delivered_outside & ~ac_outside(result.slots)).sum())


def _slots_only_covered(result: Result) -> int:
    """How many slots are outside a limit only in that a substation which traded nothing was the slack bus.

    In a slot that did not clear, it also covers demand that found no supply, which is a true breach.
    """
    slots = result.slots[result.slots.status == "cleared"]
    if not _only_slack(result):
        return 0
    return int((slots.delivered_outside & ~network_outside(slots) & ~phase_outside(slots)).sum())


def _only_slack(result: Result) -> bool:
    """Whether the substation delivered power although the market cleared none from it or to it."""
    if not (result.slots.substation_excess_kw > 0).any():
        return False
    dispatch = part_of(result, "dispatch", ["kind", "p_kw"])
    return not dispatch.p_kw[dispatch.kind == "substation"].any()


def _silences(result: Result, named: SlotNaming) -> Iterator[str]:
    if len(silent := result.slots[result.slots.silent_agents > 0]):
        yield (
            f"Silent agents kept to an earlier plan in {named(silent.slot)}, up to "
            f"{silent.silent_agents.max():,} at once. See dispatch.csv."
        )


def _shortfall(result: Result, named: SlotNaming) -> Iterator[str]:
    units = part_of(result, "renewables", ["agent", "offer_kw", "shortfall_kw"])
    hours = result.summary["slot_hours"]
    short_kwh, offered_kwh = units.shortfall_kw.sum() * hours, units.offer_kw.sum() * hours
    taken_kwh = -result.settlement.energy_kwh.clip(upper=0).sum()
    if short_kwh > max(_MATERIAL_SHARE * taken_kwh, NEGLIGIBLE):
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


def _discomfort(result: Result, named: SlotNaming) -> Iterator[str]:
    homes = part_of(result, "households", ["comfort_miss_c"])
    if len(missed := homes[homes.comfort_miss_c > NEGLIGIBLE]):
        yield (
            f"Houses left their comfort band by up to {number(missed.comfort_miss_c.max(), 2)} °C, "
            f"in {named(missed.slot, missed.comfort_miss_c)}."
        )


def _cycling(result: Result, named: SlotNaming) -> Iterator[str]:
    storage = part_of(result, "storage", ["agent", "p_kw", "cycled_kw"])
    largest_kw = (storage.p_kw.abs() + 2 * storage.cycled_kw).groupby(storage.agent).transform("max")
    if len(cycling := storage[storage.cycled_kw > (_MATERIAL_SHARE * largest_kw).clip(lower=NEGLIGIBLE)]):
        cycled_kwh = cycling.cycled_kw.sum() * result.summary["slot_hours"]
        yield (
            f"{counted(cycling.agent.nunique(), 'battery', 'batteries')} cycled {number(cycled_kwh)} kWh by "
            f"charging and discharging in turn within {named(cycling.slot)}. A negative price pays for the "
            "energy that this wastes, and a higher wear_per_mwh stops it."
        )


def _raised_losses(result: Result, named: SlotNaming) -> Iterator[str]:
    if result.summary["model"] == "linear":  # It has no losses to raise.
        return
    slots = result.slots[result.slots.status == "cleared"]
    energy = part_of(result, "prices", ["energy_per_mwh"])
    negative = slots.slot[slots.slot.isin(energy.slot[energy.energy_per_mwh < _NEGATIVE_PER_MWH])]
    dispatch = part_of(result, "dispatch", ["kind", "p_kw", "q_kvar"], negative)
    chosen = ~dispatch.kind.isin(["substation", "aggregator"])
    reactive_kvar = (dispatch.q_kvar.abs() * chosen).groupby(dispatch.slot).sum()
    demand_kw = -dispatch.p_kw.clip(upper=0).groupby(dispatch.slot).sum()
    if len(moved := reactive_kvar[reactive_kvar > (_REACTIVE_SHARE * demand_kw).clip(lower=NEGLIGIBLE)]):
        lost_kw, inside = slots.ac_losses_kw, slots.slot.isin(moved.index)
        others = "" if inside.all() else f", against {number(lost_kw[~inside].mean())} kW in other slots"
        yield (
            "Losses earn money at a negative price, so the market uses any free reactive power to raise "
            f"them. Units gave or took up to {number(moved.max())} kvar at such a price in "
            f"{named(moved.index)}. The mean losses there were {number(lost_kw[inside].mean())} kW{others}."
        )


def _idle_reactive(result: Result, named: SlotNaming) -> Iterator[str]:
    """Tell of units at zero output that earn much for reactive power. On most days they earn little."""
    units = part_of(result, "dispatch", ["agent", "kind", "p_kw", "q_kvar", "payment"])
    idle = units[
        (units.kind == "generator") & (units.p_kw.abs() < NEGLIGIBLE) & (units.q_kvar.abs() > NEGLIGIBLE)
    ]
    # An inverter needs no output to give reactive power.
    idle = idle[~idle.agent.isin(part_of(result, "renewables", ["agent"], result.slots.slot[:1]).agent)]
    if len(idle) and idle.payment.sum() > _MATERIAL_SHARE * units.payment.clip(lower=0).sum():
        paid = idle.groupby("agent").payment.sum()
        own, others = idle[idle.agent == paid.idxmax()], len(paid) - 1
        yield (
            f"{paid.idxmax()} sold up to {number(own.q_kvar.abs().max())} kvar of reactive power at zero "
            f"output in {named(own.slot)}, and was paid {paid.max():,.2f}."
            + (f" So did {counted(others, 'other unit')}, for less." if others else "")
            + " For a unit that is out of service, set q_max_kvar and q_min_kvar to 0 in those slots."
        )
