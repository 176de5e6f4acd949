"""A feeder from its tables, saved by us or made by hand."""

import math
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from feedermarket.dno.network.feeder import (
    BASE_KVA,
    Branches,
    ExistingGenerator,
    Feeder,
    Regulator,
    SwitchedCapacitor,
)
from feedermarket.errors import Fault, InputError, refuse
from feedermarket.formats.feeders.arrays import BUS_DEFAULTS, base_ohm, make_branches, make_buses, select
from feedermarket.formats.feeders.checks import repeated
from feedermarket.formats.feeders.imported import Imported, listed
from feedermarket.formats.feeders.tables.columns import ABOUT_FILE
from feedermarket.formats.feeders.tables.finding import open_tables, read_about
from feedermarket.formats.feeders.tidy import Source, tidy
from feedermarket.formats.files.numbers import is_missing
from feedermarket.formats.files.table import MAX_FAULTS, Table
from feedermarket.messages.arrays import Bools, Floats, Ints

_TABLE_OF = {"bus": "buses", "branch": "branches"}
_CLOSED = {
    **dict.fromkeys(("", "1", "1.0", "1,0", "true", "yes", "y", "closed", "wahr", "vrai"), True),
    **dict.fromkeys(("0", "0.0", "0,0", "false", "no", "n", "open", "falsch", "faux"), False),
}
_USUAL_DEAD_BAND_PU = 2 / 120
"""Two volts on a regulator's 120 V scale."""


def _fold(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


class _Cells:
    """A table whose faults are gathered, so that one reading reports them all."""

    def __init__(self, table: Table, faults: list[Fault]) -> None:
        self.table, self.faults = table, faults

    def numbers(self, column: str, default: float | None = None, infinite: bool = False) -> Floats:
        if default is not None and not math.isnan(default) and column in self.table:
            # An empty cell takes the default, but NaN or #N/A is a number that was lost.
            lost = [is_missing(cell) and bool(cell.strip("-–—")) for cell in self.table.cells(column)]
            self.complain(
                np.array(lost), column, "is not a number", f"write one, or leave it empty for {default:g}"
            )
        try:
            return self.table.numbers(column, default, infinite).astype(float)
        except InputError as error:
            self.faults += error.faults
            return np.ones(len(self.table))

    def names(self, column: str, defaults: Sequence[str] | None = None) -> list[str]:
        defaults = defaults or [f"{column} {row + 1}" for row in range(len(self.table))]
        given = self.table.texts(column) if column in self.table else defaults
        return [name or default for name, default in zip(given, defaults, strict=True)]

    def rows_of(self, column: str, names: Mapping[str, int], among: str) -> Ints:
        """Each name's row in another table. Letter case counts only where it tells two names apart."""
        folded: dict[str, int] = {}
        for name, row in names.items():
            folded[_fold(name)] = row if folded.get(_fold(name), row) == row else -1
        texts = self.table.texts(column)
        rows = np.array([names.get(text, folded.get(_fold(text), -1)) for text in texts], dtype=np.int64)
        self.complain(rows < 0, column, f"is not among the {among}", "correct the name, or add its row")
        return rows

    def complain(self, wrong: Bools, column: str, problem: str, fix: str) -> None:
        for row in np.flatnonzero(wrong)[:MAX_FAULTS].tolist():
            self.faults.append(
                self.table.fault(row, column, f"{self.table.cells(column)[row]!r} {problem}", fix)
            )


def read_tables(folder: Path) -> Imported:
    notes, faults = list[str](), list[Fault]()
    name, history = read_about(folder)
    tables = open_tables(folder, notes)
    cells = {key: _Cells(table, faults) for key, table in tables.items()}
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
    branches, closed = _branches(cells["branches"], bus_rows, buses.base_kv), _closed(cells["branches"])
    if not closed.all():
        notes.append(f"Left out, since they are open: branches {listed(select(branches, ~closed).name)}.")
    branches = select(branches, closed)
    ohm = base_ohm(buses.base_kv[branches.end])
    feeder = Feeder(
        name,
        buses,
        branches,
        sources[0].bus,
        sources[0].voltage_pu,
        _regulators(cells["regulators"], branches, ohm) if "regulators" in cells else (),
        _capacitors(cells["capacitors"], bus_rows) if "capacitors" in cells else (),
        _generators(cells["generators"], bus_rows) if "generators" in cells else (),
        aliases,
    )
    if faults:
        raise InputError(faults)

    def locate(kind: str, row: int) -> tuple[str, str]:
        table = tables[_TABLE_OF.get(kind, kind + "s")]
        lines = np.array(table.lines)[closed] if kind == "branch" else table.lines
        return table.grid.file, table.grid.place(lines[row]) if row < len(lines) else ""

    feeder = tidy(feeder, sources, locate, notes, islands_allowed=False)
    files = [Path(table.grid.file) for table in tables.values()] + list(folder.glob(ABOUT_FILE))
    return Imported(feeder, tuple(notes), tuple(files), history=history)


def _sources(cells: _Cells, notes: list[str]) -> list[Source]:
    voltage_pu = cells.numbers("source_voltage_pu", np.nan)
    sources = [
        Source(bus, value) for bus, value in enumerate(voltage_pu.tolist()) if value and not math.isnan(value)
    ]
    if not sources:
        first = cells.table.texts("bus")[0]
        notes.append(f"No bus has a source_voltage_pu, so the first, {first}, is the source, at 1 p.u.")
    return sources or [Source(0, 1.0)]


def _aliases(cells: _Cells, bus_rows: dict[str, int]) -> dict[str, int]:
    names = cells.table.texts("alias")
    taken = repeated([*bus_rows, *names])[len(bus_rows) :]
    cells.complain(taken, "alias", "already names a bus", "remove the row")
    return dict(zip(names, cells.rows_of("bus", bus_rows, "buses").tolist(), strict=True))


def _closed(cells: _Cells) -> Bools:
    if "closed" not in cells.table:
        return np.ones(len(cells.table), dtype=bool)
    words = [cell.lower() for cell in cells.table.cells("closed")]
    unknown = np.array([word not in _CLOSED for word in words])
    cells.complain(unknown, "closed", "is neither true nor false", "write true or false")
    return np.array([_CLOSED.get(word, True) for word in words])


def _branches(cells: _Cells, bus_rows: dict[str, int], base_kv: Floats) -> Branches:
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
    # A rating of 0 means none, as it does in MATPOWER.
    ratings = [cells.numbers(column, np.nan, infinite=True) for column in ("rating_kva", "rating_a")]
    ratings[1] *= math.sqrt(3) * np.where(base_kv[end] > 0, base_kv[end], 1.0)
    ends = zip(table.texts("from_bus"), table.texts("to_bus"), strict=True)
    return make_branches(
        cells.names("branch", [f"{a}-{b}" for a, b in ends]),
        start,
        end,
        r_pu=resistance / base,
        x_pu=cells.numbers(f"x_{unit}") / base,
        charging_pu=cells.numbers("charging_kvar", 0) / BASE_KVA,
        ratio=cells.numbers("ratio", 1),
        shift_deg=cells.numbers("shift_deg", 0),
        rating_kva=np.where(np.isnan(ratings) | np.equal(ratings, 0), np.inf, ratings).min(axis=0),
    )


def _regulators(cells: _Cells, branches: Branches, ohm: Floats) -> tuple[Regulator, ...]:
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


def _capacitors(cells: _Cells, bus_rows: dict[str, int]) -> tuple[SwitchedCapacitor, ...]:
    columns = (
        cells.rows_of("bus", bus_rows, "buses"),
        cells.numbers("kvar"),
        cells.numbers("on_above_load", 0),
    )
    return tuple(map(SwitchedCapacitor, cells.names("capacitor"), *(column.tolist() for column in columns)))


def _generators(cells: _Cells, bus_rows: dict[str, int]) -> tuple[ExistingGenerator, ...]:
    powers = [cells.numbers(column, 0) for column in ("p_kw", "q_kvar", "p_min_kw")]
    powers.append(cells.numbers("p_max_kw", infinite=True))
    powers += [cells.numbers(column, 0, infinite=True) for column in ("q_min_kvar", "q_max_kvar")]
    optional = [
        [None if math.isnan(value) else value for value in cells.numbers(column, np.nan).tolist()]
        for column in ("voltage_pu", "cost_per_mwh")
    ]
    return tuple(
        map(
            ExistingGenerator,
            cells.names("generator"),
            cells.rows_of("bus", bus_rows, "buses").tolist(),
            [kind.lower() for kind in cells.names("kind", ["conventional"] * len(cells.table))],
            *(column.tolist() for column in powers),
            *optional,
            cells.numbers("cost_per_mw2h", 0).tolist(),
        )
    )
