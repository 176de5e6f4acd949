"""The headline figures of a run as plain JSON values, and the running totals that they come from."""

import math
import platform
from collections.abc import Iterable, Mapping
from functools import cache
from importlib import metadata
from typing import TYPE_CHECKING, Any

import numpy as np

from feedermarket.messages.arrays import Floats
from feedermarket.messages.wire import PHASES, Columns
from feedermarket.results.delivered import ac_outside, phase_outside, unserved_kw
from feedermarket.results.settlement import PRICE_PARTS
from feedermarket.results.tables import FORMAT_VERSION, SURPLUS
from feedermarket.scenario.case import Case

if TYPE_CHECKING:
    from pandas import DataFrame, Series


_STATUSES = ("cleared", "limits_violated", "not_converged")
"""The statuses of a slot, from best to worst."""
MONEY = ("payment", "utility", "cost", "penalty", "profit")
_TRAFFIC = ("sent", "bytes", "lost", "late", "repeated")
_PRICE_TABLES = ("prices", "phase_prices")
_VOLTAGES = ("voltage", "ac_voltage", "phase_voltage")

_SUMMED = {
    "slots": ("delivered_outside", "field_seconds", "ray_calls", "ac_losses_kw"),
    "renewables": ("delivered_kw", "shortfall_kw", "curtailed_kw"),
    "households": ("unmet_kwh", "delay_cost"),
    "surplus": tuple(column.name for column in SURPLUS.columns[1:]),
}


_PACKAGES = ("feedermarket", "numpy", "scipy", "numba", "pandas", "cvxpy", "clarabel", "ray")


def with_batch(totals: Columns, tables: Mapping[str, "DataFrame"]) -> Columns:
    """The running totals with one more batch of slots. Before the first batch they are empty."""
    slots, joined = tables["slots"], dict[str, Any]()
    prices = {name: tables[name].active_per_mwh for name in _PRICE_TABLES}
    lowest = {f"{name}.min": each.min() for name, each in prices.items()}
    lowest |= {f"{name}.min": slots[f"{name}_min_pu"].min() for name in _VOLTAGES}
    highest = {f"{name}.max": each.max() for name, each in prices.items()}
    highest |= {f"{name}.max": slots[f"{name}_max_pu"].max() for name in _VOLTAGES}
    for join, figures in ((np.add, _sums(tables)), (np.fmin, lowest), (np.fmax, highest)):
        joined |= {name: join(totals[name], new) if name in totals else new for name, new in figures.items()}
    short_kw = unserved_kw(slots, tables["violations"], tables["dispatch"])
    joined["unserved_kw"] = unserved_so_far_kw(totals) + short_kw.sum()
    # How many slots took each number of rounds, from which their median follows.
    earlier = totals.get("slots_by_rounds", np.zeros(0, np.int64))
    joined["slots_by_rounds"] = np.bincount(slots.rounds, minlength=len(earlier))
    joined["slots_by_rounds"][: len(earlier)] += earlier
    return {name: np.asarray(value) for name, value in joined.items()}


def _sums(tables: Mapping[str, "DataFrame"]) -> dict[str, Any]:
    slots, dispatch, messages = tables["slots"], tables["dispatch"], tables["messages"]
    traffic, phase = messages[list(_TRAFFIC)].to_numpy(), messages.phase.to_numpy()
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
        **{f"{name}.sum": tables[name].active_per_mwh.sum() for name in _PRICE_TABLES},
        **{f"{name}.count": tables[name].active_per_mwh.count() for name in _PRICE_TABLES},
        "slots_by_status": [(slots.status == status).sum() for status in _STATUSES],
        "slots_ac_outside": ac_outside(slots).sum(),
        "slots_phase_outside": phase_outside(slots).sum(),
        "violations": len(tables["violations"]),
    }


def unserved_so_far_kw(totals: Columns) -> Any:
    """The unserved power summed over slots. A checkpoint of 1.2 lacks it, so it is NaN after a violation."""
    return totals.get("unserved_kw", np.nan if totals.get("violations", 0) else 0.0)


def summarise(
    case: Case, totals: Columns, settlement: "DataFrame", facts: Mapping[str, Any]
) -> dict[str, Any]:
    by_status = dict(zip(_STATUSES, totals["slots_by_status"].tolist(), strict=True))
    rounds = np.repeat(np.arange(len(totals["slots_by_rounds"])), totals["slots_by_rounds"])
    summary = {
        "format_version": FORMAT_VERSION,
        "name": case.name,
        "status": worst_status(status for status, count in by_status.items() if count),
        "seed": case.seed,
        "model": case.rules.model,
        "phases": "unbalanced" if case.phases else "balanced",
        "algorithm": case.rules.algorithm,
        "renewables": case.rules.renewables,
        "slots": len(rounds),
        "slot_hours": case.horizon.slot_hours,
        "slots_cleared": by_status["cleared"],
        "slots_delivered_outside": totals["slots.delivered_outside"],
        "slots_ac_outside": totals["slots_ac_outside"],
        "violations": totals["violations"],
        "buses": case.feeder.size,
        "agents": len(case.agents),
        **facts,
        "rounds": {"median": np.median(rounds), "max": rounds.max(), "total": rounds.sum()},
        "messages": _messages(totals),
        "price_per_mwh": _prices(totals, "prices"),
        "phase_price_per_mwh": _prices(totals, "phase_prices"),
        **{f"{name}_pu": {"min": totals[f"{name}.min"], "max": totals[f"{name}.max"]} for name in _VOLTAGES},
        "slots_phase_outside": totals["slots_phase_outside"],
        "energy_kwh": _energy(totals, settlement, case.horizon.slot_hours),
        "money": _money(totals, settlement),
        "notes": [*case.notes, *facts.get("notes", ())],
        "versions": package_versions(),
    }
    return dict(plain(summary))


def _prices(totals: Columns, table: str) -> dict[str, Any]:
    count = totals[f"{table}.count"]
    mean = totals[f"{table}.sum"] / count if count else math.nan
    return {"min": totals[f"{table}.min"], "mean": mean, "max": totals[f"{table}.max"]}


def _messages(totals: Columns) -> dict[str, Any]:
    def of(phase: str) -> dict[str, Any]:
        counts = dict(zip(_TRAFFIC, totals[f"messages.{phase}"], strict=True))
        return {"count": counts.pop("sent"), **counts}

    return {
        **of("rounds"),
        "field_seconds": totals["slots.field_seconds"],
        "setup": of("setup"),
        "settlement": of("settlement"),
        "ray_calls": totals["slots.ray_calls"],
    }


def _energy(totals: Columns, settlement: "DataFrame", hours: float) -> dict[str, Any]:
    by_kind = settlement.groupby("kind").energy_kwh.sum()
    return {
        **{
            kind: by_kind.get(kind, 0.0)
            for kind in ("substation", "generator", "aggregator", "storage", "custom")
        },
        "losses": totals["slots.ac_losses_kw"] * hours,
        "renewable": totals["renewables.delivered_kw"] * hours,
        "shortfall": totals["renewables.shortfall_kw"] * hours,
        "curtailed": totals["renewables.curtailed_kw"] * hours,
        "unmet": totals["households.unmet_kwh"],
        "unserved": unserved_so_far_kw(totals) * hours,
        "deferred": settlement.deferred_kwh.sum(min_count=1),
    }


def _money(totals: Columns, settlement: "DataFrame") -> dict[str, Any]:
    utility, cost = settlement.utility.sum(), settlement.cost.sum()
    return {
        "utility": utility,
        "cost": cost,
        "welfare": utility - cost,
        "deferred_value": settlement.deferred_value.sum(min_count=1),
        "delay_cost": totals.get("households.delay_cost", 0.0),
        "bills": settlement.bill.sum(),
        "margin": settlement.margin.sum(),
        **{name: totals[f"surplus.{name}"] for name in ("collected", "paid_out", "surplus")},
        "surplus_sources": {source: totals[f"surplus.{source}"] for source in (*PRICE_PARTS, "penalties")},
    }


def worst_status(statuses: Iterable[str]) -> str:
    return max(statuses, key=_STATUSES.index, default="cleared")


@cache
def package_versions() -> Mapping[str, str | None]:
    def version(package: str) -> str | None:
        try:
            return metadata.version(package)
        except metadata.PackageNotFoundError:  # As when run.py is used in a clone that is not installed.
            return None

    return {"python": platform.python_version(), **{package: version(package) for package in _PACKAGES}}


def plain(value: Any) -> Any:
    """The value in JSON's own types. JSON has no NaN or infinity, so they become null."""
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
