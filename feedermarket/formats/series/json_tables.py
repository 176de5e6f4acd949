"""The tables in a JSON document, whichever service wrote it.

Every list is a table, named by the keys that lead to it. Its rows are records, arrays, the entries of arrays
of one length side by side, or the entries of an object whose keys are times. A list inside a record takes
along that record's labels and times. All that stands outside the lists is kept as remarks.
"""

import json
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from feedermarket.errors import InputError, refuse
from feedermarket.formats.files.grid import (
    MAKE_SMALLER,
    MAX_CELLS,
    MAX_COLUMNS,
    MAX_ROWS,
    TOO_LARGE,
    CellGrid,
)
from feedermarket.formats.files.numbers import StoredNumber, is_number
from feedermarket.formats.files.table import MAX_TITLE_ROWS, InputTable
from feedermarket.formats.series import names
from feedermarket.formats.series.table_shape import TablePage
from feedermarket.formats.series.timestamps import parse_stamp, unix_seconds

Record = dict[str, str]

_OPENS = re.compile(r"\s*[\[{]")
_BEHIND_REMARK = re.compile(r"\s*(?://|/\*|```).*\n\s*[\[{]")
_SURELY_JSON = re.compile(r"""\s*(?:\{\s*["'/]|\[\s*[\[{])""")
_SPACE = re.compile(r"\s*")
_DOTNET_DATE = re.compile(r"/Date\((\d+)(?:[-+]\d{4})?\)/")
"""Milliseconds after 1970 in UTC, whatever offset follows them."""
_HEADERS = ("columns", "fields", "header", "headers")
"""The keys under which the names of a list of arrays stand beside it."""
_TIME_KEY = "time key"


def json_pages(text: str, grid: CellGrid) -> list[TablePage] | None:
    """None if the text is not JSON. `grid` has no rows, and says where the text is from."""
    if _BEHIND_REMARK.match(text):
        raise refuse(
            grid.file, grid.place(1), "a comment or a code fence stands before the JSON", "remove it"
        )
    if not _OPENS.match(text):
        return None
    if text.count(",") > MAX_CELLS:
        raise _too_large(grid)
    tables = _Tables(grid)
    try:
        documents = list(_documents(text, grid))
        root = documents[0] if len(documents) == 1 else documents
        tables.visit({"": root}, "", {}, {})
    except json.JSONDecodeError as error:
        if not _SURELY_JSON.match(text) and not (grid.member or grid.file).lower().endswith(".json"):
            return None  # A title in brackets.
        problem = f"this is not valid JSON ({error.msg}, at character {error.colno})"
        raise refuse(
            grid.file, grid.place(error.lineno), problem, "correct it, or download it again"
        ) from None
    except RecursionError:
        raise refuse(grid.file, grid.member, "the JSON is nested too deeply", MAKE_SMALLER) from None
    if not tables.records:
        said = "; ".join(f"{key}: {value}" for key, value in _scalars({"": root}).items())[:200]
        problem = "the JSON holds no list of values" + (f", only {said!r}" if said else "")
        raise refuse(grid.file, grid.member, problem, "check the request, and download it again")
    return [tables.page(path) for path in tables.records]


def _too_large(grid: CellGrid) -> InputError:
    return refuse(grid.file, grid.member, TOO_LARGE, MAKE_SMALLER)


def _documents(text: str, grid: CellGrid) -> Iterator[Any]:
    """Several may follow each other, as in JSON Lines."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found = dict(pairs)
        if len(found) < len(pairs) and (twice := [key for key, value in pairs if found[key] != value]):
            problem = f"the key {twice[0][:60]!r} has two values in one object"
            raise refuse(grid.file, grid.member, problem, "remove one")
        return found

    decoder = json.JSONDecoder(
        object_pairs_hook=unique, parse_float=_number, parse_int=_number, parse_constant=str, strict=False
    )
    end, text = 0, text.rstrip()
    while end < len(text):
        space = _SPACE.match(text, end)
        document, end = decoder.raw_decode(text, space.end() if space else end)
        yield document


def _number(text: str) -> str:
    return StoredNumber(text.removesuffix(".0")) if math.isfinite(float(text)) else text


class _Tables:
    def __init__(self, grid: CellGrid) -> None:
        self.grid = grid
        self.records: dict[str, list[Record]] = defaultdict(list)
        self.facts: dict[str, dict[tuple[str, str], None]] = defaultdict(dict)
        self.lists: set[str] = set()
        self.cells = 0

    def visit(self, node: dict[str, Any], path: str, labels: Record, facts: Record) -> None:
        """`labels` are from the records around this object, and `facts` from all that is around it."""
        node = _with_named_arrays({key: _as_records(key, value) for key, value in _with_header(node).items()})
        lists = {key: value for key, value in node.items() if _holds_list(value)}
        if not lists:
            return
        facts = facts | _scalars({key: value for key, value in node.items() if key not in lists})
        arrays = {key or "value": value for key, value in lists.items() if _is_array(value)}
        for name, records in self._side_by_side(arrays, path, labels):
            self._add(name, records, labels, facts)
        for key, value in lists.items():
            if isinstance(value, dict):
                self.visit(value, _joined(path, key), labels, facts)
            elif not _is_array(value):
                self._visit_list(value, _joined(path, key), labels, facts)

    def _visit_list(self, items: list[Any], path: str, labels: Record, facts: Record) -> None:
        items = [item for item in items if item not in (None, [])]
        if items and all(map(_is_array, items)):
            named = len(items) > 1 and not any(_is_value(cell) for cell in items[0])
            items = _named_rows(items[0], items[1:]) if named else _named_rows([], items)
        for item in items:
            if isinstance(item, list):
                self._visit_list(item, path, labels, facts)
        self.lists.add(path)
        objects = [item for item in items if isinstance(item, dict)]
        records = [_scalars(item) for item in objects]
        labels = self._add(path, records, labels, facts)
        for item, record in zip(objects, records, strict=True):
            if any(isinstance(value, list | dict) for value in item.values()):
                own = {key: cell for key, cell in record.items() if _is_label(key, cell)}
                if _TIME_KEY in own:  # The entries inside may have times of day as their keys.
                    own["day key"] = own.pop(_TIME_KEY)
                self.visit(item, path, labels | own, facts)

    def _side_by_side(
        self, arrays: dict[str, list[Any]], path: str, labels: Record
    ) -> Iterator[tuple[str, list[Record]]]:
        by_length: dict[int, dict[str, list[str]]] = defaultdict(dict)
        for key, array in arrays.items():
            by_length[len(array)][key] = list(map(_cell, array))
        for length, columns in by_length.items():
            first = next(iter(columns))
            timed = [key for key, cells in columns.items() if _is_time(cells[0])]
            others = [key for key in arrays if key not in columns and is_number(_cell(arrays[key][0]))]
            if len(timed) == len(columns) and others and length > 2:
                problem = f"{timed[0]!r} has {length} times and {others[0]!r} {len(arrays[others[0]])} values"
                raise refuse(self.grid.file, self.grid.member, problem, "give one value for each time")
            if not timed and any(map(_is_day, labels.values())):
                columns = {"period": [str(number + 1) for number in range(length)]} | columns
            alone = len(by_length) == 1 and path not in self.lists
            name = path if alone else _joined(path, first)
            yield name, [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def _add(self, path: str, records: list[Record], labels: Record, facts: Record) -> Record:
        """Gives the labels that the records took: their own dates replace those of what is around them."""
        if not any(records):
            return labels
        if any(_is_time(cell) and not names.CLERICAL.search(key.lower()) for key, cell in records[0].items()):
            labels = {key: cell for key, cell in labels.items() if not _is_time(cell)}
        self.cells += sum(map(len, records)) + len(records) * len(labels) + len(facts)
        if self.cells > MAX_CELLS:
            raise _too_large(self.grid)
        self.records[path] += [labels | record for record in records] if labels else records
        if len(self.facts[path]) < MAX_TITLE_ROWS:
            self.facts[path] |= dict.fromkeys(facts.items())
        return labels

    def page(self, path: str) -> TablePage:
        records = self.records[path]
        header = list(dict.fromkeys(key for record in records for key in record))
        if len(records) > MAX_ROWS or len(header) > MAX_COLUMNS or len(records) * len(header) > MAX_CELLS:
            raise _too_large(self.grid)
        rows = [[record.get(key, "") for key in header] for record in records]
        member = "/".join(filter(None, (self.grid.member, path)))
        # As between commas, a point in a quoted number is a decimal mark.
        grid = CellGrid(self.grid.file, [], [], ",", self.grid.encoding, member=member, is_json=True)
        facts = list(self.facts[path])[:MAX_TITLE_ROWS]
        remarks = (*_legend(header, facts), *(f"{key}: {cell}" for key, cell in facts))
        return TablePage(InputTable(grid, header, rows, list(range(1, len(rows) + 1))), remarks)


def _legend(header: list[str], facts: list[tuple[str, str]]) -> Iterator[str]:
    """A line for each column whose unit is stated, under the column's name or else for all columns."""
    units = [(key.split("."), cell) for key, cell in facts if names.UNIT.search(names.words(key))]
    for_all = [
        cell for keys, cell in units if names.UNIT.fullmatch(names.words(keys[-1])) and _is_general(keys)
    ]
    currency = "".join(f"{cell} " for key, cell in facts if key.lower() == "currency")
    for column in header:
        for unit in [cell for keys, cell in units if column in keys] or for_all:
            yield f"{column}: ({re.sub('[()]', ' ', f'{currency}{column} {unit}')})"


def _is_general(keys: list[str]) -> bool:
    return len(keys) == 1 or (len(keys) == 2 and keys[0].lower().startswith("meta"))


def _with_header(node: dict[str, Any]) -> dict[str, Any]:
    """Arrays whose names stand beside them, as records."""
    key = next((key for key in _HEADERS if isinstance(node.get(key), list)), None)
    if key is None:
        return node
    header = [_name_of(entry) if isinstance(entry, dict) else entry for entry in node[key]]
    for name, rows in node.items():
        if (
            isinstance(rows, list)
            and rows
            and all(_is_array(row) and len(row) == len(header) for row in rows)
        ):
            records, index = _named_rows(header, rows), node.get("index")
            if isinstance(index, list) and len(index) == len(rows):  # As pandas writes it.
                records = [{"index": label} | record for label, record in zip(index, records, strict=True)]
            return {other: node[other] for other in node if other not in (key, "index")} | {name: records}
    return node


def _named_rows(header: list[Any], rows: list[list[Any]]) -> list[dict[str, Any]]:
    width = max(map(len, rows))
    if not header and width == 2 and _is_time(_cell(rows[0][0])):
        header = ["time", "value"]
    keys = [_cell(name) for name in header]
    keys = [name if name and keys.count(name) == 1 else f"column {at + 1}" for at, name in enumerate(keys)]
    keys += [f"column {at + 1}" for at in range(len(keys), width)]
    return [dict(zip(keys, row, strict=False)) for row in rows]


def _with_named_arrays(node: dict[str, Any]) -> dict[str, Any]:
    """Records that each name one array, as long as an array of times beside them, become such arrays."""
    lengths = {len(value) for value in node.values() if _is_array(value) and _is_time(_cell(value[0]))}
    result = dict(node)
    for key, items in node.items():
        if lengths and isinstance(items, list) and items and all(isinstance(item, dict) for item in items):
            arrays = [[value for value in item.values() if _is_array(value)] for item in items]
            if all(len(own) == 1 and len(own[0]) in lengths for own in arrays):
                del result[key]
                for number, (item, own) in enumerate(zip(items, arrays, strict=True), 1):
                    name = _name_of(item) or key
                    name = f"{name} {number}" if name in result else name
                    result[name] = own[0]
                    result[f"{name} facts"] = {name: _scalars(item)}
    return result


def _as_records(name: str, node: Any) -> Any:
    """An object whose keys are times or a count, or several such with the same keys, as a list of records."""
    if not isinstance(node, dict) or not node:
        return node
    first = next(iter(node.values()))
    if key := _key_column(node):
        return [
            {key: at} | (entry if _is_record(entry) else {name or "value": entry})
            for at, entry in node.items()
        ]
    if not isinstance(first, dict) or not (key := _key_column(first)):
        return node
    if any(not isinstance(column, dict) or column.keys() != first.keys() for column in node.values()):
        return node
    return [{key: at} | {name: column[at] for name, column in node.items()} for at in first]


def _is_record(node: Any) -> bool:
    """Whether an object is one row. Keyed by dated times, or with a record for each time, it is a list."""
    if not isinstance(node, dict) or not _key_column(node):
        return isinstance(node, dict)
    key, value = next(iter(node.items()))
    return not _is_time(key) and not isinstance(value, dict)


def _key_column(node: dict[str, Any]) -> str | None:
    if node and all(parse_stamp(key) or unix_seconds(key) for key in node):
        return _TIME_KEY
    counts = len(node) > 2 and any(list(node) == list(map(str, range(n, n + len(node)))) for n in (0, 1))
    return "number" if counts else None


def _scalars(node: dict[str, Any], path: str = "") -> Record:
    record: Record = {}
    for key, value in node.items():
        if isinstance(value, dict):
            record |= {} if _key_column(value) else _scalars(value, _joined(path, key))
        elif not isinstance(value, list):
            record[_joined(path, key)] = _cell(value)
    return record


def _holds_list(node: Any) -> bool:
    if isinstance(node, dict):
        return bool(_key_column(node)) or any(map(_holds_list, node.values()))
    return isinstance(node, list) and bool(node)


def _is_array(node: Any) -> bool:
    return isinstance(node, list) and bool(node) and not any(isinstance(item, list | dict) for item in node)


def _name_of(item: dict[str, Any]) -> str:
    texts = {key: cell for key, cell in _scalars(item).items() if cell and not is_number(cell)}
    return texts.get("name") or texts.get("label") or next(iter(texts.values()), "")


def _cell(value: Any) -> str:
    if isinstance(value, StoredNumber):
        return value
    if isinstance(value, str) and (date := _DOTNET_DATE.fullmatch(value)):
        return date[1]
    # JSON can spell half of a surrogate pair, which no terminal or file takes.
    return "" if value is None else str(value).strip().encode(errors="replace").decode()


def _joined(path: str, key: str) -> str:
    return ".".join(filter(None, (path, _cell(key))))


def _is_time(cell: str) -> bool:
    stamp = parse_stamp(cell)
    return bool(stamp and stamp.date) or unix_seconds(cell) is not None


def _is_day(cell: str) -> bool:
    stamp = parse_stamp(cell)
    return bool(stamp and stamp.date and not stamp.second and stamp.offset_s is None)


def _is_value(value: Any) -> bool:
    return value is None or is_number(_cell(value)) or bool(parse_stamp(_cell(value)))


def _is_label(key: str, cell: str) -> bool:
    return not is_number(cell) or _is_time(cell) or names.words(key).rpartition(" ")[2] in ("id", "hour")
