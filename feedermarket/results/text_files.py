"""Tables and JSON as text, and writing a file whole or not at all."""

import json
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from feedermarket.formats.files.grid import protect
from feedermarket.results.summary import plain

if TYPE_CHECKING:
    from pandas import DataFrame, Series

_DRAFT_SUFFIX = ".part"

_WAITS_FOR_READER_S = (0.01, 0.05, 0.25, 1.0, 2.0)
"""Windows replaces no file that is open, and a virus scanner opens each new one for a moment."""

_NEEDS_QUOTES = frozenset(',;\t"\r\n')
"""Spreadsheets in many countries split on semicolons or tabs too."""


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A draft that takes the file's place. A crash or a full disk leaves the old file or the new one."""
    draft = path.with_name(f".{path.name}.{os.getpid()}{_DRAFT_SUFFIX}")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        for seconds in _WAITS_FOR_READER_S if sys.platform == "win32" else ():
            with suppress(PermissionError):
                draft.replace(path)
                return
            time.sleep(seconds)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def drafts_of(pattern: Path) -> list[Path]:
    """What killed processes left of the files whose names match."""
    return list(pattern.parent.glob(f".{pattern.name}.*{_DRAFT_SUFFIX}"))


def write_whole(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def json_text(value: Any) -> str:
    return json.dumps(plain(value), indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def csv_text(frame: "DataFrame", header: bool = True) -> str:
    """Numbers keep every digit, a missing one is an empty cell, and text never becomes a formula."""
    rows = zip(*(_cells(column) for _, column in frame.items()), strict=True)
    head = [",".join(map(_text_cell, frame.columns))] if header else []
    return "\n".join([*head, *map(",".join, rows), ""])


def _cells(column: "Series") -> list[str]:
    values = column.tolist()
    if column.dtype.kind in "fiub":
        return ["" if cell == "nan" else cell for cell in map(repr, values)]
    cell_of = {text: _text_cell(text) for text in set(values)}
    return [cell_of[text] for text in values]


def _text_cell(text: str) -> str:
    cell = protect(text)
    return cell if _NEEDS_QUOTES.isdisjoint(cell) else '"' + cell.replace('"', '""') + '"'
