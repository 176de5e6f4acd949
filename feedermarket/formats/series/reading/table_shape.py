"""Finding a series' header and rows among titles, unit rows, totals and legends."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

from feedermarket.errors import refuse
from feedermarket.formats.files.grid import Grid
from feedermarket.formats.files.numbers import is_missing, is_number
from feedermarket.formats.files.table import MAX_TITLE_ROWS, Table, cut_table, read_grids
from feedermarket.formats.series.options import SeriesOptions
from feedermarket.formats.series.reading.stamps import parse_stamp
from feedermarket.formats.series.reading.units import is_unit

_SAMPLE_ROWS = 200
_SUMMARY = re.compile(
    r"\W*(grand |sub|daily )?(total|sum|gesamt|mean|average|avg|mittel|min|max|median|(off.?)?peak|base)",
    re.IGNORECASE,
)
_HOUR_LABEL = re.compile(r"(?:he|hb|hr|h|hour|hour ending|sp|hh|period)?[ _]?(\d{1,3})", re.IGNORECASE)
_LIKE_A_VALUE = re.compile(r"#\S+[!?]|[-+]?inf(inity)?|\D{0,8}\d+[.,]\d+\D{0,8}", re.IGNORECASE)
_FEWEST_HOUR_COLUMNS = 23
"""The hours of the day on which clocks go forward."""


@dataclass(frozen=True)
class Page:
    table: Table
    remarks: tuple[str, ...]
    """The lines above the header and below the rows."""


def read_page(path: Path, options: SeriesOptions) -> Page:
    grids = read_grids(path, options.encoding, options.separator, options.sheet)
    pages = [page for grid in grids if (page := _find_page(_upright(grid)))]
    if not pages:
        fix = "export the series as CSV or Excel, with a row for each interval; or set `separator`"
        raise refuse(path, "", "no rows of times or numbers were found", fix)
    if options.column and len(pages) > 1:
        wanted = options.column.casefold()
        pages = [page for page in pages if wanted in " ".join(page.table.header).casefold()] or pages
    # A cover sheet may hold a date or a number, but few rows of them.
    longest = max(len(page.table) for page in pages)
    pages = [page for page in pages if len(page.table) >= min(longest, _FEWEST_HOUR_COLUMNS)]
    if len(pages) > 1:
        names = [page.table.grid.sheet for page in pages]
        raise refuse(path, "", "several sheets hold a series", f"set `sheet` to one of {names}")
    return replace(pages[0], table=replace(_hours_into_rows(pages[0].table), decimal=options.decimal))


def _upright(grid: Grid) -> Grid:
    """A single row of numbers, as a column."""
    if len(grid.rows) == 1 and len(grid.rows[0]) > 2 and all(map(is_number, grid.rows[0])):
        return replace(grid, rows=[[cell] for cell in grid.rows[0]], lines=grid.lines * len(grid.rows[0]))
    return grid


def cell_kind(cell: str) -> str:
    if is_missing(cell):
        return "empty"
    return "stamp" if parse_stamp(cell) else "number" if is_number(cell) else "text"


@dataclass(frozen=True)
class _Shape:
    """What the rows of data look like."""

    width: int
    key: int
    """The first column of times, or else of numbers."""
    timed: bool
    numeric: list[int]
    """The other columns of numbers."""

    def has_key(self, row: list[str]) -> bool:
        if self.key >= len(row):
            return False
        return bool(parse_stamp(row[self.key])) if self.timed else is_number(row[self.key])

    def has_values(self, row: list[str]) -> bool:
        kinds = [cell_kind(row[index]) for index in self.numeric if index < len(row)]
        return kinds.count("number") > kinds.count("text") + kinds.count("stamp")

    def key_cell(self, row: list[str]) -> str:
        return row[self.key] if self.key < len(row) else ""


def _shape(grid: Grid) -> _Shape | None:
    sample = [list(map(cell_kind, row)) for row in grid.rows[:: 1 + len(grid.rows) // _SAMPLE_ROWS]]
    sample = [kinds for kinds in sample if "stamp" in kinds or "number" in kinds]
    if not sample:
        return None
    width = Counter(map(len, reversed(sample))).most_common(1)[0][0]
    counts = [Counter(kinds[index] for kinds in sample if index < len(kinds)) for index in range(width)]
    timed = [index for index, count in enumerate(counts) if count["stamp"] > len(sample) / 2]
    numeric = [
        index for index, count in enumerate(counts) if count["number"] > count["text"] + count["stamp"]
    ]
    if not timed and not numeric:
        return None
    key = (
        timed[0] if timed else next((i for i in numeric if counts[i]["number"] > len(sample) / 2), numeric[0])
    )
    return _Shape(width, key, bool(timed), [index for index in numeric if index != key])


def _find_page(grid: Grid) -> Page | None:
    shape = _shape(grid)
    first = _first_row(grid, shape) if shape else None
    if shape is None or first is None:
        return None
    header, top = _header(grid, shape, first)
    last = next(
        index for index in reversed(range(first, len(grid.rows))) if _ends_data(grid.rows[index], shape)
    )
    above = {tuple(row) for row in grid.rows[:first]}
    body = [
        index
        for index in range(first, last + 1)
        if shape.has_key(row := grid.rows[index]) or not (tuple(row) in above or _is_aside(row, shape))
    ]
    remarks = grid.rows[:top] + grid.rows[last + 1 :][:MAX_TITLE_ROWS]
    return Page(cut_table(grid, header, body), tuple(" ".join(filter(None, row)) for row in remarks))


def _first_row(grid: Grid, shape: _Shape) -> int | None:
    """The first whole row of data, or the damaged ones just above it, which must not pass for a header."""
    for first, row in enumerate(grid.rows):
        if (
            shape.has_key(row)
            and (not shape.numeric or shape.has_values(row))
            and not _are_hours(grid, first)
        ):
            break
    else:
        return None
    while first and _is_damaged(grid.rows[first - 1], shape) and not _are_hours(grid, first - 1):
        first -= 1
    return first


def _is_damaged(row: list[str], shape: _Shape) -> bool:
    """Whether a row just above the data is one of them, with a bad time or value."""
    key = shape.key_cell(row)
    if shape.has_key(row):
        return len(row) >= shape.width
    if shape.numeric or shape.timed:
        return key[:1].isdigit() and shape.has_values(row)
    return all(map(is_missing, row)) or bool(_LIKE_A_VALUE.fullmatch(key))


def _are_hours(grid: Grid, index: int) -> bool:
    """Whether a row that holds numbers is a header of hours: 1, 2, ... 24."""
    numbers = [int(cell) for cell in grid.rows[index] if cell.isdecimal() and len(cell) < 4]
    counts_up = len(numbers) >= _FEWEST_HOUR_COLUMNS and numbers == list(range(numbers[0], numbers[-1] + 1))
    return counts_up and index + 1 < len(grid.rows)


def _ends_data(row: list[str], shape: _Shape) -> bool:
    if shape.has_key(row):
        return len(row) > 1 or shape.width == 1  # A lone time below the table is when it was exported.
    key = shape.key_cell(row)
    if shape.numeric:
        return key[:1].isdigit() and shape.has_values(row)
    return not shape.timed and key != "" and (is_missing(key) or bool(_LIKE_A_VALUE.fullmatch(key)))


def _is_aside(row: list[str], shape: _Shape) -> bool:
    """Whether a row between the data is a total or a remark. Any other is kept, and refused by its line."""
    first = next(cell for cell in row if cell)
    if first.startswith("#") and not is_missing(first) and not _LIKE_A_VALUE.fullmatch(first):
        return True
    if shape.width == 1:
        return False
    return bool(_SUMMARY.match(first)) or (not first[0].isdigit() and not any(map(is_number, row)))


def _header(grid: Grid, shape: _Shape, first: int) -> tuple[list[str], int]:
    """The names of the columns, which are empty if the file has none, and the index of their first row."""
    for top in reversed(range(max(first - 3, 0), first)):
        names = grid.rows[top]
        if shape.width > 1 and not any(names[1:]):
            continue
        upper = grid.rows[top - 1] if top else []
        filled = [name for name in names if name]
        only_units = not shape.key_cell(names) and shape.timed and bool(shape.key_cell(upper))
        if len(upper) == len(names) and (only_units or all(map(is_unit, filled))) and all(upper[1:]):
            joined = zip(upper, names, strict=True)
            return [f"{name} [{unit.strip('[]()')}]" if unit else name for name, unit in joined], top - 1
        return [" ".join(name.lstrip("# ").split()) for name in names], top
    return [""] * shape.width, first


def _hours_into_rows(table: Table) -> Table:
    """A table with a row for each day and a column for each hour, as one with a row for each hour."""
    labels = {
        index: match[1] if (match := _HOUR_LABEL.fullmatch(name)) else name
        for index, name in enumerate(table.header)
        if _HOUR_LABEL.fullmatch(name) or ((stamp := parse_stamp(name)) and not stamp.date)
    }
    others = [index for index in range(len(table.header)) if index not in labels]
    stamps = (parse_stamp(row[index]) for row in table.rows[:_SAMPLE_ROWS] for index in others)
    if len(labels) < _FEWEST_HOUR_COLUMNS or any(stamp and stamp.second for stamp in stamps):
        return table
    rows = [
        [*(row[i] for i in others), label, row[index]]
        for row in table.rows
        for index, label in labels.items()
    ]
    header = [*(table.header[index] for index in others), "period", "values"]
    return replace(table, header=header, rows=rows, lines=[line for line in table.lines for _ in labels])
