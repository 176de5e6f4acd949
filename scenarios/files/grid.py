"""The cells of a CSV file or of one sheet, before any of them has a meaning."""

from dataclasses import dataclass

MAX_ROWS = 3_000_000
"""Five years of one-minute readings."""
MAX_COLUMNS = 50_000
"""A year of quarter hours in one row."""
MAX_CELLS = 20_000_000
"""About 1 GB in memory."""
TOO_LARGE = f"the table passes the limit of {MAX_ROWS:,} rows, {MAX_COLUMNS:,} columns or {MAX_CELLS:,} cells"
MAKE_SMALLER = "keep only the rows and columns that are needed"


@dataclass(frozen=True)
class Grid:
    file: str
    rows: list[list[str]]
    """Cells are trimmed, and blank rows are left out."""
    lines: list[int]
    """Where each row starts in the file, from 1."""
    separator: str = ""
    """Empty for a sheet or a single column."""
    encoding: str = ""
    sheet: str = ""

    def place(self, line: int) -> str:
        return f"sheet {self.sheet!r}, row {line}" if self.sheet else f"line {line}"
