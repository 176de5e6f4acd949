"""A result as a folder of CSV and JSON files, each of which is written whole or not at all."""

import io
import json
import os
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from feedermarket.errors import Fault, InputError, refuse
from feedermarket.formats.files.grid import protect
from feedermarket.results.delivered import with_derived_columns
from feedermarket.results.result import (
    CAN_STAY_OPEN,
    RESTORE,
    Result,
    ResultFile,
    changed,
    checksum,
    reading,
    result_on_disk,
)
from feedermarket.results.summary import plain
from feedermarket.results.tables import FORMAT_VERSION, TABLES, frame_of

if TYPE_CHECKING:
    from pandas import DataFrame, Series


_DRAFT_SUFFIX = ".part"

_WAITS_FOR_READER_S = (0.01, 0.05, 0.25, 1.0, 2.0)
"""Windows replaces no file that is open, and a virus scanner opens each new one for a moment."""

_NEEDS_QUOTES = frozenset(',;\t"\r\n')
"""Spreadsheets in many countries split on semicolons or tabs too."""


SUMMARY_FILE = "summary.json"
SCENARIO_FILE = "scenario.yaml"
FILE_NAMES = (SUMMARY_FILE, SCENARIO_FILE, *(table.file for table in TABLES))

LARGE_TABLE_BYTES = 8 * 2**20
"""A table above this size is read on first use. The others are read at once, so few files stay open."""

_CHECKSUMS = "sha256"
_INPUT = "input"


def write_result(result: Result, folder: str | os.PathLike[str]) -> None:
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    for table in TABLES:
        write_whole(folder / table.file, csv_text(getattr(result, table.name)))
    seal(folder, result.summary, result.scenario_yaml)


def seal(folder: Path, summary: Mapping[str, Any], scenario_yaml: str, input_sha256: str = "") -> None:
    """Write the scenario, and last the summary with the checksums, so a half-written folder never loads."""
    write_whole(folder / SCENARIO_FILE, scenario_yaml)
    checksums = {_INPUT: input_sha256} if input_sha256 else {}
    for table in TABLES:
        with (folder / table.file).open("rb") as file:
            checksums[table.file] = checksum(file)
    checksums[SUMMARY_FILE] = _summary_checksum(summary)
    write_whole(folder / SUMMARY_FILE, json_text({**summary, _CHECKSUMS: checksums}))


def sealed_input(folder: Path) -> str | None:
    """The checksum of the input of the finished run in a folder, if there is one and it recorded that."""
    try:
        return _read_summary(folder)[1].get(_INPUT)
    except InputError:
        return None


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Read the results of a run, exactly as they were written. A large table is read when it is first used.

    Raises InputError if a file is missing or was changed, or if a later version wrote the folder.
    """
    folder = Path(folder)
    summary, checksums = _read_summary(folder)
    version, faults, files = int(summary["format_version"]), list[Fault](), {}
    try:
        scenario_yaml = _read(folder / SCENARIO_FILE)  # It has no checksum: users edit it, to run it again.
    except InputError as error:
        faults += error.faults
    for table in TABLES:
        try:
            if table.since <= version:
                files[table.name] = ResultFile(table, folder / table.file, checksums.get(table.file))
        except InputError as error:
            faults += error.faults
    if faults:
        raise InputError(faults)
    if version < FORMAT_VERSION:  # A blank flag would say that no limit was broken.
        frames = {t.name: files[t.name].read() if t.name in files else frame_of(t, {}) for t in TABLES}
        return Result(summary, scenario_yaml, **with_derived_columns(frames))
    unread = {name: file for name, file in files.items() if CAN_STAY_OPEN and file.size > LARGE_TABLE_BYTES}
    frames = {name: file.read() for name, file in files.items() if name not in unread}
    return result_on_disk(summary, scenario_yaml, frames, unread)


def _read_summary(folder: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    path = folder / SUMMARY_FILE
    if not folder.is_dir():
        raise refuse(folder, "", "there is no such folder", "give the folder that a run wrote")
    if not path.exists():
        fix = "give the folder of a finished run, or finish an interrupted one with `run --resume`"
        raise refuse(folder, "", f"it holds no {SUMMARY_FILE}", fix)
    text = _read(path)
    try:
        summary = json.loads(text)
        version = int(summary["format_version"])
        if version <= FORMAT_VERSION:
            checksums = dict(summary.pop(_CHECKSUMS))
            found = _summary_checksum(summary)
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        raise refuse(path, "", "it is damaged, or is not the summary of a run", RESTORE) from None
    if version > FORMAT_VERSION:
        problem = f"a later feedermarket wrote it, in format {version}; this one reads up to {FORMAT_VERSION}"
        raise refuse(path, "format_version", problem, "upgrade feedermarket")
    if found != checksums.get(SUMMARY_FILE):
        raise changed(path)
    return summary, checksums


def _summary_checksum(summary: Mapping[str, Any]) -> str:
    return checksum(io.BytesIO(json_text(summary).encode()))


def _read(path: Path) -> str:
    with reading(path):
        return path.read_bytes().decode("utf-8-sig")


def json_text(value: Any) -> str:
    return json.dumps(plain(value), indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def csv_text(frame: "DataFrame", header: bool = True) -> str:
    """A table as CSV. Numbers keep every digit, a missing one is empty, and text never becomes a formula."""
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


def write_whole(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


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
    """The drafts that killed processes left of the files whose names match the pattern."""
    return list(pattern.parent.glob(f".{pattern.name}.*{_DRAFT_SUFFIX}"))
