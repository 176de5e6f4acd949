"""A series' table out of all that a file holds: its sheets, packed files, lists or stacked tables."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PurePosixPath

from feedermarket.errors import InputError, refuse
from feedermarket.formats.files.archive import fits, unpack
from feedermarket.formats.files.delimited import split_text
from feedermarket.formats.files.grid import MAKE_SMALLER, MAX_CELLS, MAX_ROWS, TOO_LARGE, Grid
from feedermarket.formats.files.table import column_key
from feedermarket.formats.files.text import decode, read_bytes
from feedermarket.formats.files.workbook import read_sheets
from feedermarket.formats.series.options import SeriesOptions
from feedermarket.formats.series.reading.columns import keep_rows, listing, value_columns
from feedermarket.formats.series.reading.headings import with_headings
from feedermarket.formats.series.reading.json_tables import json_pages
from feedermarket.formats.series.reading.publishers import own_pages
from feedermarket.formats.series.reading.table_shape import FEWEST_HOURS, Page, find_pages
from feedermarket.formats.series.reading.time_columns import TimeColumns
from feedermarket.formats.series.reading.wide import VALUES, dates_into_rows, hour_columns, hours_into_rows

_MARKUP = re.compile(r"\s*<(?:\?xml|!doctype|html|table)", re.IGNORECASE)
_MONTH = re.compile(
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?"
    r"|oct(?:ober)?|(?:nov|dec)(?:ember)?)(?:[-_ ]?\d{1,4})?",
    re.IGNORECASE,
)


def read_page(path: Path, options: SeriesOptions, notes: list[str]) -> Page:
    """Tables with the same columns are joined. The keys must leave one kind of them."""
    pages, unread = _all_pages(path, options)
    layouts: dict[tuple[str, ...], list[Page]] = defaultdict(list)
    for page in _members(pages, path, options.member):
        layouts[_sheet_apart(page), *map(column_key, page.table.header)].append(page)
    chosen = _choose(list(layouts.values()), path, options)
    used = {page.table.grid.member for page in chosen}
    for name, error in unread.items():
        if _suffix(name) in map(_suffix, used):  # One of the series' own files is damaged.
            raise error
    if (unused := _unused(pages, chosen, unread)) and not options.member:
        notes.append(f"Not used: {listing(unused, 3)}.")
    page = with_headings(_joined(chosen), options, notes)
    return replace(page, table=replace(page.table, decimal=options.decimal))


def _sheet_apart(page: Page) -> str:
    """Sheets are different series, unless they are named for months and their rows have dates."""
    sheet = page.table.grid.sheet
    of_month = _MONTH.fullmatch(sheet)
    dated = of_month and {"date", "moment"} & set(TimeColumns(page.table, None).kinds.values())
    return "" if dated else sheet


def _unused(pages: list[Page], chosen: list[Page], unread: Iterable[str]) -> list[str]:
    """Without the lists that only hold the chosen ones, or a workbook's other sheets."""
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


def _all_pages(path: Path, options: SeriesOptions) -> tuple[list[Page], dict[str, InputError]]:
    """Also the packed files that could not be read, as an archive may hold a licence or a picture."""
    pages: list[Page] = []
    unread: dict[str, InputError] = {}
    rows = cells = 0
    for name, content in unpack(read_bytes(path), str(path), options.member):
        try:
            found = list(_pages_of(content, Grid(str(path), [], [], member=name), options))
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


def _pages_of(content: bytes, source: Grid, options: SeriesOptions) -> Iterator[Page]:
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


def _in_long_form(page: Page, options: SeriesOptions) -> Page:
    """With a row for each interval, and without the grid's cells, which are no longer needed."""
    table = replace(page.table, grid=replace(page.table.grid, rows=[], lines=[]))
    if options.column in (None, VALUES) and (long := dates_into_rows(table)):
        return Page(long, page.remarks)
    if not (hours := hour_columns(table)):
        return replace(page, table=table)
    with suppress(InputError):  # Only to save the memory of the other rows. A fault is reported later.
        table = keep_rows(table, options.where)
    return replace(page, table=hours_into_rows(table, hours))


def _members(pages: list[Page], path: Path, member: str | None) -> list[Page]:
    if member is None:
        return pages
    held = dict.fromkeys(page.table.grid.member for page in pages)
    names = {member} if member in held else {name for name in held if name and fits(name, member)}
    if not names:
        fix = f"set `member` to one of {listing(held)}" if any(held) else "remove `member`"
        raise refuse(path, "", f"no packed file or list with values fits {member!r}", fix)
    return [page for page in pages if page.table.grid.member in names]


def _choose(layouts: list[list[Page]], path: Path, options: SeriesOptions) -> list[Page]:
    def names(pages: list[Page]) -> list[str]:
        return [column_key(name) for name in pages[0].table.header]

    def holds_values(pages: list[Page]) -> bool:
        return bool(value_columns(pages[0].table, TimeColumns(pages[0].table, None).kinds))

    def rows(pages: list[Page]) -> int:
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


def _joined(pages: list[Page]) -> Page:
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
    return Page(replace(table, grid=replace(table.grid, parts=tuple(parts))), remarks, tuple(marks))


def _suffix(name: str) -> str:
    return PurePosixPath(re.sub(r"(?<=\.json)/.*|(?<=\.csv)/.*", "", name.lower())).suffix
