"""Numbers as they are written in different countries."""

import math
import re
from collections.abc import Iterable
from typing import Literal

Decimal = Literal[".", ","]

_MISSING = frozenset(
    (
        "",
        "-",
        "--",
        "---",
        "–",
        "—",
        ".",
        "..",
        "?",
        "na",
        "n/a",
        "n.a.",
        "n/e",
        "#n/a",
        "#nv",
        "nan",
        "null",
        "none",
    )
)
_SPACES = "'’ \u00a0\u202f\u2009"
_CURRENCY = re.compile(r"^([-+(]?)\s*[$€£¥]\s*|\s*[$€£¥]$")
_TO_ASCII = str.maketrans("−–－．，", "---.,")


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    mark = re.escape(decimal)
    # Groups of two before the last are the Indian way: 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:\d+|{grouped})(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PLAIN = {".": str.maketrans("", "", "," + _SPACES), ",": str.maketrans(",", ".", "." + _SPACES)}


class StoredNumber(str):
    """A number from a workbook, which stores it apart from any way of writing it."""


def is_missing(cell: str) -> bool:
    """Whether the cell is empty or holds one of the usual marks for no value."""
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def parse_number(cell: str, decimal: Decimal) -> float | None:
    """The finite number that the cell holds, or None."""
    if isinstance(cell, StoredNumber):
        return float(cell)
    pattern = _PATTERNS[decimal]
    if not pattern.fullmatch(cell):
        cell = _undress(cell)
        if not pattern.fullmatch(cell):
            return None
    value = float(cell.translate(_TO_PLAIN[decimal]))
    return value if math.isfinite(value) else None


def _undress(cell: str) -> str:
    """Drop a currency sign, and turn the accountants' (5) and 5- into -5."""
    cell = _CURRENCY.sub(lambda match: match[1] or "", cell.translate(_TO_ASCII))
    if cell.startswith("(") and cell.endswith(")"):
        return "-" + cell[1:-1]
    return "-" + cell[:-1] if cell.endswith("-") else cell


def proven_decimal(cells: Iterable[str]) -> Decimal | None:
    """The mark that most of the cells need. 1,5 and 1.234,5 need a comma; 1,234 proves nothing."""
    lead = 0
    for cell in cells:
        if ("." in cell or "," in cell) and not isinstance(cell, StoredNumber):
            lead += (parse_number(cell, ".") is not None) - (parse_number(cell, ",") is not None)
            if abs(lead) > 20:  # No need to read on: a cell that disagrees is refused when it is parsed.
                break
    return None if lead == 0 else "." if lead > 0 else ","


def is_ambiguous(cell: str) -> bool:
    """Whether the cell is a different number under each decimal mark, as 1.234 is."""
    point, comma = parse_number(cell, "."), parse_number(cell, ",")
    return point is not None and comma is not None and point != comma
