"""Which limits the delivered power broke, by how much and why, for the printed summary and the report."""

from collections.abc import Iterator

from feedermarket.results.by_phase import is_unbalanced, nodal_table
from feedermarket.results.delivered import ac_outside, network_outside, phase_outside
from feedermarket.results.phrases import Naming, counted, listing
from feedermarket.results.result import Result, part_of
from feedermarket.results.rows import VOLTAGE_MARGIN_PU

_NEGLIGIBLE_KW = 1e-3
"""A smaller shortfall is the solver's rounding."""


def outside_detail(result: Result) -> str:
    """What the count of slots outside a limit hides, if anything."""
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


def breaches_title(result: Result) -> str:
    count, slots = ac_outside(result.slots).sum(), counted(len(result.slots), "slot")
    network = " of the balanced network" if _slots_only_on_phases(result) else ""
    if count == _slots_only_covered(result):
        return f"Voltages and lines held, but the slack bus went beyond the market in {count:,} of {slots}"
    return f"The delivered power broke a limit{network} in {count:,} of {slots}"


def breaches(result: Result, named: Naming | None = None) -> list[str]:
    """The limits broken in the run's own AC network, and their causes. `hidden_violations` has the rest."""
    named = named or listing(result.slots)
    return [*_in_the_network(result, named), *_at_the_substation(result, named), *_causes(result, named)]


def _in_the_network(result: Result, named: Naming) -> Iterator[str]:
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


def _slack_cover(result: Result) -> str:
    """From the tables, since a day of a long run has no totals of its own."""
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


def _at_the_substation(result: Result, named: Naming) -> Iterator[str]:
    slots, cover = result.slots, _slack_cover(result) if _only_slack(result) else ""
    beyond = slots.slot[(slots.substation_excess_kw > 0) | (slots.substation_excess_kvar > 0)]
    rows = part_of(
        result, "dispatch", ["kind", "p_kw", "q_kvar", "delivered_p_kw", "delivered_q_kvar"], beyond
    )
    rows = rows[rows.kind == "substation"].set_index("slot")
    kw, kvar = slots.substation_excess_kw[rows.index], slots.substation_excess_kvar[rows.index]
    # Its offer was within its limits, so the way from there says which one it passed.
    more_kw, more_kvar = rows.delivered_p_kw > rows.p_kw, rows.delivered_q_kvar > rows.q_kvar
    must_export = more_kw & (rows.delivered_p_kw - kw < -_NEGLIGIBLE_KW)
    must_import = ~more_kw & (rows.delivered_p_kw + kw > _NEGLIGIBLE_KW)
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


def _causes(result: Result, named: Naming) -> Iterator[str]:
    outside = result.slots[ac_outside(result.slots)]
    if len(failed := outside.slot[outside.status != "cleared"]):
        yield f"The market itself did not clear in {named(failed)}."
    cleared = outside.slot[outside.status == "cleared"]
    units = part_of(result, "renewables", ["lowest_kw", "offer_kw", "delivered_kw", "shortfall_kw"], cleared)
    short = units[units.shortfall_kw > _NEGLIGIBLE_KW]
    below = short.slot[short.delivered_kw < short.lowest_kw - _NEGLIGIBLE_KW]
    linear = result.summary["model"] == "linear"
    if result.summary.get("renewables", "offered") == "offered":  # Formats 1 and 2 lack the key.
        if len(risked := short.slot[short.offer_kw > short.lowest_kw + _NEGLIGIBLE_KW]):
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
