"""A finished day."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The summary of a day and its tables, as DataFrames. docs/results.md describes every column."""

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

    @property
    def status(self) -> str:
        """`cleared` only if every slot cleared; else `not_converged` or `limits_violated`."""
        return str(self.summary["status"])

    def __repr__(self) -> str:
        return (
            f"<Result of {self.summary['name']!r}: {self.status}, {len(self.slots)} slots, "
            f"{len(self.buses)} buses, {len(self.settlement)} agents>"
        )
