"""A feeder from the matrices of a MATPOWER case."""

from collections.abc import Container
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from feedermarket.dno.network.feeder import BASE_KVA, Branches, Buses, ExistingGenerator, Feeder
from feedermarket.errors import InputError, refuse
from feedermarket.formats.feeders.arrays import make_branches, make_buses, select
from feedermarket.formats.feeders.devices import joined_grid, with_cost_curve
from feedermarket.formats.feeders.fields import Audit
from feedermarket.formats.feeders.imported import Imported, listed
from feedermarket.formats.feeders.matpower import fields
from feedermarket.formats.feeders.matpower.fields import TABLE
from feedermarket.formats.feeders.matpower.matlab import CaseFile, NotUnderstood, parse_case
from feedermarket.formats.feeders.tidy import SlackSource, check_size, tidy
from feedermarket.formats.files.text import read_text
from feedermarket.messages.arrays import Bools, Floats, Ints
from feedermarket.messages.units import KW_PER_MW

_NO_ANGLE_LIMIT_DEG = 360

_POWERS = {
    "p_kw": "PG",
    "q_kvar": "QG",
    "p_min_kw": "PMIN",
    "p_max_kw": "PMAX",
    "q_min_kvar": "QMIN",
    "q_max_kvar": "QMAX",
}
_KINDS = {
    "gentype": {
        "pv": "pv",
        **dict.fromkeys(("wt", "ws", "w1", "w2", "w3", "w4"), "wind"),
        **dict.fromkeys(("ba", "ce", "es", "fw", "ps"), "battery"),
    },
    "genfuel": {"solar": "pv", "wind": "wind", "ess": "battery", "hydrops": "battery"},
}

_MAX_FILE_BYTES = 64 * 2**20
"""The largest file is three times the size of MATPOWER's case of 82,000 buses."""
_FIRST_FORMAT = ("baseMVA", "bus", "gen", "branch", "gencost", "dcline")
_DC_STATUS = 2


class _CaseMatrix:
    """One of the case's matrices, with its columns by MATPOWER's names."""

    def __init__(self, case: CaseFile, path: Path, name: str, names: dict[str, int], last: str) -> None:
        self.path, self.name, self._names = path, case.prefix + name, names
        self._element = name
        self._lines = case.rows_at.get(self.name, [])
        values = case.matrix(name)
        if values is None and name in ("bus", "branch"):
            raise refuse(path, "", f"the file does not define {self.name}", "name a MATPOWER case file")
        self.values = np.empty((0, names[last])) if values is None or not values.size else values
        check_size(path, len(self), f"rows in {self.name}")
        if self.values.shape[1] < names[last]:
            problem = f"{self.name} has {self.values.shape[1]} columns, and needs {names[last]}"
            raise self.fault(0, problem, f"give the columns up to {last}")

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, column: str) -> Floats:
        return self.values[:, self._names[column] - 1]

    def locate(self, row: int) -> tuple[str, str]:
        place = f"line {self._lines[row]}" if row < len(self._lines) else f"{self.name}, row {row + 1}"
        return str(self.path), place

    def fault(self, row: int, problem: str, fix: str) -> InputError:
        return refuse(*self.locate(row), problem, fix)

    def require(self, right: Bools, column: str, what: str) -> None:
        for row in np.flatnonzero(~right)[:1].tolist():
            raise self.fault(row, f"{column} is {self[column][row]:g}, which is not {what}", "correct it")

    def buses(self, column: str, bus: "_CaseMatrix") -> Ints:
        row_of = {number: row for row, number in enumerate(bus["BUS_I"].tolist())}
        rows = np.array([row_of.get(number, -1) for number in self[column].tolist()], dtype=np.int64)
        self.require(rows >= 0, column, f"a bus of {bus.name}")
        return rows

    def in_service(self, column: str) -> Bools:
        self.require(np.isfinite(self[column]), column, "0 or 1")
        return self[column] > 0

    def audit(self, audit: Audit, rows: Ints, names: list[str]) -> None:
        """Tell the audit of each column that is set in one of these rows, which have these names."""
        fields = {number - 1: field for field, number in self._names.items()}
        for at in range(self.values.shape[1]):
            # A cost's numbers run on to the end of its row.
            field = fields.get(at, "COST" if self._element == "gencost" else f"column {at + 1}")
            values = self.values[rows, at]
            is_set = values != 0
            if field in ("ANGMIN", "ANGMAX"):
                is_set &= np.abs(values) < _NO_ANGLE_LIMIT_DEG
            elif field in ("RATE_B", "RATE_C"):
                is_set &= values != self["RATE_A"][rows]
            if is_set.any() and audit.reports(self._element, field):
                setting = [names[each] for each in np.flatnonzero(is_set)]
                audit.meet(self._element, field, names=setting, file=self.path)


class _CaseGenerators:
    def __init__(self, case: CaseFile, gen: _CaseMatrix, notes: list[str]) -> None:
        self._gen, self._notes = gen, notes
        self._cost = _CaseMatrix(case, gen.path, "gencost", fields.COST, "NCOST")
        texts = {
            field: case.texts[case.prefix + field] for field in _KINDS if case.prefix + field in case.texts
        }
        self._labels = {field: labels for field, labels in texts.items() if len(labels) == len(gen)}
        notes += [
            f"Not used: {field}, which is not written out as one text for each generator. Write it so, or "
            "state the kinds under feeder.devices."
            for field in texts
            if field not in self._labels
        ]
        self.is_load = (gen["PMIN"] < 0) & (gen["PMAX"] == 0)

    def name(self, row: int) -> str:
        return f"gen {self._gen['GEN_BUS'][row]:.0f}"

    def device(self, row: int, bus: int, voltage_pu: float | None) -> ExistingGenerator:
        device = replace(self._unpriced(row, bus), voltage_pu=voltage_pu)
        if self.is_load[row]:
            device = self._as_load(device)
        else:
            kind, kind_from = self._stated_kind(row)
            device = replace(device, kind=kind, kind_from=kind_from)
        return self._priced(device, row)

    def substation(self, rows: list[int]) -> int:
        """The row of a source's first generator that is no load, PV, wind or storage, or else its first."""
        return min(rows, key=lambda row: (self.is_load[row], self._stated_kind(row)[0] != "conventional"))

    def _stated_kind(self, row: int) -> tuple[str, str]:
        """A generator's kind, and the field and label that state it."""
        stated = [
            (_KINDS[field].get(labels[row].strip().lower(), "conventional"), f"{field} {labels[row].strip()}")
            for field, labels in self._labels.items()
        ]
        return min(stated, key=lambda each: each[0] == "conventional", default=("conventional", ""))

    def source(self, row: int, bus: int) -> ExistingGenerator:
        """A case for power flows alone may leave a range at zero, which no power flow heeds."""
        source = self._unpriced(row, bus)
        if row >= len(self._cost) and source.p_min_kw == source.p_max_kw == 0:
            source = replace(source, p_min_kw=-np.inf, p_max_kw=np.inf)
        if row >= len(self._cost) and source.q_min_kvar == source.q_max_kvar == 0:
            source = replace(source, q_min_kvar=-np.inf, q_max_kvar=np.inf)
        try:
            return self._priced(source, row)
        except InputError as error:  # The scenario has a price of its own.
            self._notes.append(f"Not used: the cost of {source.name}: {error.faults[0].problem}.")
            return source

    def audit(self, audit: Audit, rows: Ints) -> None:
        count, cost = len(self._gen), self._cost
        self._gen.audit(audit, rows, list(map(self.name, rows)))
        priced = rows[rows < len(cost)]
        cost.audit(audit, priced, list(map(self.name, priced)))
        terms = cost.values[:, fields.COST["COST"] - 1 :]
        if names := [self.name(row) for row in rows if row + count < len(cost) and terms[row + count].any()]:
            audit.meet("gencost", "reactive", names=names, file=cost.path)

    def _unpriced(self, row: int, bus: int) -> ExistingGenerator:
        powers: dict[str, Any] = {
            field: float(self._gen[at][row]) * KW_PER_MW for field, at in _POWERS.items()
        }
        return ExistingGenerator(self.name(row), bus, "conventional", **powers)

    def _as_load(self, device: ExistingGenerator) -> ExistingGenerator:
        device = replace(device, kind="load", kind_from="PMIN < 0 = PMAX")
        kvar_per_kw = (device.q_min_kvar + device.q_max_kvar) / device.p_min_kw
        if (device.q_min_kvar and device.q_max_kvar) or not np.isfinite(kvar_per_kw):
            self._notes.append(
                f"The dispatchable load {device.name} has no constant power factor, which needs one of QMIN "
                "and QMAX at zero. It chooses its reactive power between them."
            )
            return device
        return replace(device, kvar_per_kw=kvar_per_kw + 0.0)

    def _priced(self, device: ExistingGenerator, row: int) -> ExistingGenerator:
        return _with_cost(device, self._cost, row, self._notes) if row < len(self._cost) else device


def _with_cost(
    generator: ExistingGenerator, cost: _CaseMatrix, row: int, notes: list[str]
) -> ExistingGenerator:
    piecewise = cost["MODEL"][row] == fields.COST_MODELS["PW_LINEAR"]
    given, count = cost.values[row, fields.COST["COST"] - 1 :], cost["NCOST"][row] * (1 + piecewise)
    if count not in range(4 * piecewise, len(given) + 1):
        raise cost.fault(row, "NCOST does not fit the numbers that follow it", "correct it")
    given = given[: int(count)]
    if not np.isfinite(given).all():
        raise cost.fault(row, "a cost is not finite", "give a number")
    if not piecewise:
        quadratic, linear, constant = np.pad(given, (3, 0))[-3:].tolist()
        if given[:-3].any() or quadratic < 0:
            raise cost.fault(
                row, "the cost is not a convex quadratic", "give at most three terms, the first >= 0"
            )
        return replace(generator, cost_per_mwh=linear, cost_per_mw2h=quadratic, fixed_cost_per_h=constant)
    power_mw, money = given[0::2], given[1::2]
    if not (np.diff(power_mw) > 0).all():
        raise cost.fault(row, "the points of the cost do not rise in power", "put them in order")
    return with_cost_curve(generator, power_mw, money, notes)


def read_matpower(path: Path) -> Imported:
    try:
        return _convert(parse_case(read_text(path, max_bytes=_MAX_FILE_BYTES)), path)
    except NotUnderstood as reason:
        problem = f"this statement may change the data and is not understood: {reason}"
        fix = "correct it, or load the case in MATPOWER and write it out again with savecase"
        raise refuse(path, f"line {reason.line}", problem, fix) from None


def _convert(case: CaseFile, path: Path) -> Imported:
    bus = _CaseMatrix(case, path, "bus", fields.BUS, "VMIN")
    branch = _CaseMatrix(case, path, "branch", fields.BRANCH, "BR_STATUS")
    gen = _CaseMatrix(case, path, "gen", fields.GEN, "PMIN")
    base_mva = case.matrix("baseMVA")
    if base_mva is None or base_mva.size != 1 or not 0 < base_mva.item() < np.inf:
        raise refuse(path, "", f"{case.prefix}baseMVA is not a positive number", "set it to the base power")
    audit = Audit(TABLE)
    notes = _audit_variables(case, audit, path)
    buses = _buses(bus, notes)
    isolated = bus["BUS_TYPE"] == fields.BUS_TYPES["NONE"]
    branches = _branches(branch, bus, buses, base_mva.item() * KW_PER_MW / BASE_KVA)
    closed = branch.in_service("BR_STATUS") & ~isolated[branches.start] & ~isolated[branches.end]
    if not closed.all():
        notes.append(f"Left out, since they are open: branches {listed(select(branches, ~closed).name)}.")

    at = gen.buses("GEN_BUS", bus)
    running = gen.in_service("GEN_STATUS") & ~isolated[at]
    if not running.all():
        notes.append(
            f"Left out, since they are off: generators at {listed(buses.name[b] for b in at[~running])}."
        )
    # Where generators at one bus disagree, MATPOWER takes the last one's voltage.
    held_pu = dict(zip(at[running].tolist(), gen["VG"][running].tolist(), strict=True))
    source_buses = _source_buses(bus, held_pu, at, notes)
    sources = [
        SlackSource(row, held_pu.get(row, float(bus["VM"][row])), float(bus["VA"][row]))
        for row in source_buses
    ]
    units, candidates = _CaseGenerators(case, gen, notes), np.flatnonzero(running)
    supplying = [
        units.substation(rows_here)
        for row in source_buses
        if (rows_here := candidates[at[candidates] == row].tolist())
    ]
    rows = np.setdiff1d(candidates, supplying).astype(np.int64)
    holds = {row: pu for row, pu in held_pu.items() if bus["BUS_TYPE"][row] == fields.BUS_TYPES["PV"]}
    generators = tuple(units.device(row, int(at[row]), holds.get(int(at[row]))) for row in rows.tolist())
    grid = joined_grid([units.source(row, source_buses[0]) for row in supplying], notes)
    if grid and grid.cost_per_mwh is not None and any(bus["VMIN"][source_buses] < bus["VMAX"][source_buses]):
        notes.append("The source holds its VG, although MATPOWER's OPF may choose between its VMIN and VMAX.")
    bus.audit(audit, np.arange(len(bus)), list(buses.name))
    branch.audit(audit, np.flatnonzero(closed), list(select(branches, closed).name))
    units.audit(audit, candidates)
    notes += audit.notes()

    def locate(kind: str, row: int) -> tuple[str, str]:
        if kind == "branch":
            return branch.locate(np.flatnonzero(closed)[row]) if row < closed.sum() else (str(path), "")
        return bus.locate(row) if kind == "bus" else gen.locate([*rows, *supplying][row])

    feeder = Feeder(
        path.stem,
        buses,
        select(branches, closed),
        sources[0].bus,
        sources[0].voltage_pu,
        generators=generators,
        grid=grid,
    )
    feeder = tidy(feeder, sources, locate, notes, islands_allowed=False)
    return Imported(feeder, tuple(dict.fromkeys(notes)), (path,))


def _audit_variables(case: CaseFile, audit: Audit, path: Path) -> list[str]:
    """The first format has no prefix, so there other variables are the script's own."""
    used = []
    for name, value in case.variables.items():
        element = name.removeprefix(case.prefix).partition(".")[0]
        if not name.startswith(case.prefix) or not (case.prefix or element in _FIRST_FORMAT):
            continue
        if isinstance(value, np.ndarray) and element == "dcline" and value.shape[1] > _DC_STATUS:
            value = value[value[:, _DC_STATUS] != 0]
        if getattr(value, "size", True) and audit.meet(element, names=[], file=path, place=name):
            used.append(name)
    matrices = {name for name, value in case.variables.items() if isinstance(value, np.ndarray)}
    lines = [str(line) for name, line in case.changes if name in used and name in matrices]
    return [f"Applied the changes that follow the matrices, at lines {listed(lines)}."] if lines else []


def _source_buses(
    bus: _CaseMatrix, running_at: Container[int], placed_at: Ints, notes: list[str]
) -> list[int]:
    """The sources that MATPOWER's `bustypes` chooses. Failing any, a bus of type 3 needs no generator."""
    marked, holding = (
        np.flatnonzero(bus["BUS_TYPE"] == fields.BUS_TYPES[kind]).tolist() for kind in ("REF", "PV")
    )
    if not marked:
        raise refuse(bus.path, bus.name, "no bus is the source", "give the substation's bus the type 3")
    sources = [row for row in marked if row in running_at]
    sources = sources or [row for row in holding if row in running_at][:1]
    sources = sources or [row for row in marked if row not in placed_at]
    if not sources:
        raise bus.fault(
            marked[0], "no generator runs at a bus of type 3 or 2", "give the source one, with status 1"
        )
    if dead := [row for row in marked if row not in sources]:
        lost, left = (listed(f"{bus['BUS_I'][row]:.0f}" for row in rows) for rows in (dead, sources))
        notes.append(f"No generator runs at buses {lost} of type 3, so they are no sources. Bus {left} is.")
    return sources


def _buses(bus: _CaseMatrix, notes: list[str]) -> Buses:
    bus.require(np.isfinite(bus["BUS_I"]) & (bus["BUS_I"] == bus["BUS_I"].round()), "BUS_I", "a whole number")
    bus.require(np.isin(bus["BUS_TYPE"], list(fields.BUS_TYPES.values())), "BUS_TYPE", "1, 2, 3 or 4")
    if (bus["BASE_KV"] == 0).any():
        notes.append("Buses with a baseKV of 0 are given 1 kV, which changes no result.")
    served = bus["BUS_TYPE"] != fields.BUS_TYPES["NONE"]
    if unserved_kw := bus["PD"][~served].sum() * KW_PER_MW:
        notes.append(f"Left out: {unserved_kw:,.1f} kW of load at isolated buses (type 4).")
    return make_buses(
        [f"{number:.0f}" for number in bus["BUS_I"]],
        base_kv=np.where(bus["BASE_KV"] == 0, 1.0, bus["BASE_KV"]),
        load_kw=bus["PD"] * KW_PER_MW * served,
        load_kvar=bus["QD"] * KW_PER_MW * served,
        shunt_kw=bus["GS"] * KW_PER_MW,
        shunt_kvar=bus["BS"] * KW_PER_MW,
        voltage_min_pu=np.where(bus["VMAX"] == 0, np.nan, bus["VMIN"]),
        voltage_max_pu=np.where(np.isin(bus["VMAX"], (0, np.inf)), np.nan, bus["VMAX"]),
    )


def _branches(branch: _CaseMatrix, bus: _CaseMatrix, buses: Buses, base: float) -> Branches:
    """`base` is the case's base power over ours."""
    start, end = branch.buses("F_BUS", bus), branch.buses("T_BUS", bus)
    return make_branches(
        [f"{buses.name[a]}-{buses.name[b]}" for a, b in zip(start, end, strict=True)],
        start,
        end,
        r_pu=branch["BR_R"] / base,
        x_pu=branch["BR_X"] / base,
        charging_pu=branch["BR_B"] * base,
        ratio=np.where(branch["TAP"] == 0, 1.0, branch["TAP"]),
        shift_deg=branch["SHIFT"],
        rating_kva=np.where(branch["RATE_A"] == 0, np.inf, branch["RATE_A"] * KW_PER_MW),
    )
