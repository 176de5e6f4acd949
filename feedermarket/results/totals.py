"""Running totals of a run's tables: all that the summary and the settlement need of the finished slots."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from feedermarket.messages.accounts import PHASES, Columns
from feedermarket.messages.arrays import Floats
from feedermarket.results.delivered import ac_outside, phase_outside, unserved_kw
from feedermarket.results.tables import SURPLUS

if TYPE_CHECKING:
    from pandas import DataFrame, Series

STATUSES = ("cleared", "limits_violated", "not_converged")
"""From best to worst."""
MONEY = ("payment", "utility", "cost", "penalty", "profit")
TRAFFIC = ("sent", "bytes", "lost", "late", "repeated")
PRICE_TABLES = ("prices", "phase_prices")
VOLTAGES = ("voltage", "ac_voltage", "phase_voltage")

_SUMMED = {
    "slots": ("delivered_outside", "field_seconds", "ray_calls", "ac_losses_kw"),
    "renewables": ("delivered_kw", "shortfall_kw", "curtailed_kw"),
    "households": ("unmet_kwh", "delay_cost"),
    "surplus": tuple(column.name for column in SURPLUS.columns[1:]),
}


def with_batch(totals: Columns, tables: Mapping[str, "DataFrame"]) -> Columns:
    """The totals after the next slots. Those of no slots are empty."""
    slots, joined = tables["slots"], dict[str, Any]()
    prices = {name: tables[name].active_per_mwh for name in PRICE_TABLES}
    lowest = {f"{name}.min": each.min() for name, each in prices.items()}
    lowest |= {f"{name}.min": slots[f"{name}_min_pu"].min() for name in VOLTAGES}
    highest = {f"{name}.max": each.max() for name, each in prices.items()}
    highest |= {f"{name}.max": slots[f"{name}_max_pu"].max() for name in VOLTAGES}
    for join, figures in ((np.add, _sums(tables)), (np.fmin, lowest), (np.fmax, highest)):
        joined |= {name: join(totals[name], new) if name in totals else new for name, new in figures.items()}
    short_kw = unserved_kw(slots, tables["violations"], tables["dispatch"])
    joined["unserved_kw"] = unserved_so_far_kw(totals) + short_kw.sum()
    # How many slots took each number of rounds, from which their median follows.
    earlier = totals.get("slots_by_rounds", np.zeros(0, np.int64))
    joined["slots_by_rounds"] = np.bincount(slots.rounds, minlength=len(earlier))
    joined["slots_by_rounds"][: len(earlier)] += earlier
    return {name: np.asarray(value) for name, value in joined.items()}


def unserved_so_far_kw(totals: Columns) -> Any:
    """Summed over slots. A checkpoint of 1.2 lacks it, so after any violation it is unknown there."""
    return totals.get("unserved_kw", np.nan if totals.get("violations", 0) else 0.0)


def _sums(tables: Mapping[str, "DataFrame"]) -> dict[str, Any]:
    slots, dispatch, messages = tables["slots"], tables["dispatch"], tables["messages"]
    traffic, phase = messages[list(TRAFFIC)].to_numpy(), messages.phase.to_numpy()
    margin = tables["households"].margin.fillna(0)  # Slots of an earlier release had no tariff.

    def by_agent(column: "Series") -> Floats:
        return column.to_numpy().reshape(len(slots), -1).sum(axis=0)

    return {
        **{f"{table}.{name}": tables[table][name].sum() for table in _SUMMED for name in _SUMMED[table]},
        **{
            f"dispatch.{name}": by_agent(dispatch[name])
            for name in ("delivered_p_kw", "delivered_q_kvar", *MONEY)
        },
        "households.margin": by_agent(margin),
        **{f"messages.{name}": traffic[phase == name].sum(axis=0) for name in PHASES},
        **{f"{name}.sum": tables[name].active_per_mwh.sum() for name in PRICE_TABLES},
        **{f"{name}.count": tables[name].active_per_mwh.count() for name in PRICE_TABLES},
        "slots_by_status": [(slots.status == status).sum() for status in STATUSES],
        "slots_ac_outside": ac_outside(slots).sum(),
        "slots_phase_outside": phase_outside(slots).sum(),
        "violations": len(tables["violations"]),
    }
