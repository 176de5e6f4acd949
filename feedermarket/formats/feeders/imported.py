"""What a reader returns, and the words that all readers use for it."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from feedermarket.dno.network.feeder import Feeder

_NAMES_SHOWN = 5


@dataclass(frozen=True)
class SourceSolution:
    """The power flow of the source's own program at nominal load."""

    program: str
    voltage_pu: dict[str, float]
    losses_kw: float


@dataclass(frozen=True)
class Imported:
    feeder: Feeder
    notes: tuple[str, ...] = ()
    """What was left out or assumed, and how far the feeder is from the source's own solution."""
    files: tuple[Path, ...] = ()
    """Every file that was read."""
    solution: SourceSolution | None = None
    history: tuple[str, ...] = ()
    """The notes of the import that made the tables, if the feeder was read from saved ones."""
    balanced_notes: tuple[str, ...] = ()
    """The notes that are true of the balanced equivalent alone. They are among `notes` too."""

    def notes_for(self, phases: str) -> list[str]:
        return [note for note in self.notes if phases == "balanced" or note not in self.balanced_notes]


def listed(names: Iterable[str]) -> str:
    """The first few names, and how many more there are."""
    unique = list(dict.fromkeys(names))
    shown = ", ".join(unique[:_NAMES_SHOWN])
    return shown if len(unique) <= _NAMES_SHOWN else f"{shown} and {len(unique) - _NAMES_SHOWN:,} more"
