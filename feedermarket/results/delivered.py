"""The one definition of a slot whose delivered power was outside a limit.

It rests on stored columns alone, so it also holds for slots that an earlier release ran.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from feedermarket.messages.arrays import Floats
from feedermarket.messages.wire import Columns
from feedermarket.scenario.case import Case

if TYPE_CHECKING:
    from pandas import DataFrame, Series


def substation_excess(case: Case, p_kw: Floats, q_kvar: Floats, first_slot: int = 0) -> Columns:
    """The `substation_excess_` columns of slots.csv, from its power in the slots from `first_slot` on."""
    supply, tolerance = case.substation.supply, case.rules.balance_tolerance * case.rules.nominal_kw

    def beyond(power: Floats, *limits: Floats | float) -> Floats:
        slots = slice(first_slot, first_slot + len(power))
        least, most = (np.asarray(each)[slots] if np.ndim(each) else each for each in limits)
        excess = np.maximum(least - power, power - most)
        return np.where(excess > tolerance, excess, 0.0)

    return {
        "substation_excess_kw": beyond(p_kw, supply.p_min_kw, supply.p_max_kw),
        "substation_excess_kvar": beyond(q_kvar, supply.q_min_kvar, supply.q_max_kvar),
    }


def network_outside(slots: "DataFrame") -> "Series":
    """For each slot, whether a voltage or a branch of the run's own AC network was outside its limit."""
    return ~slots.ac_solved | (slots.ac_buses_outside + slots.ac_branches_overloaded > 0)


def ac_outside(slots: "DataFrame") -> "Series":
    """For each slot, whether the run's own AC network or its substation was outside a limit."""
    return network_outside(slots) | (slots.substation_excess_kw > 0) | (slots.substation_excess_kvar > 0)


def phase_outside(slots: "DataFrame") -> "Series":
    """For each slot, whether a single phase was outside a limit. It is false where phases are unknown."""
    return slots.phases_unsolved | (slots.phases_outside + slots.phase_branches_overloaded > 0)


def unserved_kw(slots: "DataFrame", violations: "DataFrame", dispatch: "DataFrame") -> "Series":
    """By slot with a shortage, what the substation delivered above its limit. Other slots are left out.

    That differs from the shortage where renewables gave more or less than the market counted on.
    """
    shortage_kw = violations[violations.kind == "shortage"].groupby("slot").amount.max()
    above = dispatch.slot[(dispatch.kind == "substation") & (dispatch.delivered_p_kw > dispatch.p_kw)]
    shortage_kw = shortage_kw[shortage_kw.index.isin(above)]
    # Formats 1 and 2 lack the excess.
    excess_kw = slots.set_index("slot").substation_excess_kw[shortage_kw.index].fillna(shortage_kw)
    return excess_kw[excess_kw > 0]


def with_derived_columns(tables: Mapping[str, "DataFrame"]) -> dict[str, "DataFrame"]:
    """The tables with `delivered_outside` and `curtailed_kw`, which follow from their other columns."""
    slots, renewables = tables["slots"], tables["renewables"]
    return {
        **tables,
        "slots": slots.assign(delivered_outside=ac_outside(slots) | phase_outside(slots)),
        "renewables": renewables.assign(curtailed_kw=renewables.actual_kw - renewables.delivered_kw),
    }
