"""A series' table out of all that a file holds: its sheets, packed files, lists or stacked tables."""

import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PurePosixPath

import numpy as np

from feedermarket.errors import InputError, refuse
from feedermarket.formats.files.grid import (
    MAKE_SMALLER,
    MAX_CELLS,
    MAX_ROWS,
    TOO_LARGE,
    CellGrid,
    read_sheets,
    split_text,
)
from feedermarket.formats.files.numbers import is_missing
from feedermarket.formats.files.table import InputTable, column_key
from feedermarket.formats.files.text import decode, fits, read_bytes, unpack
from feedermarket.formats.series import names
from feedermarket.formats.series.columns import keep_rows, label, listing, value_columns
from feedermarket.formats.series.json_tables import json_pages
from feedermarket.formats.series.options import SeriesOptions
from feedermarket.formats.series.table_shape import FEWEST_HOURS, TablePage, date_in, find_pages, own_pages
from feedermarket.formats.series.time_columns import TimeColumns
from feedermarket.formats.series.timestamps import parse_stamp

VALUES = "values"
_HOUR = re.compile(
    r"(?:he|hb|hr|h|hour|hour ending|sp|hh|period)?[ _]?(?P<number>\d{1,3})(?:[abx*]|q(?P<quarter>[1-4]))?",
    re.IGNORECASE,
)
"""The repeated hour may be 3A and 3B, and a quarter H3Q1."""
_SAMPLE_ROWS = 200

HEADING = "heading"
_DATE = "date of heading"
_DATE_IN_NAME = re.compile(r"(?<!\d)((?:19|20)\d\d)[-_.]?(0[1-9]|1[0-2])[-_.]?([0-3]\d)(?!\d)")
_ROWS_OF_CLOCK_CHANGE = (23, 25, 46, 50, 92, 100)
"""A day of so many hours, half hours or quarters cannot be read without its date."""

_MARKUP = re.compile(r"\s*<(?:\?xml|!doctype|html|table)", re.IGNORECASE)
_MONTH = re.compile(
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?"
    r"|oct(?:ober)?|(?:nov|dec)(?:ember)?)(?:[-_ ]?\d{1,4})?",
    re.IGNORECASE,
)


def read_page(path: Path, options: SeriesOptions, notes: list[str]) -> TablePage:
    """Tables with the same columns are joined. The keys must leave one kind of them."""
    pages, unread = _all_pages(path, options)
    layouts: dict[tuple[str, ...], list[TablePage]] = defaultdict(list)
    for page in _members(pages, path, options.member):
        layouts[_sheet_apart(page), *map(column_key, page.table.header)].append(page)
    chosen = _choose(list(layouts.values()), path, options)
    used = {page.table.grid.member for page in chosen}
    for name, error in unread.items():
        if _suffix(name) in map(_suffix, used):  # One of the series' own files is damaged.
            raise error
    if (unused := _unused(pages, chosen, unread)) and not options.member:
        notes.append(f"Not used: {listing(unused, 3)}.")
    page = _with_headings(_joined(chosen), options, notes)
    return replace(page, table=replace(page.table, decimal=options.decimal))


def _sheet_apart(page: TablePage) -> str:
    """Sheets are different series, unless they are named for months and their rows have dates."""
    sheet = page.table.grid.sheet
    of_month = _MONTH.fullmatch(sheet)
    dated = of_month and {"date", "moment"} & set(TimeColumns(page.table, None).kinds.values())
    return "" if dated else sheet


def _unused(pages: list[TablePage], chosen: list[TablePage], unread: Iterable[str]) -> list[str]:
    """The tables left out, but for a workbook's sheets and the lists that only hold the chosen ones."""
    used, taken = {page.table.grid.member for page in chosen}, set(map(id, chosen))
    tables = [page.table for page in pages if id(page) not in taken and not page.table.grid.sheet]
    named = [
        f"the table from {table.grid.place(table.lines[0])}"
        if table.grid.member in used
        else table.grid.member
        for table in tables
    ]
    outer = {name[:point] for name in used for point, char in enumerate(name) if char == "."}
    return [name for name in dict.fromkeys([*named, *unread]) if name and name not in outer]


def _all_pages(path: Path, options: SeriesOptions) -> tuple[list[TablePage], dict[str, InputError]]:
    """A file's tables, and the packed files that could not be read, such as a licence or a picture."""
    pages: list[TablePage] = []
    unread: dict[str, InputError] = {}
    rows = cells = 0
    for name, content in unpack(read_bytes(path), str(path), options.member):
        try:
            found = list(_pages_of(content, CellGrid(str(path), [], [], member=name), options))
        except InputError as error:
            unread[name] = InputError(
                fault
                if not name or name in fault.place
                else replace(fault, place=", ".join(filter(None, (repr(name), fault.place))))
                for fault in error.faults
            )
            continue
        for page in found:
            pages.append(_in_long_form(page, options))
            rows += len(pages[-1].table)
            cells += len(pages[-1].table) * len(pages[-1].table.header)
            if rows > MAX_ROWS or cells > MAX_CELLS:
                raise refuse(path, "", TOO_LARGE, f"choose with `member` or `where`, or {MAKE_SMALLER}")
    if not pages and unread:
        raise next(iter(unread.values()))
    if not pages:
        fix = "export the series as CSV, Excel or JSON, with a row for each interval; or set `separator`"
        raise refuse(path, "", "no rows of times or numbers were found", fix)
    return pages, unread


def _pages_of(content: bytes, source: CellGrid, options: SeriesOptions) -> Iterator[TablePage]:
    file = source.file
    grids = read_sheets(content, file, options.sheet)
    if grids is None:
        text, encoding = decode(content, file, options.encoding)
        if _MARKUP.match(text):
            raise refuse(file, "", "this is XML or a web page", "export the series as CSV, Excel or JSON")
        if pages := json_pages(text, replace(source, encoding=encoding)):
            yield from pages
            return
        grids = [split_text(text, file, encoding, options.separator)]
    if not source.member and not any(grid.rows for grid in grids):
        raise refuse(file, "", "the file is empty", "export it again")
    for grid in (replace(grid, member=source.member) for grid in grids):
        yield from own_pages(grid) or find_pages(grid, options.lenient)


def _in_long_form(page: TablePage, options: SeriesOptions) -> TablePage:
    """The page with a row for each interval, and without the grid's cells, which are no longer needed."""
    table = replace(page.table, grid=replace(page.table.grid, rows=[], lines=[]))
    if options.column in (None, VALUES) and (long := _dates_into_rows(table)):
        return TablePage(long, page.remarks)
    if not (hours := _hour_columns(table)):
        return replace(page, table=table)
    with suppress(InputError):  # Only to save the memory of the other rows. A fault is reported later.
        table = keep_rows(table, options.where)
    return replace(page, table=_hours_into_rows(table, hours))


def _members(pages: list[TablePage], path: Path, member: str | None) -> list[TablePage]:
    if member is None:
        return pages
    held = dict.fromkeys(page.table.grid.member for page in pages)
    names = {member} if member in held else {name for name in held if name and fits(name, member)}
    if not names:
        fix = f"set `member` to one of {listing(held)}" if any(held) else "remove `member`"
        raise refuse(path, "", f"no packed file or list with values fits {member!r}", fix)
    return [page for page in pages if page.table.grid.member in names]


def _choose(layouts: list[list[TablePage]], path: Path, options: SeriesOptions) -> list[TablePage]:
    def names(pages: list[TablePage]) -> list[str]:
        return [column_key(name) for name in pages[0].table.header]

    def holds_values(pages: list[TablePage]) -> bool:
        return bool(value_columns(pages[0].table, TimeColumns(pages[0].table, None).kinds))

    def rows(pages: list[TablePage]) -> int:
        return sum(len(page.table) for page in pages)

    if options.column and len(layouts) > 1:
        wanted = column_key(options.column)
        layouts = (
            [pages for pages in layouts if wanted in names(pages)]
            or [pages for pages in layouts if wanted in " ".join(names(pages))]
            or layouts
        )
    if len(layouts) > 1 and not layouts[0][0].table.grid.sheet:
        layouts = list(filter(holds_values, layouts)) or layouts
    # A cover sheet or a summary may hold a date or a number, but few rows of them.
    enough = min(max(map(rows, layouts)), FEWEST_HOURS)
    layouts = [pages for pages in layouts if rows(pages) >= enough]
    if len(layouts) == 1:
        return layouts[0]
    tables = [pages[0].table for pages in layouts]
    if len(sheets := list(dict.fromkeys(table.grid.sheet for table in tables))) > 1 and all(sheets):
        raise refuse(path, "", "several sheets hold a series", f"set `sheet` to one of {sheets}")
    if len(members := dict.fromkeys(table.grid.member for table in tables)) > 1:
        fix = f"set `member` to a name, or to the part that the wanted names share: {listing(members)}"
        raise refuse(path, "", "it holds several tables with different columns", fix)
    problem = f"another table begins here, with the columns {listing(tables[1].header)}"
    fix = "set `column` to a name that only one table has, or give both the same header"
    raise refuse(path, tables[1].grid.place(tables[1].lines[0]), problem, fix)


def _joined(pages: list[TablePage]) -> TablePage:
    if len(pages) == 1:
        return pages[0]
    table = replace(pages[0].table, rows=[], lines=[])
    parts, marks, before = [], [], 0
    for page in pages:
        parts.append((before, page.table.grid))
        table.rows.extend(page.table.rows)
        table.lines.extend(before + line for line in page.table.lines)
        marks += [(before + line, row) for line, row in page.marks]
        before = table.lines[-1] + 1
    remarks = tuple(dict.fromkeys(remark for page in pages for remark in page.remarks))
    return TablePage(replace(table, grid=replace(table.grid, parts=tuple(parts))), remarks, tuple(marks))


def _suffix(name: str) -> str:
    return PurePosixPath(re.sub(r"(?<=\.json)/.*|(?<=\.csv)/.*", "", name.lower())).suffix


def _hour_columns(table: InputTable) -> dict[int, str]:
    """The number or time of each column, in a table with a column for each hour. Empty for any other."""
    hours = {}
    for index, name in enumerate(table.header):
        if (match := _HOUR.fullmatch(name)) and match["quarter"]:
            hours[index] = str(4 * (int(match["number"]) - 1) + int(match["quarter"]))
        elif match:
            hours[index] = match["number"]
        elif (stamp := parse_stamp(name)) and not stamp.date:
            hours[index] = name
    if len(hours) < FEWEST_HOURS:
        return {}
    others = (cell for row in table.rows[:_SAMPLE_ROWS] for at, cell in enumerate(row) if at not in hours)
    return {} if any(stamp and stamp.second for stamp in map(parse_stamp, others)) else hours


def _hours_into_rows(table: InputTable, hours: dict[int, str]) -> InputTable:
    if len(table) * len(hours) > MAX_ROWS:
        raise refuse(table.grid.file, "", TOO_LARGE, f"choose rows with `where`, or {MAKE_SMALLER}")
    others = [index for index in range(len(table.header)) if index not in hours]
    rows, lines = [], []
    for row, line in zip(table.rows, table.lines, strict=True):
        held = list(hours)
        # Room for the longest day stays empty on the others, whose length tells that the clocks change.
        while len(held) > FEWEST_HOURS and hours[held[-1]].isdecimal() and is_missing(row[held[-1]]):
            held.pop()
        labels = [row[index] for index in others]
        rows += [[*labels, hours[index], row[index]] for index in held]
        lines += [line] * len(held)
    header = [*(table.header[index] for index in others), "period", VALUES]
    return replace(table, header=header, rows=rows, lines=lines)


def _dates_into_rows(table: InputTable) -> InputTable | None:
    """A table with a column for each date, turned into a row for each interval. None for any other."""
    dated = [index for index, name in enumerate(table.header) if (stamp := parse_stamp(name)) and stamp.date]
    if len(dated) < 2:
        return None
    others = [index for index in range(len(table.header)) if index not in dated]
    rows = [[*(row[at] for at in others), table.header[day], row[day]] for day in dated for row in table.rows]
    header = [*(table.header[index] for index in others), "date", VALUES]
    return replace(table, header=header, rows=rows, lines=table.lines * len(dated))


def _with_headings(page: TablePage, options: SeriesOptions, notes: list[str]) -> TablePage:
    """Adds a column of the sections' dates if the rows have none, and one of the headings if they differ."""
    table = page.table
    sections: dict[int, list[tuple[str, ...]]] = defaultdict(list)  # By their first rows.
    for line in (0, *(before for before, _ in table.grid.parts)):
        sections[bisect_left(table.lines, line)] = []
    members = {first: table.grid.source(table.lines[first]).member for first in sections}
    for line, row in page.marks:
        if (first := bisect_left(table.lines, line)) < len(table):
            sections[first].append(row)
    if len(sections) == 1 and (len(table) not in _ROWS_OF_CLOCK_CHANGE or options.first_time):
        return page
    everywhere = set.intersection(*map(set, sections.values())) if len(sections) > 1 else set()
    own = {first: [row for row in sections[first] if row not in everywhere] for first in sorted(sections)}
    kinds = set(TimeColumns(table, None).kinds.values())
    undated = options.lenient and not options.run_date
    if not kinds & {"moment", "date", "day"} and not undated:
        dates = _dates(own, members)
        one_title = len(set(dates.values())) == 1 < len(sections) and not table.grid.parts
        if all(dates.values()) and kinds - {"row number"} and not one_title:
            table = _with_column(table, _DATE, dates)
            notes.append("The rows have no dates, and take those of their headings or their files' names.")
        elif len(set(members.values())) > 1:
            problem = "it holds several tables without dates and times, which may be days or different series"
            raise refuse(table.grid.file, "", problem, f"set `member` to one of {listing(members.values())}")
    texts = {
        first: " ".join(cell for row in rows for cell in row if cell and not date_in(cell))
        for first, rows in own.items()
    }
    if len(set(texts.values())) > 1 and not table.grid.parts:
        table = _with_column(table, HEADING, texts)
    return replace(page, table=table)


def _dates(sections: dict[int, list[tuple[str, ...]]], members: dict[int, str]) -> dict[int, str]:
    """A section without a date goes on with the one before it in its file. Several dates are none."""
    dates, date = {}, ""
    for first, rows in sections.items():
        if first in members:
            named = set(_DATE_IN_NAME.findall(PurePosixPath(members[first]).name))
            date = "-".join(named.pop()) if len(named) == 1 else ""
        applying = [row for row in rows if not names.CLERICAL.search(" ".join(row).lower())]
        if found := {day for row in applying for cell in row if (day := date_in(cell))}:
            date = found.pop() if len(found) == 1 else ""
        dates[first] = date
    return dates


def _with_column(table: InputTable, name: str, by_first_row: dict[int, str]) -> InputTable:
    counts = np.diff([*by_first_row, len(table)])
    cells = (cell for cell, count in zip(by_first_row.values(), counts, strict=True) for _ in range(count))
    # A column without a name is a row number only beside columns that the file itself names.
    header = table.header if any(table.header) else [label(table, at) for at in range(len(table.header))]
    rows = [[*row, cell] for row, cell in zip(table.rows, cells, strict=True)]
    return replace(table, header=[*header, name], rows=rows)
