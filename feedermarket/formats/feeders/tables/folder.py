"""The files and columns of a feeder's folder, balanced or with phases, and how its tables are opened."""

import difflib
import json
from dataclasses import dataclass, field
from pathlib import Path

from feedermarket.errors import Fault, InputError, refuse
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.feeders.tidy import check_size
from feedermarket.formats.files.table import InputTable, column_key, read_table
from feedermarket.formats.files.text import read_text

FORMAT_VERSIONS = (1, 2, 3)
"""The second adds phases, and the third more kinds of device, and profiles. A feeder is saved as the
earliest that holds it, so that earlier releases read it."""
ABOUT_FILE = "feeder-tables.json"
PHASES_FOLDER = "phases"

_SUFFIXES = (".csv", ".tsv", ".xlsx")
_LIKENESS = 0.72
"""A column this like one that is absent is taken for a slip: load_mw for load_kw, but not area for ratio."""
Names = dict[str, tuple[str, ...]]


@dataclass(frozen=True)
class TableSet:
    """The tables of one kind of folder. Each field is keyed by the name of a table's file."""

    columns: Names
    """The columns, in the order in which they are written."""
    required: Names
    also_read: Names
    """Columns for tables that are made by hand."""
    needed: tuple[str, ...]
    """The tables that a folder must hold."""
    other_names: Names
    misplaced: dict[str, dict[str, str]] = field(default_factory=dict)
    """Columns that must not be passed over in silence, each with its fix."""


STORE_COLUMNS = ("capacity_kwh", "initial_kwh", "min_kwh", "round_trip_efficiency", "inverter_kva")
DEVICE_COLUMNS = ("dispatchable", "kvar_per_kw", *STORE_COLUMNS)
_PROFILE_COLUMNS = ("profile", "profile_kw", "profile_kvar")
LATER_COLUMNS = ("kind_from", *DEVICE_COLUMNS, *_PROFILE_COLUMNS)
"""The generators' columns that later releases added. They are written only where a row fills them."""

_COLUMNS = {
    "buses": (
        "bus",
        "base_kv",
        "source_voltage_pu",
        "load_kw",
        "load_kvar",
        "shunt_kw",
        "shunt_kvar",
        "voltage_min_pu",
        "voltage_max_pu",
        "x",
        "y",
    ),
    "branches": (
        "branch",
        "from_bus",
        "to_bus",
        "r_ohm",
        "x_ohm",
        "charging_kvar",
        "ratio",
        "shift_deg",
        "rating_kva",
        "rating_is_current",
    ),
    "regulators": (
        "regulator",
        "branch",
        "set_point_pu",
        "band_pu",
        "compensator_r_ohm",
        "compensator_x_ohm",
        "step_pu",
        "lowest_tap",
        "highest_tap",
    ),
    "capacitors": ("capacitor", "bus", "kvar", "on_above_load"),
    "generators": (
        "generator",
        "bus",
        "kind",
        "p_kw",
        "q_kvar",
        "p_min_kw",
        "p_max_kw",
        "q_min_kvar",
        "q_max_kvar",
        "voltage_pu",
        "cost_per_mwh",
        "cost_per_mw2h",
        "blocks",
        "fixed_cost_per_h",
        *LATER_COLUMNS,
    ),
    "profiles": ("profile", "start", "minute", "of_kw", "of_kvar"),
    "profiled_loads": ("load", "bus", "load_kw", "load_kvar", *_PROFILE_COLUMNS, "nodes"),
    "aliases": ("alias", "bus"),
}

_REQUIRED: Names = {
    "buses": ("bus", "base_kv"),
    "branches": ("from_bus", "to_bus"),
    "regulators": ("branch", "set_point_pu"),
    "capacitors": ("bus", "kvar"),
    "generators": ("bus", "p_max_kw"),
    "profiles": ("profile", "minute", "of_kw"),
    "profiled_loads": ("bus", "load_kw", "profile"),
    "aliases": ("alias", "bus"),
}

BALANCED = TableSet(
    _COLUMNS,
    _REQUIRED,
    also_read={"branches": ("closed", "r_pu", "x_pu", "base_mva", "rating_a")},
    needed=("buses", "branches"),
    other_names={"buses": ("bus",), "branches": ("branch", "lines")},
)


MATRICES = ("r_matrix_ohm", "x_matrix_ohm", "b_matrix_us")
SEQUENCES = ("r1_ohm", "x1_ohm", "r0_ohm", "x0_ohm", "b1_us", "b0_us")


def _named_alike(columns: str) -> dict[str, str]:
    return {column: column for column in columns.split()}


# These three give the field that each column fills. A column keeps its name when its field is renamed.
NAMEPLATE = _named_alike(
    "from_kv to_kv kva r_percent x_percent tap no_load_loss_percent magnetising_percent half_r_percent "
    "half_x_percent leak_ppm"
)
REGULATOR_SETTINGS = {"step_pu": "step", "lowest_tap": "lowest", "highest_tap": "highest"} | _named_alike(
    "winding_volts pt_ratio set_point_v band_v pt_phase ct_primary_a compensator_r_v compensator_x_v "
    "compensator_z_v limit_v remote_pt_ratio delay_s in_reverse reverse_kw reverse_set_point_v "
    "reverse_band_v reverse_r_v reverse_x_v reverse_z_v middle_tap"
)
CAPACITOR_SETTINGS = _named_alike(
    "senses on_setting off_setting ct_phase pt_phase override_low_volts override_high_volts least_kvar "
    "on_delay_s off_delay_s starts_on"
)
REQUIRED_NAMEPLATE = ("from_kv", "to_kv", "kva", "r_percent", "x_percent")

WITH_PHASES = TableSet(
    columns={
        "buses": ("bus", "base_kv", "voltage_min_pu", "voltage_max_pu", "x", "y"),
        "sources": ("source", "bus", "phases", "voltage_pu", "angle_deg", *MATRICES[:2]),
        "lines": ("line", "from_bus", "to_bus", "phases", "to_phases", "code", "length", "rating_a"),
        "line_codes": ("code", *MATRICES),
        "transformers": (
            "transformer",
            "from_bus",
            "to_bus",
            "from_connection",
            "to_connection",
            "code",
            "from_rating_a",
            "to_rating_a",
        ),
        "transformer_codes": ("code", *NAMEPLATE),
        "capacitors": ("capacitor", "bus", "connection", "kv", "kvar", "kw"),
        "regulators": (
            "regulator",
            "transformer",
            "tap_side",
            "sensed_side",
            "pt",
            "ct",
            *REGULATOR_SETTINGS,
            "remote_bus",
            "remote_pt",
        ),
        "capacitor_controls": (
            "control",
            "capacitor",
            "conductors",
            "ct_element",
            "ct_side",
            "ct",
            "pt_bus",
            "pt",
            *CAPACITOR_SETTINGS,
        ),
        "loads": ("load", "bus", "connection", "kw", "kvar"),
        "generators": (
            *(each for each in BALANCED.columns["generators"] if each not in _PROFILE_COLUMNS),
            "connection",
        ),
        "admittances": (
            "element",
            "kind",
            "bus",
            "node",
            "rating_a",
            "source_volts",
            "source_angle_deg",
            "g_siemens",
            "b_siemens",
        ),
    },
    required={
        "buses": ("bus", "base_kv"),
        "sources": ("bus",),
        "lines": ("from_bus", "to_bus", "phases"),
        "line_codes": ("code",),
        "transformers": ("from_bus", "to_bus", "from_connection", "to_connection"),
        "transformer_codes": ("code", *REQUIRED_NAMEPLATE),
        "capacitors": ("bus", "kvar"),
        "regulators": ("transformer", "set_point_v"),
        "capacitor_controls": ("capacitor", "senses", "on_setting", "off_setting"),
        "loads": ("bus", "connection", "kw"),
        "generators": BALANCED.required["generators"],
        "admittances": ("element", "kind", "bus", "node", "g_siemens", "b_siemens"),
    },
    also_read={
        "buses": ("earthing_ohm",),
        "sources": SEQUENCES[:4],
        "lines": (*SEQUENCES, *MATRICES, "closed"),
        "line_codes": (*SEQUENCES, "rating_a"),
        "transformers": (*NAMEPLATE, "rating_kva"),
    },
    needed=("buses",),
    other_names={"buses": ("bus",), "lines": ("branch", "branches"), "line_codes": ("linecodes",)},
    misplaced={
        "buses": {
            "source_voltage_pu": "give voltage_pu in sources.csv",
            "load_kvar": "give kvar in loads.csv",
            "shunt_kw": "give kw in capacitors.csv",
            "shunt_kvar": "give kvar in capacitors.csv",
        },
        "lines": {
            "ratio": "list the branch in transformers.csv",
            "rating_kva": "give rating_a, the current in each conductor",
            "charging_kvar": "give b1_us or b_matrix_us",
        },
        "loads": {"pf": "give kvar", "power_factor": "give kvar"},
        "capacitors": {"on_above_load": "give the capacitor a row in capacitor_controls.csv"},
    },
)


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
            problem = "tables with phases do not have this column"
            fix = layout.misplaced[name][column_key(column)]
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
