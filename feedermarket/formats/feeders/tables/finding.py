"""Finding and opening the tables of a feeder's folder."""

import difflib
import json
from pathlib import Path

from feedermarket.errors import Fault, InputError, refuse
from feedermarket.formats.feeders.checks import check_size
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.feeders.tables.columns import ABOUT_FILE, BALANCED, FORMAT_VERSIONS, TableSet
from feedermarket.formats.feeders.tables.phases.columns import WITH_PHASES
from feedermarket.formats.files.table import InputTable, column_key, read_table
from feedermarket.formats.files.text import read_text

_SUFFIXES = (".csv", ".tsv", ".xlsx")
_LIKENESS = 0.72
"""A column this like one that is absent is taken for a slip: load_mw for load_kw, but not area for ratio."""


def table_files(folder: Path, layout: TableSet) -> dict[str, list[Path]]:
    """The files that could hold each table, in any letter case."""
    try:
        files = sorted(path for path in folder.iterdir() if path.suffix.lower() in _SUFFIXES)
    except OSError as error:
        raise refuse(
            folder, "", f"the folder cannot be read ({error.strerror})", "check its permissions"
        ) from None
    return {
        name: [path for path in files if path.stem.lower() in (name, *layout.other_names.get(name, ()))]
        for name in layout.columns
    }


def carries_phases(folder: Path, notes: list[str]) -> bool:
    """Balanced tables hold their load by bus, whatever other files lie beside them."""
    found = table_files(folder, WITH_PHASES)
    if not found["loads"] and not found["sources"]:
        return False
    if found["buses"] and "load_kw" in read_table(found["buses"][0], BALANCED.required["buses"]):
        notes.append(
            f"Left out: {listed(path.name for path in found['loads'] + found['sources'])}. "
            "The buses have a column load_kw, so the tables are read as balanced."
        )
        return False
    return True


def open_tables(folder: Path, layout: TableSet, notes: list[str]) -> dict[str, InputTable]:
    models = [path.name for path in sorted(folder.glob("*")) if path.suffix.lower() in (".dss", ".m")]
    if models and not table_files(folder, layout)["buses"]:
        fix = f"name the model's main file, among {listed(models)}"
        raise refuse(folder, "", "the folder holds no tables", fix)
    tables, faults = {}, list[Fault]()
    for name, found in table_files(folder, layout).items():
        if len(found) > 1:
            problem = f"the {name} are in several files: {listed(path.name for path in found)}"
            faults.append(Fault(str(folder), "", problem, "keep one"))
        elif found:
            try:
                tables[name] = read_table(found[0], layout.required[name])
                if name != "profiles":
                    check_size(found[0], len(tables[name]), name)
                faults += _check_columns(name, tables[name], layout, notes)
            except InputError as error:
                faults += error.faults
        elif name in layout.needed:
            fix = f"add it, with the columns {', '.join(layout.required[name])}"
            faults.append(Fault(str(folder), "", f"the folder has no {name}.csv", fix))
    if faults:
        raise InputError(faults)
    return tables


def _check_columns(name: str, table: InputTable, layout: TableSet, notes: list[str]) -> list[Fault]:
    """A misspelt column would silently take its default, so it is a fault. Other strangers are noted."""
    known = (*layout.columns[name], *layout.also_read.get(name, ()))
    absent = [column for column in known if column not in table]
    faults, ignored = [], []
    for column in table.header:
        if not column or column_key(column) in known:
            continue
        meant = difflib.get_close_matches(column_key(column), absent, 1, _LIKENESS)
        if "closed" in known and column_key(column) in ("status", "in_service", "open", "state", "enabled"):
            meant = ["closed"]
        if column_key(column) in layout.misplaced.get(name, ()):
            problem, fix = (
                "tables with phases do not have this column",
                layout.misplaced[name][column_key(column)],
            )
            faults.append(Fault(table.grid.file, f"column {column!r}", problem, fix))
        elif meant:
            fix = f"if it is {meant[0]}, give it that name and its unit; if not, remove it"
            faults.append(Fault(table.grid.file, f"column {column!r}", "this column is unknown", fix))
        else:
            ignored.append(column)
    if ignored:
        notes.append(f"Left out of {Path(table.grid.file).name}: the columns {listed(ignored)}.")
    return faults


def read_about(folder: Path) -> tuple[str, tuple[str, ...]]:
    """The feeder's name and history. Tables that were made by hand have only the folder's name."""
    path, name = folder / ABOUT_FILE, folder.resolve().name
    if not path.exists():
        return name, ()
    text = read_text(path)
    try:
        about = json.loads(text)
        version, history = about["format_version"], tuple(map(str, about.get("history", ())))
    except (ValueError, TypeError, KeyError, RecursionError):
        raise refuse(
            path, "", "the file is damaged", "delete it: the tables can be read without it"
        ) from None
    if version not in FORMAT_VERSIONS:
        problem = f"the tables have format {version!r}, and this release reads up to {FORMAT_VERSIONS[-1]}"
        raise refuse(path, "format_version", problem, "upgrade feedermarket")
    return str(about.get("name", name)), history
