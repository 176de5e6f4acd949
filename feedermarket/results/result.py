"""A finished run, whose large tables stay on disk until they are used."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

from feedermarket.results.table_file import TableFile
from feedermarket.results.tables import PHASE_PRICES, UNBALANCE, frame_of

if TYPE_CHECKING:
    from pandas import DataFrame, Series

_UNREAD = "_unread"


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The summary of a run and its tables, as DataFrames. See docs/reference/results.md for the columns."""

    summary: dict[str, Any]
    scenario_yaml: str
    """The scenario with every default filled in."""
    slots: "DataFrame"
    rounds: "DataFrame"
    prices: "DataFrame"
    dispatch: "DataFrame"
    settlement: "DataFrame"
    surplus: "DataFrame"
    violations: "DataFrame"
    flows: "DataFrame"
    controls: "DataFrame"
    renewables: "DataFrame"
    storage: "DataFrame"
    households: "DataFrame"
    messages: "DataFrame"
    buses: "DataFrame"
    branches: "DataFrame"
    phase_prices: "DataFrame" = field(default_factory=lambda: frame_of(PHASE_PRICES, {}))
    unbalance: "DataFrame" = field(default_factory=lambda: frame_of(UNBALANCE, {}))

    @property
    def status(self) -> str:
        """`cleared` only if every slot cleared; else `not_converged` or `limits_violated`."""
        return str(self.summary["status"])

    def __repr__(self) -> str:
        return (
            f"<Result of {self.summary['name']!r}: {self.status}, {len(self.slots)} slots, "
            f"{len(self.buses)} buses, {len(self.settlement)} agents>"
        )

    def __getstate__(self) -> dict[str, Any]:
        """A pickle or a copy holds every table, and needs no folder."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    if not TYPE_CHECKING:  # A type checker would take any misspelt name for a table.

        def __getattr__(self, name: str) -> "DataFrame":
            held = vars(self)
            if file := held.get(_UNREAD, {}).get(name):
                held.setdefault(name, file.read())
                held[_UNREAD].pop(name, None)  # That closes the file.
            return object.__getattribute__(self, name)

        def __dir__(self) -> list[str]:
            return [*super().__dir__(), *vars(self).get(_UNREAD, ())]


def result_on_disk(
    summary: dict[str, Any],
    scenario_yaml: str,
    frames: Mapping[str, "DataFrame"],
    unread: Mapping[str, TableFile],
) -> Result:
    result = object.__new__(Result)
    vars(result).update(summary=summary, scenario_yaml=scenario_yaml, **frames)
    if unread:
        vars(result)[_UNREAD] = dict(unread)
    return result


def part_of(result: Result, table: str, columns: Sequence[str], slots: "Series | None" = None) -> "DataFrame":
    """`slot` and these columns, in these slots or in all. The rest of a table on disk stays there."""
    columns = ["slot", *columns]
    if file := vars(result).get(_UNREAD, {}).get(table):
        return file.read(columns, slots)
    frame = getattr(result, table)
    part = frame[columns] if slots is None else frame.loc[frame.slot.isin(slots), columns]
    return part.reset_index(drop=True)
