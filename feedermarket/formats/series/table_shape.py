"""Finding a series' header and rows in a grid, and what its publisher leaves unsaid."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise

from feedermarket.errors import refuse
from feedermarket.formats.files.grid import CellGrid
from feedermarket.formats.files.numbers import is_missing, is_number
from feedermarket.formats.files.table import MAX_TITLE_ROWS, InputTable, column_key, cut_table
from feedermarket.formats.series import names
from feedermarket.formats.series.names import is_unit
from feedermarket.formats.series.timestamps import DAY_S, HOUR_S, parse_stamp
from feedermarket.messages.arrays import Ints

FEWEST_HOURS = 23
"""The hours of the day on which clocks go forward."""
SUMMARY = re.compile(
    r"\W*(grand |sub|daily )?(total|sum|gesamt|mean|average|avg|mittel|min|max|median|(o(ff|n).?)?peak|base)",
    re.IGNORECASE,
)
_SUBTOTAL = re.compile(r" (?:total|average|ergebnis)$", re.IGNORECASE)
"""A subtotal's label as a spreadsheet writes it, behind the day."""
_NO_HEADING = re.compile(r"(?:page|seite) \d+.{0,10}|\W*(?:notes?|remarks?|source|hinweis):.*", re.IGNORECASE)
_TIME_OF_DAY = re.compile(r"\d[:hT]\d|\d ?[ap]\.?m\b|\d{4}\.? +\d|^\d\d?\s?-\s?\d\d?$", re.IGNORECASE)
_DAY_OR_MONTH = re.compile(r"\d\d?(?:\.|st|nd|rd|th)? ?[^\W\d]{3}|\d{4}[-/]\d\d?$|\d\d?[./]\d{4}$")
_DIGIT = re.compile(r"\d")
_TYPES = {"string", "number", "numeric", "integer", "text", "date"}
_SAMPLE_ROWS = 200
_LIKE_A_VALUE = re.compile(r"#\S+[!?]|[-+]?inf(inity)?|\D{0,8}\d+[.,]\d+\D{0,8}", re.IGNORECASE)

_DATE_ORDERS = {
    "mdy": re.compile(r"\bptid\b|_ept\b|dstflag|repeated ?hour ?flag|gmtinterval"),  # NYISO, PJM, ERCOT, SPP
    "dmy": re.compile(r"\bmtu\b|settlement ?period|cet/cest"),  # ENTSO-E and Elexon
}
_HOURS_AHEAD = r"([-+]?1?\d(?:\.\d+)?)"
_STATED_OFFSETS = {
    re.compile(r"utc_offset_seconds: (-?\d{1,5})|time_?zone: (?:utc|gmt)", re.IGNORECASE): 1,
    re.compile(rf"Time Zone: {_HOURS_AHEAD}"): HOUR_S,  # NSRDB
    re.compile(rf"LOCATION .* {_HOURS_AHEAD} -?[\d.]+"): HOUR_S,  # EPW, before the elevation
    re.compile(rf"\d{{6}} .* [A-Z]{{2}} {_HOURS_AHEAD}(?: -?[\d.]+){{3}}"): HOUR_S,  # TMY3
}
"""Titles that state an offset from UTC, each with the seconds that its number counts."""
_TITLES_OF_WEATHER = 2
_AEMO_COLUMNS = ["", "", "", "version"]
_IESO = re.compile(r"HOEP|Ontario")
_PVGIS = re.compile(r"PVGIS")
_TYPICAL_YEAR = re.compile(r"\bTMY[23x]?\b|(?i:typical meteorological year)|^DATA PERIODS ")
_EPW_COLUMNS = (
    "Year", "Month", "Day", "Hour ending", "Minute", "Flags", "Dry bulb (°C)", "Dew point (°C)",
    "Relative humidity (%)", "Pressure (Pa)", "Extraterrestrial horizontal (Wh/m²)",
    "Extraterrestrial direct (Wh/m²)", "Infrared (Wh/m²)", "GHI (Wh/m²)", "DNI (Wh/m²)", "DHI (Wh/m²)",
    "Global illuminance", "Direct illuminance", "Diffuse illuminance", "Zenith luminance", "Wind direction",
    "Wind speed (m/s)",
)  # fmt: skip
_EPW_TITLES = 8
_EPW_MISSING = {6: "99.9", 7: "99.9", 13: "9999", 14: "9999", 15: "9999"}


@dataclass(frozen=True)
class TablePage:
    """A table with the text around it."""

    table: InputTable
    remarks: tuple[str, ...]
    """The lines above the header and below the rows."""
    marks: tuple[tuple[int, tuple[str, ...]], ...] = ()
    """The titles and the headings between the rows, each with its line."""


def _row_as_column(grid: CellGrid) -> CellGrid:
    """A file may hold its values in a single row."""
    if len(grid.rows) == 1 and len(grid.rows[0]) > 2 and all(map(is_number, grid.rows[0])):
        return replace(grid, rows=[[cell] for cell in grid.rows[0]], lines=grid.lines * len(grid.rows[0]))
    return grid


def _cell_kind(cell: str) -> str:
    if is_missing(cell):
        return "empty"
    return "stamp" if parse_stamp(cell) else "number" if is_number(cell) else "text"


def mostly_numbers(cells: Iterable[str]) -> bool:
    """Empty cells do not count."""
    kinds = list(map(_cell_kind, cells))
    return kinds.count("number") > kinds.count("text") + kinds.count("stamp")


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
        return mostly_numbers(row[index] for index in self.numeric if index < len(row))

    def key_cell(self, row: list[str]) -> str:
        return row[self.key] if self.key < len(row) else ""


def _shape(grid: CellGrid) -> _Shape | None:
    sample = [list(map(_cell_kind, row)) for row in grid.rows[:: 1 + len(grid.rows) // _SAMPLE_ROWS]]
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


def find_pages(grid: CellGrid, as_one: bool = False) -> list[TablePage]:
    """A grid's tables. Several with different headers may stand below each other, unless `as_one`."""
    grid = _row_as_column(grid)
    if grid.rows and _are_dates(grid.rows[0]):
        body = list(range(1, len(grid.rows)))
        return [TablePage(cut_table(grid, grid.rows[0], body), ())] if body else []
    shape = _shape(grid)
    grid = _with_corner_dates_above(grid, shape) if shape else grid
    first = _first_row(grid, shape) if shape else None
    if shape is None or first is None:
        return []
    header, top = _header(grid, shape, first)
    last = next(
        index for index in reversed(range(first, len(grid.rows))) if _ends_data(grid.rows[index], shape)
    )
    body, headings, tops = _sort_rows(grid, shape, header, top, range(first, last + 1))
    if tops and not as_one:
        spans = map(slice, [0, *tops], [*tops, len(grid.rows)])
        parts = [replace(grid, rows=grid.rows[span], lines=grid.lines[span]) for span in spans]
        return [page for part in parts for page in find_pages(part)]
    remarks = tuple(
        " ".join(filter(None, row)) for row in grid.rows[:top] + grid.rows[last + 1 :][:MAX_TITLE_ROWS]
    )
    titles = [index for index in range(first) if index != top and any(grid.rows[index])][-MAX_TITLE_ROWS:]
    marks = tuple((grid.lines[index], tuple(grid.rows[index])) for index in titles + headings)
    return [TablePage(cut_table(grid, header, body), remarks, marks)] if body else []


def _sort_rows(
    grid: CellGrid, shape: _Shape, header: list[str], top: int, span: range
) -> tuple[list[int], list[int], list[int]]:
    """The rows of data, the headings between them, and the first rows of other tables.

    Totals, remarks and repeats of the header, which is row `top`, are in none of these.
    """
    above = {tuple(row) for row in grid.rows[: span.start]}
    body: list[int] = []
    headings, tops = [], []
    for index in span:
        row = grid.rows[index]
        if (top < span.start and row == grid.rows[top]) or _is_day_total(grid, index, shape, header):
            continue
        if _is_day_heading(grid, index, shape):
            headings.append(index)
        elif shape.has_key(row) or not (tuple(row) in above or _is_aside(row, shape)):
            body.append(index)
        elif body and tuple(row) not in above and _is_other_header(row, header):
            tops.append(body[-1] + 1)
        elif not any(map(is_number, row)) and not _NO_HEADING.fullmatch(" ".join(filter(None, row))):
            headings.append(index)
    return body, headings, tops


def _are_dates(row: list[str]) -> bool:
    """Whether a row is a header of dates, which would pass for a row of data."""
    return sum(bool(stamp and stamp.date) for stamp in map(parse_stamp, row)) >= FEWEST_HOURS


def _with_corner_dates_above(grid: CellGrid, shape: _Shape) -> CellGrid:
    """A header with the day in its corner, above that day's hours, as a heading and a header."""
    top = next((at for at, row in enumerate(grid.rows) if len(row) >= shape.width and all(row[1:2])), 0)
    corner, *header = grid.rows[top]
    worded = [
        name for name in header if _cell_kind(name) == "text" and not names.WEEKDAY.fullmatch(name.lower())
    ]
    below = grid.rows[top + 1][0] if top + 1 < len(grid.rows) else ""
    stamp = parse_stamp(below)
    above_hours = not stamp.date if stamp else below.isdecimal()
    if not (above_hours and date_in(corner) and 0 < len(worded) == sum(map(bool, header))):
        return grid
    rows, lines = [], []
    for row, line in zip(grid.rows, grid.lines, strict=True):
        parts = [row[:1], ["time", *header]] if row[1:] == header and date_in(row[0]) else [row]
        rows += parts
        lines += [line] * len(parts)
    return replace(grid, rows=rows, lines=lines)


def date_in(cell: str) -> str:
    """The date without a time of day with which a cell ends, as in `Market day: 14 May 2024 (Tuesday)`."""
    words = [word for word in cell.split()[-7:] if not names.WEEKDAY.fullmatch(word.lower().strip("(),"))]
    for text in (" ".join(words[first:]).rstrip(",:") for first in range(len(words))):
        if stamp := parse_stamp(text):
            return text if stamp.date and not stamp.second and not stamp.is_range else ""
    return ""


def _is_day_heading(grid: CellGrid, index: int, shape: _Shape) -> bool:
    """Whether a row names a day or a month, and has neither a time of day nor a value."""
    row = grid.rows[index]
    filled = [cell for cell in row if cell]
    if not shape.numeric or not filled:
        return False
    if len(filled) == 1 and date_in(filled[0]) and index + 1 < len(grid.rows):
        # It may be written as its midnight. In text among such times, that is a row without a value.
        below = parse_stamp(shape.key_cell(grid.rows[index + 1]))
        if grid.sheet or not (below and below.date and below.second is not None):
            return True
    if any(map(is_number, reversed(row))) or any(map(_TIME_OF_DAY.search, row)):
        return False
    return any(map(date_in, row)) or bool(_DAY_OR_MONTH.match(shape.key_cell(row) or filled[0]))


def _is_day_total(grid: CellGrid, index: int, shape: _Shape, header: list[str]) -> bool:
    """Whether a day's last row has a word such as Total, or nothing, in place of its hour."""
    row, hour = grid.rows[index], shape.key + 1
    if hour >= min(len(row), len(header)) - 1 or not (row[hour] == "" or SUMMARY.match(row[hour])):
        return False
    before, after = (
        [shape.key_cell(each) for each in grid.rows[at : at + 1]] for at in (index - 1, index + 1)
    )
    closes_day = before == [row[shape.key]] != after
    name = names.words(header[hour])
    of_hours = bool(names.HOUR.fullmatch(name) or names.PERIOD.fullmatch(name))
    return of_hours and bool(row[hour] or closes_day) and bool(date_in(row[shape.key]))


def _is_other_header(row: list[str], header: list[str]) -> bool:
    its, own = ([column_key(name) for name in cells if name] for cells in (row, header))
    return len(its) > 1 and its != own and bool(set(its) & set(own))


def _first_row(grid: CellGrid, shape: _Shape) -> int | None:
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


def _are_hours(grid: CellGrid, index: int) -> bool:
    """Whether a row that holds numbers is a header of hours: 1, 2, ... 24. Below one, it is data."""
    numbers = [int(cell) for cell in grid.rows[index] if cell.isdecimal() and len(cell) < 4]
    counts_up = len(numbers) >= FEWEST_HOURS and numbers == list(range(numbers[0], numbers[-1] + 1))
    if not counts_up or numbers[0] > 1 or index + 1 == len(grid.rows):
        return False
    above = grid.rows[max(index - 3, 0) : index]
    return not any(len(set(filter(_DIGIT.search, row))) >= FEWEST_HOURS for row in above)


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
    return bool(SUMMARY.match(first) or _SUBTOTAL.search(first)) or (
        not first[0].isdigit() and not any(map(is_number, row))
    )


def _header(grid: CellGrid, shape: _Shape, first: int) -> tuple[list[str], int]:
    """The names of the columns, which are empty if the file has none, and the index of their first row."""
    for top in reversed(range(max(first - 3, 0), first)):
        cells = grid.rows[top]
        worded = [
            cell
            for cell in cells
            if not (is_missing(cell) or cell.endswith(":") or names.WEEKDAY.fullmatch(cell.lower()))
        ]
        only_a_day = top > 0 and len(worded) == 1 and _is_day_heading(grid, top, shape)
        if only_a_day or (shape.width > 1 and not any(cells[1:])):
            continue
        upper = grid.rows[top - 1] if top else []
        types = sum(cell.lower() in _TYPES for cell in cells)
        if len(upper) == len(cells) and types >= max(len(cells) / 2, 2):
            return upper, top - 1
        if len(upper) == len(cells) and all(upper[1:]) and (units := _units_below(upper, cells, shape)):
            joined = zip(upper, units, strict=True)
            return [f"{name} [{unit.strip('[]()')}]" if unit else name for name, unit in joined], top - 1
        return [" ".join(name.lstrip("# ").split()) for name in cells], top
    return [""] * shape.width, first


def _units_below(header: list[str], row: list[str], shape: _Shape) -> list[str] | None:
    """Each column's unit, if the row under a header holds units and no names."""
    if "HE" in row and row[0] == header[0]:  # ISO New England repeats the names that have no unit.
        row = ["" if cell in (name, "HE") else cell for name, cell in zip(header, row, strict=True)]
    key, above = shape.key_cell(row), shape.key_cell(header)
    if (shape.timed and above and not key) or all(map(is_unit, filter(None, row))):
        return row
    # Under the times may stand their form, their zone, or the word Unit.
    others = [cell for at, cell in enumerate(row) if cell and at != shape.key]
    of_times = shape.timed and _names_times(above) and not _names_times(key)
    return row if of_times and all(map(is_unit, others)) else None


def _names_times(name: str) -> bool:
    words = names.words(name)
    named = names.TIME_LIKE.search(words) or names.HOUR.fullmatch(words) or names.PERIOD.match(words)
    return bool(named or names.end_named(words)) and not words.startswith("utc")


def date_order(table: InputTable) -> str | None:
    header = " ".join(table.header).lower()
    return next((order for order, mark in _DATE_ORDERS.items() if mark.search(header)), None)


def stamps_ends(table: InputTable, column: int, clock: Ints) -> bool:
    """AEMO and the EIA stamp every interval at its end, and NYISO those of its real-time prices."""
    name, header = table.header[column], " ".join(table.header).lower()
    aemo = (name.lower() == "settlementdate" and name != "SettlementDate") or name == "INTERVAL_DATETIME"
    nyiso = "ptid lbmp" in header and clock.min() % DAY_S > 0 and (clock % HOUR_S).any()
    return bool(aemo or _is_aemo(table) or nyiso or _is_eia(table))


def _is_aemo(table: InputTable) -> bool:
    """Whether a table is from AEMO's reports, monthly files or dashboard."""
    of_report = table.header[: len(_AEMO_COLUMNS)] == _AEMO_COLUMNS
    header = " ".join(table.header)
    return of_report or bool(
        re.search(r"SETTLEMENTDATE.*\b(?:RRP|REGIONID)\b|Settlement Date.*Semi.Scheduled", header)
    )


def _is_eia(table: InputTable) -> bool:
    return {"period", "value-units"} <= set(table.header)


def utc_offset_s(page: TablePage) -> int | None:
    """The offset of times that state none: UTC for PVGIS and the EIA, standard time for AEMO and IESO."""
    titles = [row for _, row in page.marks[:_TITLES_OF_WEATHER]]
    # NSRDB and Open-Meteo write a row of names above a row of facts.
    facts = [f"{name}: {fact}" for rows in pairwise(titles) for name, fact in zip(*rows, strict=False)]
    stated = {
        round(float(match[1] or 0) * seconds)
        for remark in (*page.remarks, *facts)
        for pattern, seconds in _STATED_OFFSETS.items()
        if (match := pattern.fullmatch(remark))
    }
    if len(stated) == 1:
        return stated.pop()
    if _is_aemo(page.table):
        return 10 * HOUR_S
    ieso_titles = any(remark.startswith("\\\\") for remark in page.remarks)
    if ieso_titles and _IESO.search(" ".join(page.table.header)):
        return -5 * HOUR_S
    return 0 if _is_eia(page.table) or any(map(_PVGIS.search, page.remarks)) else None


def names_typical_year(remarks: Iterable[str]) -> bool:
    return any(map(_TYPICAL_YEAR.search, remarks))


def own_pages(grid: CellGrid) -> list[TablePage]:
    """The tables of the formats that do not put one header above their rows. Empty for any other."""
    if grid.rows and grid.rows[0][:2] in (["100", "NEM12"], ["100", "NEM13"]):
        problem = f"this is a {grid.rows[0][1]} meter file, which is not read"
        raise refuse(grid.file, "", problem, "convert one channel to CSV, with a row for each interval")
    return _epw(grid) or _aemo(grid)


def _epw(grid: CellGrid) -> list[TablePage]:
    """EnergyPlus weather has titles, and no header."""
    titles = [row[0].upper() for row in grid.rows[:_EPW_TITLES]]
    if titles[:1] != ["LOCATION"] or "DATA PERIODS" not in titles[: len(grid.rows) - 1]:
        return []
    first = titles.index("DATA PERIODS") + 1
    width = len(grid.rows[first])
    header = [*_EPW_COLUMNS, *[""] * width][:width]
    table = cut_table(grid, header, range(first, len(grid.rows)))
    rows = [
        ["" if _EPW_MISSING.get(at) == cell else cell for at, cell in enumerate(row)] for row in table.rows
    ]
    return [TablePage(replace(table, rows=rows), tuple(" ".join(row) for row in grid.rows[:first]))]


def _aemo(grid: CellGrid) -> list[TablePage]:
    """Each table of a report has a header that begins with I and its name, and rows that begin with D."""
    if not all(row[0] == "C" or (row[0] in ("I", "D") and len(row) > 4) for row in grid.rows):
        return []
    tables: list[tuple[list[str], list[int]]] = []
    for index, row in enumerate(grid.rows):
        if row[0] == "I":
            tables.append((row, []))
        elif row[0] == "D" and tables:
            tables[-1][1].append(index)
    pages = []
    for header, body in tables:
        name = "/".join(filter(None, (grid.member, "_".join(filter(None, header[1:3])))))
        table = cut_table(replace(grid, member=name), [*_AEMO_COLUMNS, *header[4:]], body)
        if body:
            pages.append(TablePage(table, ()))
    return pages
