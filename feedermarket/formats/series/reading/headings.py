"""What the headings above a table's sections, and the names of its packed files, say of the rows below."""

import re
from bisect import bisect_left
from collections import defaultdict
from dataclasses import replace
from pathlib import PurePosixPath

import numpy as np

from feedermarket.errors import refuse
from feedermarket.formats.files.table import Table
from feedermarket.formats.series.options import SeriesOptions
from feedermarket.formats.series.reading import names
from feedermarket.formats.series.reading.columns import label, listing
from feedermarket.formats.series.reading.table_shape import Page, date_in
from feedermarket.formats.series.reading.time_columns import TimeColumns

HEADING = "heading"
_DATE = "date of heading"
_DATE_IN_NAME = re.compile(r"(?<!\d)((?:19|20)\d\d)[-_.]?(0[1-9]|1[0-2])[-_.]?([0-3]\d)(?!\d)")
_ROWS_OF_CLOCK_CHANGE = (23, 25, 46, 50, 92, 100)
"""A day of so many hours, half hours or quarters cannot be read without its date."""


def with_headings(page: Page, options: SeriesOptions, notes: list[str]) -> Page:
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


def _with_column(table: Table, name: str, by_first_row: dict[int, str]) -> Table:
    counts = np.diff([*by_first_row, len(table)])
    cells = (cell for cell, count in zip(by_first_row.values(), counts, strict=True) for _ in range(count))
    # A column without a name is a row number only beside columns that the file itself names.
    header = table.header if any(table.header) else [label(table, at) for at in range(len(table.header))]
    rows = [[*row, cell] for row, cell in zip(table.rows, cells, strict=True)]
    return replace(table, header=[*header, name], rows=rows)
