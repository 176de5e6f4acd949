"""Joining the rows of slots into tables, a batch at a time, and those into a result."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from feedermarket.messages.wire import Columns
from feedermarket.results.delivered import substation_excess, with_derived_columns
from feedermarket.results.phase_check import PhaseCheck
from feedermarket.results.result import Result
from feedermarket.results.rows import DEFERRED, SlotRows
from feedermarket.results.summary import MONEY, summarise, with_batch
from feedermarket.results.tables import BRANCHES, BUSES, SETTLEMENT, SLOT_TABLES, Table, frame_of
from feedermarket.scenario.case import Case

if TYPE_CHECKING:
    from pandas import DataFrame

BATCH_SLOTS = 24
"""Batches count from slot 0, so the last bits of sums and power flows do not depend on a resume."""

_DELIVERED = ("delivered_p_kw", "delivered_q_kvar")


class Assembly:
    """Turns batches of slots into tables, and keeps only their running totals."""

    def __init__(self, case: Case, totals: Columns | None = None) -> None:
        self._case, self.totals = case, totals or {}

    def add(self, first_slot: int, batch: Sequence[SlotRows]) -> dict[str, "DataFrame"]:
        """The batch's part of each table that has rows by slot."""
        case = self._case
        columns = {
            table.name: _stack(table, first_slot, [rows[table.name] for rows in batch])
            for table in SLOT_TABLES
            if table.name in batch[0]
        }
        p_kw, q_kvar = (columns["dispatch"][name].reshape(len(batch), -1).T for name in _DELIVERED)
        columns["slots"] |= substation_excess(case, p_kw[0], q_kvar[0], first_slot)
        if case.feeder.circuit and not case.phases:
            positions = columns["controls"]["position"].reshape(len(batch), -1).T
            columns["slots"] |= self._phase_check.columns(p_kw, q_kvar, positions)
        if phases := case.phases:
            names = np.array([phases.name(pair) for of_bus in phases.of_bus for pair in of_bus], object)
            columns["phase_prices"]["phase"] = np.tile(names, len(batch))
        frames = {
            table.name: frame_of(table, _named(case, columns.get(table.name, {}))) for table in SLOT_TABLES
        }
        frames = with_derived_columns(frames)
        self.totals = with_batch(self.totals, frames) | batch[-1].get(SETTLEMENT.name, {})
        return frames

    def close(self, facts: Mapping[str, Any]) -> tuple[dict[str, Any], dict[Table, "DataFrame"]]:
        """The summary, and the other tables. `facts` is what only the runner knows, such as times."""
        case = self._case
        columns = {SETTLEMENT: _settlement(case, self.totals), BUSES: _buses(case), BRANCHES: _branches(case)}
        frames = {table: frame_of(table, _named(case, each)) for table, each in columns.items()}
        return summarise(case, self.totals, frames[SETTLEMENT], facts), frames

    @cached_property
    def _phase_check(self) -> PhaseCheck:
        return PhaseCheck(self._case)


def assemble(
    case: Case, scenario_yaml: str, rows_by_slot: Sequence[SlotRows], facts: Mapping[str, Any]
) -> Result:
    """A whole run in memory, with the very figures that it would have on disk."""
    import pandas as pd

    assembly = Assembly(case)
    batches = [
        assembly.add(first, rows_by_slot[first : first + BATCH_SLOTS])
        for first in range(0, len(rows_by_slot), BATCH_SLOTS)
    ]
    summary, frames = assembly.close(facts)
    for table in SLOT_TABLES:
        frames[table] = pd.concat([batch.pop(table.name) for batch in batches], ignore_index=True)
    return Result(summary, scenario_yaml, **{table.name: frame for table, frame in frames.items()})


def _stack(table: Table, first_slot: int, slots: Sequence[Columns]) -> Columns:
    """Join the slots' rows of a table. Columns that a resumed run's first slots lack are blank there."""
    lengths = [len(next(iter(columns.values()))) for columns in slots]
    stacked = {
        column.name: np.concatenate(
            [
                each[column.name] if column.name in each else column.blanks(length)
                for each, length in zip(slots, lengths, strict=True)
            ]
        )
        for column in table.columns
        if column.name in slots[-1]
    }
    return {**stacked, "slot": np.repeat(first_slot + np.arange(len(slots)), lengths)}


def _named(case: Case, columns: Columns) -> Columns:
    """Put names in the place of indices, and give each agent its kind and bus."""
    named = dict(columns)
    if "agent" in columns:
        addresses = columns["agent"]
        named["agent"] = np.array([spec.name for spec in case.agents], object)[addresses]
        named["kind"] = np.array([spec.kind for spec in case.agents], object)[addresses]
        named["bus"] = case.buses[addresses]
        if case.phases:
            named["connection"] = np.array(list(map(case.phases.connection_name, case.connections)), object)[
                addresses
            ]
    bus_names = np.array(case.feeder.buses.name, object)
    branch_names = np.array(case.feeder.branches.name, object)
    for name, names in (
        ("bus", bus_names),
        ("from_bus", bus_names),
        ("to_bus", bus_names),
        ("branch", branch_names),
    ):
        if name in named:
            named[name] = names[named[name]]
    return named


def _settlement(case: Case, totals: Columns) -> Columns:
    is_aggregator = np.array([spec.kind == "aggregator" for spec in case.agents])
    margin = np.zeros(len(case.agents))
    margin[is_aggregator] = totals.get("households.margin", 0.0)  # An earlier release had no tariffs.
    return {
        "agent": np.arange(len(case.agents)),
        "bill": np.where(is_aggregator, margin - totals["dispatch.payment"], 0.0),
        "margin": margin,
        "energy_kwh": totals["dispatch.delivered_p_kw"] * case.horizon.slot_hours,
        "reactive_kvarh": totals["dispatch.delivered_q_kvar"] * case.horizon.slot_hours,
        **{name: totals[f"dispatch.{name}"] for name in MONEY},
        **{name: totals[name] for name in DEFERRED if name in totals},  # An earlier release stated none.
    }


def _buses(case: Case) -> Columns:
    buses, index = case.feeder.buses, np.arange(case.feeder.size)
    slack = index == case.feeder.slack
    return {
        "bus": index,
        "slack": slack,
        "base_kv": buses.base_kv,
        "voltage_min_pu": np.where(slack, np.nan, buses.voltage_min_pu),
        "voltage_max_pu": np.where(slack, np.nan, buses.voltage_max_pu),
        "x": buses.x,
        "y": buses.y,
    }


def _branches(case: Case) -> Columns:
    branches = case.feeder.branches
    return {
        "branch": np.arange(len(branches.name)),
        "from_bus": branches.start,
        "to_bus": branches.end,
        "rating_kva": np.where(np.isfinite(branches.rating_kva), branches.rating_kva, np.nan),
        "rating_is_current": branches.rating_is_current,
    }
