"""What the readers of a circuit's tables share."""

from dataclasses import dataclass, field
from functools import cached_property

from feedermarket.formats.feeders.tables.cells import TableReader
from feedermarket.formats.feeders.tables.phases.models import TransformerCode, Winding
from feedermarket.formats.feeders.tables.phases.notation import UnreadableError
from feedermarket.formats.feeders.tables.phases.parts import TableElement
from feedermarket.messages.arrays import Floats

Origin = tuple[TableReader, int, str]
"""The table, row and column that name an element's conductors."""


@dataclass
class Site:
    """The buses, and the elements that have been read."""

    names: tuple[str, ...]
    base_kv: Floats
    neutral: list[int]
    """By bus, the node that a connection of one letter returns to."""
    parts: list[TableElement] = field(default_factory=list)
    origins: list[Origin] = field(default_factory=list)
    transformers: dict[int, tuple[TransformerCode, tuple[Winding, ...]]] = field(default_factory=dict)
    """By their place among the parts."""
    connections: dict[int, str] = field(default_factory=dict)
    """Of the capacitors, in the same way."""

    @cached_property
    def rows(self) -> dict[str, int]:
        return {name: row for row, name in enumerate(self.names)}

    def buses(self, cells: TableReader, column: str) -> list[int]:
        """-1 where the bus is unknown, which is a fault."""
        return list(cells.rows_of(column, self.rows, "buses").tolist())

    def add(self, part: TableElement, origin: Origin) -> None:
        self.parts.append(part)
        self.origins.append(origin)


class RowReader:
    """Reads one row's cells. The first that is unreadable is a fault, and ends the `with` block."""

    def __init__(self, cells: TableReader, row: int, column: str) -> None:
        self.cells, self.row, self.column = cells, row, column
        """The column that is being read."""

    def __enter__(self) -> "RowReader":
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> bool:
        if isinstance(error, UnreadableError):
            self.cells.fault(self.row, self.column, *error.args)
        return isinstance(error, UnreadableError)
