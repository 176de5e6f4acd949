"""A feeder from its tables, saved by us or made by hand."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from feedermarket.dno.network.circuit import Circuit
from feedermarket.dno.network.feeder import BASE_KVA, Branches, Feeder, Regulator, SwitchedCapacitor
from feedermarket.errors import Fault, InputError, refuse
from feedermarket.formats.feeders.arrays import (
    BUS_DEFAULTS,
    base_ohm,
    make_branches,
    make_buses,
    rating_of_both_ends,
    select,
)
from feedermarket.formats.feeders.imported import Imported, listed
from feedermarket.formats.feeders.tables.cells import TableReader, read_flags
from feedermarket.formats.feeders.tables.devices import read_generators, read_profiled_loads, read_profiles
from feedermarket.formats.feeders.tables.folder import (
    ABOUT_FILE,
    BALANCED,
    PHASES_FOLDER,
    carries_phases,
    open_tables,
    read_about,
)
from feedermarket.formats.feeders.tables.read_circuit import read_phase_tables
from feedermarket.formats.feeders.tidy import SlackSource, repeated, tidy
from feedermarket.messages.arrays import Floats

_TABLE_OF = {"bus": "buses", "branch": "branches"}
_SAME_LOAD = 1e-4
_USUAL_DEAD_BAND_PU = 2 / 120
"""Two volts on a regulator's 120 V scale."""


def read_tables(folder: Path) -> Imported:
    """Balanced tables, perhaps with their circuit in a folder beside them, or tables with phases alone."""
    notes, balanced = list[str](), list[str]()
    name, history = read_about(folder)
    if carries_phases(folder, notes):
        # Deriving the balanced feeder takes power flows, whose code a saved feeder does not load.
        from feedermarket.formats.feeders.equivalent.builders import balanced_feeder

        read = read_phase_tables(folder, name, notes, by_hand=True)
        feeder, files = balanced_feeder(read, balanced), read.files
    else:
        feeder, files = _read_balanced(folder, name, notes)
        if (folder / PHASES_FOLDER).is_dir() and carries_phases(folder / PHASES_FOLDER, notes):
            read = read_phase_tables(folder / PHASES_FOLDER, name, notes, by_hand=False)
            _compare_loads(feeder, read.circuit, notes)
            feeder, files = replace(feeder, circuit=read.circuit), files + read.files
    return Imported(
        feeder, (*notes, *balanced), (*files, *folder.glob(ABOUT_FILE)), None, history, tuple(balanced)
    )


def _compare_loads(balanced: Feeder, circuit: Circuit, notes: list[str]) -> None:
    totals = float(balanced.buses.load_kw.sum()), float(circuit.loads.kw.sum())
    if not math.isclose(*totals, rel_tol=_SAME_LOAD):
        notes.append(
            f"The balanced tables hold {totals[0]:,.1f} kW of load, and those in {PHASES_FOLDER}/ "
            f"{totals[1]:,.1f} kW. Edit both, or name the folder {PHASES_FOLDER} itself as the feeder."
        )


def _read_balanced(folder: Path, name: str, notes: list[str]) -> tuple[Feeder, list[Path]]:
    faults = list[Fault]()
    tables = open_tables(folder, BALANCED, notes)
    cells = {key: TableReader(table, faults) for key, table in tables.items()}
    for key in ("buses", "branches"):
        if not len(tables[key]):
            raise refuse(tables[key].grid.file, "", "the table has no rows", f"list the {key}")
    columns = {key: cells["buses"].numbers(key, default) for key, default in BUS_DEFAULTS.items()}
    buses = make_buses(tables["buses"].texts("bus"), base_kv=cells["buses"].numbers("base_kv"), **columns)
    if "load_kw" not in tables["buses"]:
        problem = "there is no column load_kw"
        faults.append(Fault(tables["buses"].grid.file, "", problem, "add it, with each bus's load in kW"))
    bus_rows = {bus: row for row, bus in enumerate(buses.name)}
    aliases = _aliases(cells["aliases"], bus_rows) if "aliases" in cells else {}
    bus_rows |= aliases
    sources = _sources(cells["buses"], notes)
    branches = _branches(cells["branches"], bus_rows, buses.base_kv)
    closed = read_flags(cells["branches"], "closed")
    if not closed.all():
        notes.append(f"Left out, since they are open: branches {listed(select(branches, ~closed).name)}.")
    branches = select(branches, closed)
    ohm = base_ohm(buses.base_kv[branches.end])
    profiles = read_profiles(cells["profiles"]) if "profiles" in cells else ()
    known = {each.name for each in profiles}
    devices = read_generators(cells["generators"], bus_rows, known) if "generators" in cells else ()
    is_grid = np.array([one.kind == "grid" for one in devices], bool)
    if is_grid.any():
        stray = is_grid & (np.cumsum(is_grid) > 1) | is_grid & [one.bus != sources[0].bus for one in devices]
        fix = "keep one row of the kind grid, at the first source"
        cells["generators"].complain(stray, "kind", "cannot be the substation", fix)
    loads = read_profiled_loads(cells["profiled_loads"], bus_rows, known) if "profiled_loads" in cells else ()
    feeder = Feeder(
        name,
        buses,
        branches,
        sources[0].bus,
        sources[0].voltage_pu,
        _regulators(cells["regulators"], branches, ohm) if "regulators" in cells else (),
        _capacitors(cells["capacitors"], bus_rows) if "capacitors" in cells else (),
        tuple(one for one in devices if one.kind != "grid"),
        aliases,
        grid=next((one for one in devices if one.kind == "grid"), None),
        profiles=profiles,
        profiled_loads=loads,
    )
    if faults:
        raise InputError(faults)

    def locate(kind: str, row: int) -> tuple[str, str]:
        table = tables[_TABLE_OF.get(kind, kind + "s")]
        lines = np.array(table.lines)[closed] if kind == "branch" else table.lines
        if kind == "generator":
            lines = np.array(table.lines)[np.argsort(is_grid, kind="stable")]
        return table.grid.file, table.grid.place(lines[row]) if row < len(lines) else ""

    following = [one.follows for one in devices] + [one.follows for one in loads]
    if unused := sorted(known - {each.profile for each in following if each}):
        notes.append(f"Not used: the profiles {listed(unused)}, which no load or generator names.")
    feeder = tidy(feeder, sources, locate, notes, islands_allowed=False)
    return feeder, [Path(table.grid.file) for table in tables.values()]


def _sources(cells: TableReader, notes: list[str]) -> list[SlackSource]:
    voltage_pu = cells.numbers("source_voltage_pu", np.nan)
    sources = [
        SlackSource(bus, value)
        for bus, value in enumerate(voltage_pu.tolist())
        if value and not math.isnan(value)
    ]
    if not sources:
        first = cells.table.texts("bus")[0]
        notes.append(f"No bus has a source_voltage_pu, so the first, {first}, is the source, at 1 p.u.")
    return sources or [SlackSource(0, 1.0)]


def _aliases(cells: TableReader, bus_rows: dict[str, int]) -> dict[str, int]:
    names = cells.table.texts("alias")
    taken = repeated([*bus_rows, *names])[len(bus_rows) :]
    cells.complain(taken, "alias", "already names a bus", "remove the row")
    return dict(zip(names, cells.rows_of("bus", bus_rows, "buses").tolist(), strict=True))


def _branches(cells: TableReader, bus_rows: dict[str, int], base_kv: Floats) -> Branches:
    table = cells.table
    start, end = (cells.rows_of(column, bus_rows, "buses") for column in ("from_bus", "to_bus"))
    if "r_pu" in table and "r_ohm" not in table:
        if "base_mva" not in table:
            fix = "add a column base_mva, or give r_ohm and x_ohm"
            raise refuse(table.grid.file, "column 'r_pu'", "the base of these impedances is not stated", fix)
        unit, base = "pu", cells.numbers("base_mva") * 1000 / BASE_KVA
        cells.complain(base <= 0, "base_mva", "is not positive", "give the base power in MVA")
    else:
        unit, base = "ohm", base_ohm(base_kv[end])
    base = np.where(base > 0, base, 1.0)  # A bad base is reported as such, not as a bad impedance too.
    resistance = cells.numbers(f"r_{unit}")
    ratio = cells.numbers("ratio", 1)
    # A rating of 0 means none, as it does in MATPOWER.
    given = np.array([cells.numbers(column, np.nan, infinite=True) for column in ("rating_kva", "rating_a")])
    kva, amperes = np.where(np.isnan(given) | (given == 0), np.inf, given)
    at_end_kva = amperes * math.sqrt(3) * np.where(base_kv[end] > 0, base_kv[end], 1.0)
    current_kva = rating_of_both_ends(np.inf, at_end_kva, np.where(ratio > 0, ratio, 1.0))
    marked = read_flags(cells, "rating_is_current") & cells.filled("rating_is_current")
    ends = zip(table.texts("from_bus"), table.texts("to_bus"), strict=True)
    return make_branches(
        cells.names("branch", [f"{a}-{b}" for a, b in ends]),
        start,
        end,
        r_pu=resistance / base,
        x_pu=cells.numbers(f"x_{unit}") / base,
        charging_pu=cells.numbers("charging_kvar", 0) / BASE_KVA,
        ratio=ratio,
        shift_deg=cells.numbers("shift_deg", 0),
        rating_kva=np.minimum(kva, current_kva),
        rating_is_current=marked | (current_kva <= kva),
    )


def _regulators(cells: TableReader, branches: Branches, ohm: Floats) -> tuple[Regulator, ...]:
    rows = cells.rows_of("branch", {name: row for row, name in enumerate(branches.name)}, "closed branches")
    if (rows < 0).any():
        return ()
    cells.complain(repeated(branches.name)[rows], "branch", "names several branches", "rename one")
    taps = {}
    for column, default in (("lowest_tap", Regulator.lowest), ("highest_tap", Regulator.highest)):
        taps[column] = cells.numbers(column, default)
        cells.complain(taps[column] % 1 != 0, column, "is not a whole number", "give a position, such as 16")
    base = np.where(ohm[rows] > 0, ohm[rows], 1.0)
    columns = (
        rows,
        cells.numbers("set_point_pu"),
        cells.numbers("band_pu", _USUAL_DEAD_BAND_PU),
        cells.numbers("compensator_r_ohm", 0) / base,
        cells.numbers("compensator_x_ohm", 0) / base,
        cells.numbers("step_pu", Regulator.step),
        *(positions.astype(int) for positions in taps.values()),
    )
    return tuple(map(Regulator, cells.names("regulator"), *(column.tolist() for column in columns)))


def _capacitors(cells: TableReader, bus_rows: dict[str, int]) -> tuple[SwitchedCapacitor, ...]:
    columns = (
        cells.rows_of("bus", bus_rows, "buses"),
        cells.numbers("kvar"),
        cells.numbers("on_above_load", 0),
    )
    return tuple(map(SwitchedCapacitor, cells.names("capacitor"), *(column.tolist() for column in columns)))
