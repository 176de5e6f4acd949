"""Tables and JSON as text, and writing a file whole or not at all."""

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from feedermarket.results.summary import plain
from scenarios.files.cells import protect

if TYPE_CHECKING:
    from pandas import DataFrame, Series

_NEEDS_QUOTES = frozenset(',;\t"\r\n')
"""Spreadsheets in many countries split on semicolons or tabs too."""


def write_whole(path: Path, text: str) -> None:
    """A crash or a full disk leaves the old file or the new one, never a part."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        draft.write_bytes(text.encode())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def json_text(value: Any) -> str:
    return json.dumps(plain(value), indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def csv_text(frame: "DataFrame") -> str:
    """Numbers keep every digit, a missing one is an empty cell, and text never becomes a formula."""
    rows = zip(*(_cells(frame[name]) for name in frame.columns), strict=True)
    return "\n".join([",".join(map(_text_cell, frame.columns)), *map(",".join, rows), ""])


def _cells(column: "Series") -> list[str]:
    values = column.tolist()
    if column.dtype.kind in "fiub":
        return ["" if cell == "nan" else cell for cell in map(repr, values)]
    cell_of = {text: _text_cell(text) for text in set(values)}
    return [cell_of[text] for text in values]


def _text_cell(text: str) -> str:
    cell = protect(text)
    return cell if _NEEDS_QUOTES.isdisjoint(cell) else '"' + cell.replace('"', '""') + '"'
