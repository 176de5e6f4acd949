"""A feeder from the matrices of a MATPOWER case."""

from collections.abc import Container
from pathlib import Path

import numpy as np

from feedermarket.dno.network.feeder import BASE_KVA, Branches, Buses, Feeder
from feedermarket.errors import refuse
from feedermarket.formats.feeders.arrays import make_branches, make_buses, select
from feedermarket.formats.feeders.devices import joined_grid
from feedermarket.formats.feeders.fields import Audit
from feedermarket.formats.feeders.imported import Imported, listed
from feedermarket.formats.feeders.matpower import columns
from feedermarket.formats.feeders.matpower.fields import TABLE
from feedermarket.formats.feeders.matpower.generators import Generators
from feedermarket.formats.feeders.matpower.matrix import CaseMatrix
from feedermarket.formats.feeders.matpower.tokens import NotUnderstood
from feedermarket.formats.feeders.matpower.variables import CaseFile, parse_case
from feedermarket.formats.feeders.tidy import SlackSource, tidy
from feedermarket.formats.files.text import read_text
from feedermarket.messages.arrays import Ints
from feedermarket.messages.units import KW_PER_MW

_MAX_FILE_BYTES = 64 * 2**20
"""Three times MATPOWER's case of 82,000 buses."""
_FIRST_FORMAT = ("baseMVA", "bus", "gen", "branch", "gencost", "dcline")
_DC_STATUS = 2


def read_matpower(path: Path) -> Imported:
    try:
        return _convert(parse_case(read_text(path, max_bytes=_MAX_FILE_BYTES)), path)
    except NotUnderstood as reason:
        problem = f"this statement may change the data and is not understood: {reason}"
        fix = "correct it, or load the case in MATPOWER and write it out again with savecase"
        raise refuse(path, f"line {reason.line}", problem, fix) from None


def _convert(case: CaseFile, path: Path) -> Imported:
    bus = CaseMatrix(case, path, "bus", columns.BUS, "VMIN")
    branch = CaseMatrix(case, path, "branch", columns.BRANCH, "BR_STATUS")
    gen = CaseMatrix(case, path, "gen", columns.GEN, "PMIN")
    base_mva = case.matrix("baseMVA")
    if base_mva is None or base_mva.size != 1 or not 0 < base_mva.item() < np.inf:
        raise refuse(path, "", f"{case.prefix}baseMVA is not a positive number", "set it to the base power")
    audit = Audit(TABLE)
    notes = _audit_variables(case, audit, path)
    buses = _buses(bus, notes)
    isolated = bus["BUS_TYPE"] == columns.BUS_TYPES["NONE"]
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
    units, candidates = Generators(case, gen, notes), np.flatnonzero(running)
    supplying = [
        units.substation(rows_here)
        for row in source_buses
        if (rows_here := candidates[at[candidates] == row].tolist())
    ]
    rows = np.setdiff1d(candidates, supplying).astype(np.int64)
    holds = {row: pu for row, pu in held_pu.items() if bus["BUS_TYPE"][row] == columns.BUS_TYPES["PV"]}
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
    bus: CaseMatrix, running_at: Container[int], placed_at: Ints, notes: list[str]
) -> list[int]:
    """As MATPOWER's `bustypes` chooses them. Where that finds none, a bus of type 3 needs no generator."""
    marked, holding = (
        np.flatnonzero(bus["BUS_TYPE"] == columns.BUS_TYPES[kind]).tolist() for kind in ("REF", "PV")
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


def _buses(bus: CaseMatrix, notes: list[str]) -> Buses:
    bus.require(np.isfinite(bus["BUS_I"]) & (bus["BUS_I"] == bus["BUS_I"].round()), "BUS_I", "a whole number")
    bus.require(np.isin(bus["BUS_TYPE"], list(columns.BUS_TYPES.values())), "BUS_TYPE", "1, 2, 3 or 4")
    if (bus["BASE_KV"] == 0).any():
        notes.append("Buses with a baseKV of 0 are given 1 kV, which changes no result.")
    served = bus["BUS_TYPE"] != columns.BUS_TYPES["NONE"]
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


def _branches(branch: CaseMatrix, bus: CaseMatrix, buses: Buses, base: float) -> Branches:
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
