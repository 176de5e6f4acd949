"""The cells of a CSV file or of an Excel sheet, as text and before any has a meaning."""

import csv
import datetime as dt
import io
import math
import re
import warnings
import zipfile
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

from feedermarket.errors import InputError, refuse
from feedermarket.formats.files.numbers import StoredNumber, is_number

MAX_ROWS = 3_000_000
"""Five years of one-minute readings."""
MAX_COLUMNS = 50_000
"""A year of quarter hours in one row."""
MAX_CELLS = 20_000_000
"""About 1 GB in memory."""
TOO_LARGE = f"the table passes the limit of {MAX_ROWS:,} rows, {MAX_COLUMNS:,} columns or {MAX_CELLS:,} cells"
MAKE_SMALLER = "keep only the rows and columns that are needed"

_GUARD = "'"
_NEEDS_GUARD = ("=", "+", "-", "@", "\t", "\r", "\n")

SEPARATORS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "none": "", "space": " "}
"""The separators by name, in the order that settles a tie."""

_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 2**19
"""Bounds the work on a file that is one enormous line."""
_WRAPPED = re.compile(r'^"((?:[^"\n]|"")*+)"$', re.MULTILINE)
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[;,\t]*\n', re.IGNORECASE)
_ANY_SEPARATOR = re.compile(r"[\t;|,]")
_STARTS_AS_DATA = re.compile(r"[-+−($€£]*[.,]?\d")
_INTEGER_PAIR = re.compile(r"[-+−]?[\d.]+,\d+")
_NUMBERED_VALUE = re.compile(r"\d{1,3},\d{3}(?:\.\d*)?")
_UNIX_DIGITS = 10
_EXCEL_TEXT = re.compile(r'="(.*)"')
_PADDING = " \t\n\u00a0\u202f\u200b\u3000\ufeff"

MAX_UNPACKED_BYTES = 256 * 2**20
"""Some five million cells of a workbook's XML."""

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_Sheets = Iterator[tuple[str, Iterable[Iterable[object]]]]


@dataclass(frozen=True)
class CellGrid:
    file: str
    rows: list[list[str]]
    """Cells are trimmed, and blank rows are left out."""
    lines: list[int]
    """Where each row starts in the file, from 1."""
    separator: str = ""
    """Empty for a sheet or a single column."""
    encoding: str = ""
    sheet: str = ""
    member: str = ""
    """The file's name in an archive, and the keys that lead to it in JSON."""
    is_json: bool = False
    parts: tuple[tuple[int, "CellGrid"], ...] = ()
    """The grids that were joined into this one, each with the number that was added to its lines."""

    def source(self, line: int) -> "CellGrid":
        return self._part(line)[1]

    def place(self, line: int) -> str:
        before, grid = self._part(line)
        counted = "entry" if grid.is_json else f"sheet {grid.sheet!r}, row" if grid.sheet else "line"
        return f"{grid.member!r}, " * bool(grid.member) + f"{counted} {line - before}"

    def span(self, first: int, last: int) -> str:
        """The place of several rows."""
        start, end = self.place(first), self.place(last)
        if first == last:
            return start
        return f"{start} to {end.rpartition(' ')[2] if self._part(first) == self._part(last) else end}"

    def _part(self, line: int) -> tuple[int, "CellGrid"]:
        if not self.parts:
            return 0, self
        return self.parts[bisect_right(self.parts, line, key=lambda part: part[0]) - 1]


def protect(text: str) -> str:
    """`text` behind an apostrophe if it could start a formula. For text columns, not for numbers."""
    return _GUARD + text if _looks_like_formula(text) else text


def restore(cell: str) -> str:
    """The text that `protect` was given."""
    return cell[1:] if cell.startswith(_GUARD) and _looks_like_formula(cell) else cell


def _looks_like_formula(text: str) -> bool:
    # Looking past apostrophes guards "'=a" once more, which keeps `restore` exact.
    return text.lstrip(_GUARD + " ").startswith(_NEEDS_GUARD)


def split_text(text: str, file: str, encoding: str, separator: str | None = None) -> CellGrid:
    """`separator` is a character or a name in SEPARATORS, and is detected if None."""
    if hint := _EXCEL_HINT.match(text):
        text = text[hint.end() - 1 :]
        separator = separator or hint[1]
    if text.count("\n") > MAX_ROWS:
        raise refuse(file, "", TOO_LARGE, MAKE_SMALLER)
    if separator is None:
        text = _unwrapped(text)
    separator = _detect_separator(text) if separator is None else SEPARATORS.get(separator, separator)
    if len(separator) > 1 or separator in ('"', "\n", "\r"):
        fix = f"set `separator` to one character or to one of {', '.join(SEPARATORS)}"
        raise refuse(file, "", f"{separator!r} cannot separate cells", fix)
    if separator and _too_many_cells(text, separator):
        raise refuse(file, "", TOO_LARGE, MAKE_SMALLER)
    grid = CellGrid(file, [], [], separator, encoding)
    line = 1
    try:
        for row, next_line in _rows(text, separator):
            if any(row):
                grid.rows.append(row)
                grid.lines.append(line)
            line = next_line
    except csv.Error:
        problem = "a quotation mark opens a cell and is never closed, or the cell is far too long"
        raise refuse(file, f"line {line}", problem, "close or remove the quotation mark") from None
    return grid


def _too_many_cells(text: str, separator: str) -> bool:
    too_wide = (line.count(separator) >= MAX_COLUMNS for line in io.StringIO(text))
    return text.count(separator) > MAX_CELLS or any(too_wide)


def _unwrapped(text: str) -> str:
    """Undoes the quotation marks that a spreadsheet adds when it takes each line for one cell."""
    head = [line for line in text[:_SAMPLE_CHARACTERS].split("\n")[:_SAMPLE_LINES] if line]
    wrapped = [match for line in head if (match := _WRAPPED.fullmatch(line))]
    if sum(
        bool(_ANY_SEPARATOR.search(match[1])) and not is_number(match[1]) for match in wrapped
    ) < 0.8 * len(head):
        return text
    if not any('""' in match[1] for match in wrapped) and not all(
        _ANY_SEPARATOR.search(line) for line in head
    ):
        return text  # One column of quoted values under its name.
    return _WRAPPED.sub(lambda match: match[1].replace('""', '"'), text)


def _rows(text: str, separator: str) -> Iterator[tuple[list[str], int]]:
    """Each row with the number of the line after it."""
    # The sentinel line is swallowed only by a quotation that is still open.
    reader = csv.reader(io.StringIO(text + "\n\x1f"), delimiter=separator or "\x1e", skipinitialspace=True)
    for row in reader:
        if row and row[-1].endswith("\x1f"):
            if row != ["\x1f"]:
                raise csv.Error
            return
        cells = [cell.strip(_PADDING) for cell in row]
        if '="' in "".join(cells):
            cells = [match[1] if (match := _EXCEL_TEXT.fullmatch(cell)) else cell for cell in cells]
        yield ([cell for cell in cells if cell] if separator == " " else cells), reader.line_num + 1


def _detect_separator(text: str) -> str:
    lines = [line for line in text[:_SAMPLE_CHARACTERS].split("\n") if line.strip()][:_SAMPLE_LINES]
    best = max(SEPARATORS.values(), key=lambda separator: _fit(lines, separator))
    if best in (",", ""):
        data = [index for index, line in enumerate(lines) if _STARTS_AS_DATA.match(line)]
        if any("," in lines[index] for index in data) and all(is_number(lines[i].strip()) for i in data):
            above = lines[data[0] - 1] if data[0] else ""
            return "," if _are_two_columns([lines[index].strip() for index in data], above) else ""
    return best


def _fit(lines: list[str], separator: str) -> float:
    """How many lines of data the separator splits cleanly into the same number of cells."""
    fit_by_width: dict[int, float] = defaultdict(float)
    for line in lines:
        if separator not in line:
            continue
        try:
            row = next(_rows(line, separator))[0]
        except csv.Error:
            continue
        if separator and len(row) < 2:
            continue
        clean = all(not _ANY_SEPARATOR.search(cell) or is_number(cell) for cell in row)
        if separator == " ":  # Spaces also stand inside cells, so they must earn their place.
            fit = float(clean and is_number(row[-1]) and not is_number(line.strip()))
        elif not separator:
            spaced_columns = " " in row[0] and is_number(row[0].split()[-1]) and not is_number(row[0])
            fit = float(clean and not spaced_columns)
        else:
            fit = 1.0 if clean else 0.5
        is_data = any(_STARTS_AS_DATA.match(cell) for cell in row)
        fit_by_width[len(row)] += fit if is_data else fit / 100 * bool(separator)
    return max(fit_by_width.values(), default=0.0)


def _are_two_columns(data: list[str], line_above: str) -> bool:
    """Whether lines such as 1,55 are an hour and a value, rather than a number with a decimal comma."""
    # 1,105.25 and 2,110.75 count hours.
    if "." in "".join(data) and all(map(_NUMBERED_VALUE.fullmatch, data)):
        counts = [int(line.split(",")[0]) for line in data]
        return len(data) > 2 and sum(b == a + 1 for a, b in pairwise(counts)) >= 0.9 * (len(data) - 1)
    if not all(_INTEGER_PAIR.fullmatch(line) for line in data):
        return False
    first, second = zip(*(line.split(",") for line in data), strict=True)
    if any(len(digits) > 1 and digits[0] == "0" for digits in second):
        return False
    if all(len(digits) >= _UNIX_DIGITS for digits in first) and not any("." in digits for digits in first):
        return True
    if line_above:
        return "," in re.sub(r'"[^"]*"', "", line_above)
    return all(a.isdigit() and b.isdigit() and int(b) == int(a) + 1 for a, b in pairwise(first))


def read_sheets(content: bytes, file: str, sheet: str | None = None) -> list[CellGrid] | None:
    """The named sheet, or else every visible sheet that holds anything. None for a text file.

    Formulas give their saved values.
    """
    if not content.startswith((_ZIP, _OLD_EXCEL)):
        if sheet is not None:
            raise refuse(file, "", "this is a text file, which has no sheets", "remove `sheet`")
        return None
    grids, names, cells = [], [], 0
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl warns of styles and extensions, which hold no data.
            for name, rows in (_xlsx if content.startswith(_ZIP) else _xls)(content, file, sheet is not None):
                names.append(name)
                if sheet is not None and name.strip().casefold() != sheet.strip().casefold():
                    continue
                grid = CellGrid(file, [], [], sheet=name)
                for line, values in enumerate(rows, 1):
                    row = [_as_text(value) for value in values]
                    cells += len(row)
                    if cells > MAX_CELLS or line > MAX_ROWS:
                        raise refuse(file, f"sheet {name!r}", TOO_LARGE, MAKE_SMALLER)
                    if any(row):
                        grid.rows.append(row)
                        grid.lines.append(line)
                grids.append(grid)
    except InputError:
        raise
    except Exception as error:  # A damaged workbook fails in its libraries in many ways.
        problem = f"the workbook is damaged or has a password ({type(error).__name__})"
        raise refuse(file, "", problem, "open it and save it again as .xlsx or CSV") from None
    if sheet is not None and not grids:
        raise refuse(file, "", f"there is no sheet {sheet!r}", f"set `sheet` to one of {names}")
    return [grid for grid in grids if grid.rows]


def _xlsx(content: bytes, file: str, hidden_too: bool) -> _Sheets:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
    # zipfile never yields more than a member declares, so the declared sizes bound the memory.
    if sum(member.file_size for member in members) > MAX_UNPACKED_BYTES:
        problem = f"the workbook unpacks to more than the limit of {MAX_UNPACKED_BYTES // 2**20} MB"
        raise refuse(file, "", problem, MAKE_SMALLER)
    if not any(member.filename.startswith("xl/") and member.filename.endswith(".xml") for member in members):
        fix = "unpack it if it is an archive, or save it as .xlsx or CSV"
        raise refuse(file, "", "this is a zip file but not an Excel workbook", fix)
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
    for sheet in book.worksheets:
        if hidden_too or sheet.sheet_state == "visible":
            sheet.reset_dimensions()  # Some exporters state a range that cuts the data short.
            yield sheet.title, sheet.iter_rows(values_only=True)


def _xls(content: bytes, file: str, hidden_too: bool) -> _Sheets:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True, on_demand=True)

    def value(cell: xlrd.sheet.Cell) -> object:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype != xlrd.XL_CELL_DATE:
            return cell.value
        if cell.value <= 1:
            return dt.timedelta(days=cell.value)
        return xlrd.xldate_as_datetime(cell.value, book.datemode)

    for sheet in book:
        if hidden_too or not sheet.visibility:
            yield sheet.name, (map(value, row) for row in sheet.get_rows())


def _as_text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float) and math.isfinite(value):
        return StoredNumber(repr(value).removesuffix(".0"))
    if isinstance(value, dt.time):
        value = dt.datetime.combine(dt.date.min, value) - dt.datetime.min
    if isinstance(value, dt.datetime) and value.year <= 1900:  # How Excel keeps 24:00 in a time cell.
        value = value - dt.datetime(1899, 12, 31)
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, dt.datetime):  # Filling a column down leaves stamps such as 00:59:59.997.
        return (value + dt.timedelta(milliseconds=500)).isoformat(" ", "seconds")
    return str(value).strip()
