"""What the printed summary, the report and the studies read from a result about its phases."""

from typing import TYPE_CHECKING

from feedermarket.results.phrases import Naming, counted, listing
from feedermarket.results.result import Result

if TYPE_CHECKING:
    from pandas import DataFrame, Series


def is_unbalanced(result: Result) -> bool:
    return result.summary.get("phases") == "unbalanced"  # Format 1 lacks the key.


def nodal_table(result: Result) -> str:
    """That of the prices and voltages where the market forms them: by phase, or else by bus."""
    return "phase_prices" if is_unbalanced(result) else "prices"


def nodal_prices(result: Result) -> "DataFrame":
    return getattr(result, nodal_table(result))


def with_own_price(result: Result, rows: "DataFrame") -> "DataFrame":
    """Rows of agents in slots, each with the `active_per_mwh` of its connection.

    The tables hold no price between two phases of an earthed bus, so the bus's mean stands in for that.
    """
    rows = rows.merge(result.prices[["slot", "bus", "active_per_mwh"]], on=["slot", "bus"])
    if not is_unbalanced(result):
        return rows
    connections = result.dispatch.groupby("agent").connection.first().str.split("+")
    pairs = rows[["slot", "bus"]].assign(phase=rows.agent.map(connections)).explode("phase").reset_index()
    priced = pairs.merge(result.phase_prices, how="left", on=["slot", "bus", "phase"])
    own: Series = priced.groupby("index").active_per_mwh.mean()
    return rows.assign(active_per_mwh=own.fillna(rows.active_per_mwh))


def hidden_violations(result: Result, named: Naming | None = None) -> list[str]:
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


def hidden_violations_title(result: Result) -> str:
    count = counted(result.summary["slots"], "slot")
    return (
        "This run is balanced, and its delivered power puts a phase outside a limit in "
        f"{result.summary['slots_phase_outside']:,} of {count}"
    )
