"""pandapower's generators, batteries, controllable loads and grid connections, with costs and profiles.

`poly_cost` and `pwl_cost` become costs of injected power. In SimBench's networks, `net.profiles` holds tables
over time, and an element's `profile` names a column.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from feedermarket.dno.network.feeder import EnergyStore, ExistingGenerator, Following, Profile, ProfiledLoad
from feedermarket.errors import refuse
from feedermarket.formats.feeders.devices import LIMIT_NAMES, joined_grid, unstated_grid, with_cost_curve
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.feeders.pandapower.elements import column, has_costs, names_of, running
from feedermarket.messages.arrays import Floats, Ints
from feedermarket.messages.units import KW_PER_MW

_DRAWING = ("load", "storage")
"""The tables whose power counts as drawn."""

_SIMBENCH_TIME = "%d.%m.%Y %H:%M"
_CLOCK_CHANGE = pd.Timedelta(hours=1)
_Clock = tuple[str, float, Ints]
"""The start, the step in minutes, and each step's row."""

_LIMITS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
_KINDS = {
    "pv": re.compile(r"\b(pv(system)?|solar(farm|park)?|photo ?voltai(c|cs|k)|lv res)\b"),
    "wind": re.compile(r"\b(wind(farm|park|power|turbine)?|wp|wt|wka|wec)\b"),
    "battery": re.compile(r"\b(battery|bess|storage)\b"),
}
_BETWEEN_WORDS = re.compile(r"[\W\d_]+|(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])")
_NO_LIMIT_MW = 1e9
"""What pandapower fills in for none."""


class _Costs:
    def __init__(self, net: Any, file: object, notes: list[str]) -> None:
        self._file, self._notes, poly = file, notes, net.poly_cost
        terms = np.array(
            [column(poly, name, 0.0) for name in ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2")]
        )
        self._polynomials = dict(zip(zip(poly.et, poly.element, strict=True), terms.T.tolist(), strict=True))
        curves = list(net.pwl_cost.itertuples())
        self._curves = {(one.et, one.element): one for one in curves if one.power_type == "p"}
        self._unused = [f"{one.et} {one.element} (reactive power)" for one in curves if one.power_type != "p"]
        if len(self._polynomials) + len(self._curves) + len(self._unused) < len(poly) + len(curves):
            raise refuse(file, "poly_cost, pwl_cost", "an element has two costs in one table", "keep one")
        priced = [*self._polynomials, *self._curves]
        self._unmet = {key for key in priced if key[1] in getattr(running(net, key[0]), "index", ())}
        slacks = {("gen", one.Index) for one in running(net, "gen").itertuples() if one.slack}
        self.complete = any(key[0] == "ext_grid" or key in slacks for key in self._unmet)
        """Whether the grid is priced. Then a device without a cost is free, as in runopp."""
        if self._unmet and not self.complete:
            notes.append(
                "The file has no cost for the grid, so the scenario's wholesale price holds. runopp would "
                "take the grid, and each device without a cost, for free."
            )

    def added_to(self, device: ExistingGenerator, kind: str, index: int) -> ExistingGenerator:
        key, drawn = (kind, index), kind in _DRAWING
        self._unmet.discard(key)
        if key in self._curves and kind == "storage":
            self._unused.append(f"storage {index} (piecewise linear)")
        elif key in self._curves:
            self._unused += [f"{kind} {index} (poly_cost beside pwl_cost)"] * (key in self._polynomials)
            return with_cost_curve(device, *self._points(self._curves[key], device, drawn), self._notes)
        if key not in self._polynomials:
            return replace(device, cost_per_mwh=0.0) if self.complete and device.kind != "grid" else device
        constant, linear, quadratic = self._polynomials[key]
        if kind == "storage":
            self._unused += [f"storage {index} (cp0_eur, cp2_eur_per_mw2)"] * bool(constant or quadratic)
            return replace(device, cost_per_mwh=0.0 - linear)
        if drawn:
            # runopp turns the sign of every term of a load, so either sign of the square means a convex cost.
            if quadratic > 0:
                self._notes.append(
                    f"The cp2_eur_per_mw2 of {device.name} makes its cost convex. runopp turns its sign."
                )
            constant, linear, quadratic = 0.0 - constant, 0.0 - linear, abs(quadratic)
        if quadratic < 0:
            problem = f"the cost of {device.name} is not convex"
            raise refuse(self._file, "poly_cost", problem, "give a cp2_eur_per_mw2 of at least 0")
        return replace(device, cost_per_mwh=linear, cost_per_mw2h=quadratic, fixed_cost_per_h=constant)

    def _points(self, curve: Any, device: ExistingGenerator, drawn: bool) -> tuple[Floats, Floats]:
        """MW injected, and cost an hour. As in pandapower, the first line passes through zero."""
        place = f"pwl_cost, row {curve.Index}"
        fix = "write [[p0, p1, cost], [p1, p2, cost], ...] with p rising"
        try:
            lower, upper, slope = points = np.array(curve.points, float, ndmin=2).T
        except (TypeError, ValueError):
            raise refuse(self._file, place, "the points are not ranges of three numbers each", fix) from None
        if not (np.isfinite(points).all() and (lower < upper).all() and np.allclose(lower[1:], upper[:-1])):
            problem = "the ranges of power are not finite, or do not follow each other"
            raise refuse(self._file, place, problem, fix)
        power_mw = np.append(lower[0], upper)
        money = slope[0] * lower[0] + np.append(0, np.cumsum(slope * np.diff(power_mw)))
        if not drawn:
            return power_mw, money
        if upper[-1] <= 0 and device.p_max_kw <= 0:  # Written for runopp, which takes a load's ranges so.
            return power_mw, -money
        if np.ptp(slope):
            self._notes.append(
                f"The ranges in the pwl_cost of {device.name} count as drawn. runopp takes them as injected."
            )
        return -power_mw[::-1], money[::-1]

    def unused_notes(self) -> list[str]:
        names = self._unused + [f"{kind} {index} (not controllable)" for kind, index in sorted(self._unmet)]
        return [f"Not used: the costs of {listed(names)}."] if names else []


class _Profiles:
    """The profiles that a network's elements follow."""

    def __init__(self, net: Any) -> None:
        tables = net.get("profiles")
        self._tables = {
            name: table
            for name, table in (tables.items() if isinstance(tables, dict) else ())
            if isinstance(table, pd.DataFrame)
        }
        self._clocks: dict[str, _Clock | None] = {}
        self._unusable: dict[str, list[str]] = {}
        self.found: dict[str, Profile] = {}

    def following(self, cell: object, kw: float, kvar: float, *, load: bool) -> Following | None:
        if pd.isna(cell) or not (column := str(cell)):
            return None
        name = f"load {column}" if load else column
        if name not in self.found:
            choices = [("load", [f"{column}_pload", f"{column}_qload"]), ("load", [column])]
            if not load:
                choices = [(table, [column]) for table in ("renewables", "powerplants")]
            held = (each for each in choices if set(each[1]) <= set(self._tables.get(each[0], ())))
            read = self._read(name, *choice) if (choice := next(held, None)) else "net.profiles lacks them"
            if isinstance(read, str):
                self._unusable.setdefault(read, []).append(column)
                return None
            self.found[name] = read
        return Following(name, kw, kvar)

    def capped(self, follows: Following, most_kw: float, device: str) -> Following:
        """A device whose limit cuts its profile gets one of its own."""
        profile = self.found[follows.profile]
        if not follows.kw or (follows.kw * profile.of_kw <= most_kw).all():
            return follows
        name, cut_kw = f"{profile.name} ({device})", np.minimum(follows.kw * profile.of_kw, most_kw)
        while name in self.found:
            name += "'"
        self.found[name] = replace(profile, name=name, of_kw=cut_kw / follows.kw)
        return replace(follows, profile=name)

    def _read(self, name: str, table: str, columns: list[str]) -> Profile | str:
        if table not in self._clocks:
            self._clocks[table] = _clock(self._tables[table])
        if (clock := self._clocks[table]) is None:
            return f"the table {table} has no column time with even steps"
        start, step_minutes, rows = clock
        values: list[Floats] = [
            pd.to_numeric(self._tables[table][column], errors="coerce").to_numpy(float)[rows]
            for column in columns
        ]
        if not np.isfinite(values).all():
            return "they hold cells that are not numbers"
        return Profile(name, step_minutes, values[0], values[1] if values[1:] else None, start)

    def notes(self) -> list[str]:
        notes = [f"Not used: the profiles {listed(names)}: {why}." for why, names in self._unusable.items()]
        if self._tables and not self.found and not notes:
            notes.append("Not used: net.profiles: no load or generator names one in a column profile.")
        return notes


def _clock(table: pd.DataFrame) -> _Clock | None:
    """Steps without summer time: a skipped hour holds the value before it, a repeated one counts once."""
    if "time" not in table or len(table) < 2:
        return None
    times = pd.to_datetime(table["time"], format=_SIMBENCH_TIME, errors="coerce")
    if times.isna().any():
        times = pd.to_datetime(table["time"].astype(str).str[:19], format="ISO8601", errors="coerce")
    gaps = times.diff().iloc[1:]
    if times.isna().any() or not (step := gaps.median()) > pd.Timedelta(0):
        return None
    if not gaps.isin([step, step + _CLOCK_CHANGE, step - _CLOCK_CHANGE]).all():
        return None
    steps, first_rows = np.unique(((times - times.iloc[0]) / step).round().to_numpy(int), return_index=True)
    rows = first_rows[np.searchsorted(steps, np.arange(steps[-1] + 1), side="right") - 1]
    return times.iloc[0].isoformat(timespec="minutes"), step.total_seconds() / 60, rows


@dataclass(frozen=True)
class Devices:
    """A network's devices, whose buses are still pandapower's indices."""

    generators: list[ExistingGenerator]
    grid: ExistingGenerator | None
    profiles: tuple[Profile, ...]
    profiled_loads: list[ProfiledLoad]


@dataclass(frozen=True)
class _NetRow:
    kind: str
    index: int
    name: str
    cells: dict[str, Any]
    """The cells that are not empty, by column."""

    def kw(self, field: str, default: float = 0.0) -> float:
        """A cell in MW, Mvar or MWh as kW, kvar or kWh."""
        value = float(self.cells.get(field, math.inf))
        return value * KW_PER_MW if abs(value) < _NO_LIMIT_MW else default

    @property
    def set_kva(self) -> complex:
        phases = ("_a", "_b", "_c") if self.kind == "asymmetric_sgen" else ("",)
        kva = sum(complex(self.kw(f"p{each}_mw"), self.kw(f"q{each}_mvar")) for each in phases)
        return kva * float(self.cells.get("scaling", 1.0))

    @property
    def controllable(self) -> bool:
        return bool(self.cells.get("controllable", self.kind == "gen"))


def _elements(net: Any, kind: str) -> Iterator[_NetRow]:
    """The elements of a table that are in service, on a bus that is."""
    table = running(net, kind)
    if not len(table):
        return
    table = table[table.bus.isin(running(net, "bus").index)]
    rows = zip(table.index, names_of(table, kind + " {}"), table.to_dict("records"), strict=True)
    for index, name, row in rows:
        cells = {field: cell for field, cell in row.items() if pd.isna(cell) is not True}
        yield _NetRow(kind, int(index), name, cells)


def take_devices(net: Any, file: object, notes: list[str]) -> Devices:
    """The devices of a solved network. They go out of service there, so that only its fixed load is left."""
    costs, profiles = _Costs(net, file, notes), _Profiles(net)
    taken, sources, loads = list[tuple[_NetRow, ExistingGenerator]](), [], []
    for kind in ("ext_grid", "gen", "sgen", "asymmetric_sgen", "storage", "load"):
        for one in _elements(net, kind):
            if kind == "ext_grid" or one.cells.get("slack"):
                sources.append(costs.added_to(_source(one), kind, one.index))
            elif kind == "load" and not one.controllable:
                kva = one.set_kva
                if follows := profiles.following(one.cells.get("profile"), kva.real, kva.imag, load=True):
                    loads.append(ProfiledLoad(one.name, int(one.cells["bus"]), kva.real, kva.imag, follows))
            else:
                device = _battery(one) if kind == "storage" else _load(one) if kind == "load" else None
                taken.append((one, costs.added_to(device or _generator(one, net, profiles), kind, one.index)))
    notes += costs.unused_notes() + profiles.notes() + _departure_notes(taken, has_costs(net))
    for kind in ("sgen", "asymmetric_sgen", "storage", "load"):
        net[kind].loc[[one.index for one, _ in taken if one.kind == kind], "in_service"] = False
    grid = joined_grid(sources, notes)
    return Devices([device for _, device in taken], grid, tuple(profiles.found.values()), loads)


def _source(one: _NetRow) -> ExistingGenerator:
    grid = replace(unstated_grid(int(one.cells["bus"])), name=one.name)
    pairs = zip(LIMIT_NAMES, _LIMITS, strict=True)
    limits: dict[str, Any] = {name: one.kw(field, getattr(grid, name)) for name, field in pairs}
    return replace(grid, **limits)


def _range(one: _NetRow, kva: complex) -> list[float]:
    """The kW and kvar limits in the element's own direction. One not stated lies at zero or the set power."""
    # A study case scales the installed power down, often to nothing.
    defaults = min(kva.real, 0), max(one.kw("p_mw"), kva.real, 0), min(kva.imag, 0), max(kva.imag, 0)
    least_kw, most_kw, least_kvar, most_kvar = map(one.kw, _LIMITS, defaults)
    return [
        one.kw("min_p_mw", min(least_kw, most_kw)),
        one.kw("max_p_mw", max(least_kw, most_kw)),
        one.kw("min_q_mvar", min(least_kvar, most_kvar)),
        one.kw("max_q_mvar", max(least_kvar, most_kvar)),
    ]


def _generator(one: _NetRow, net: Any, profiles: _Profiles) -> ExistingGenerator:
    kva, holds_voltage = one.set_kva, one.kind == "gen"
    if holds_voltage:
        kva += 1j * KW_PER_MW * np.nan_to_num(net.res_gen.q_mvar[one.index])
    stated = str(one.cells.get("type", ""))
    words = _BETWEEN_WORDS.sub(" ", stated).lower()
    kind = next((kind for kind, pattern in _KINDS.items() if pattern.search(words)), "conventional")
    least_kw, most_kw, least_kvar, most_kvar = _range(one, kva)
    follows = profiles.following(one.cells.get("profile"), kva.real, kva.imag, load=False)
    if follows and one.controllable and "max_p_mw" in one.cells:
        follows = profiles.capped(follows, most_kw, one.name)
    kvar_per_kw = None
    if not one.controllable:
        least_kw, most_kw = min(kva.real, 0), max(most_kw, kva.real, 0)
    if not one.controllable and not holds_voltage:
        least_kvar = most_kvar = kva.imag
        kvar_per_kw = kva.imag / kva.real if kva.real and kva.imag else None
    return replace(
        _injecting(one, kind, kva.real, kva.imag, least_kw, most_kw, least_kvar, most_kvar),
        voltage_pu=float(one.cells["vm_pu"]) if holds_voltage else None,
        kind_from=f"type {stated}" if stated not in ("", "wye", "delta") else "",
        dispatchable=one.controllable or kind == "battery",
        kvar_per_kw=kvar_per_kw,
        follows=follows,
    )


def _load(one: _NetRow) -> ExistingGenerator:
    return _drawing(one, "load", *_range(one, one.set_kva))


def _battery(one: _NetRow) -> ExistingGenerator:
    # As in pandapower, limits bind only if it is controllable. Otherwise they still tell its size.
    size_kw = max(abs(one.kw("min_p_mw")), abs(one.kw("max_p_mw"))) or one.kw("sn_mva") or abs(one.kw("p_mw"))
    least_kw, most_kw = -size_kw, size_kw
    if one.controllable:
        least_kw, most_kw = one.kw("min_p_mw", least_kw), one.kw("max_p_mw", most_kw)
    battery = _drawing(one, "battery", least_kw, most_kw, 0.0, 0.0)
    if not (capacity_kwh := one.kw("max_e_mwh")):
        return battery
    min_kwh, efficiency = one.kw("min_e_mwh"), float(one.cells.get("efficiency_percent", 1.0))
    initial_kwh = max(capacity_kwh * float(one.cells.get("soc_percent", 0.0)) / 100, min_kwh)
    store = EnergyStore(
        capacity_kwh, initial_kwh, min_kwh, efficiency / 100 if efficiency > 1 else efficiency
    )
    return replace(battery, store=store)


def _injecting(one: _NetRow, kind: str, *powers: float) -> ExistingGenerator:
    """An element as a generator. `powers` are its set kW and kvar, and then its limits."""
    named: dict[str, Any] = dict(zip(("p_kw", "q_kvar", *LIMIT_NAMES), map(float, powers), strict=True))
    return ExistingGenerator(one.name, int(one.cells["bus"]), kind, **named, kind_from=f"table {one.kind}")


def _drawing(
    one: _NetRow, kind: str, least_kw: float, most_kw: float, least_kvar: float, most_kvar: float
) -> ExistingGenerator:
    """pandapower counts a load's and a battery's power as drawn, so signs turn and limits change places."""
    drawn = one.set_kva.real, one.set_kva.imag, most_kw, least_kw, most_kvar, least_kvar
    return _injecting(one, kind, *(0.0 - each for each in drawn))


def _departure_notes(taken: list[tuple[_NetRow, ExistingGenerator]], for_opf: bool) -> list[str]:
    names: dict[str, list[str]] = {}
    for one, device in taken:
        for note in _departures(one, device, for_opf):
            names.setdefault(note, []).append(one.name)
    return [note.format(listed(each)) for note, each in names.items()]


def _departures(one: _NetRow, device: ExistingGenerator, for_opf: bool) -> Iterator[str]:
    """Notes on where the market treats an element otherwise than pandapower. Each has a place for names."""
    fixed, battery = not one.controllable, device.kind == "battery"
    if fixed and one.kind == "gen":
        yield "The market does not hold the voltage of {}, whose active power is fixed."
    if one.kind == "load" and "profile" in one.cells:
        yield "Not used: the profiles of {}, which the price steers."
    if battery and device.store:
        yield (
            "Batteries {} do not keep their set power: they trade within their charge, and end with no less "
            "than they began with."
        )
    has_cost = device.cost_per_mwh or device.fixed_cost_per_h or device.cost_per_mw2h
    if fixed and one.kind == "sgen" and has_cost:
        yield "The cost of {} counts, although runopp passes over that of a fixed output."
    if (for_opf or one.kind == "gen") and not (fixed or battery) and not one.cells.keys() >= set(_LIMITS):
        yield "Limits that {} leave open lie at zero or the set power. runopp would have none."
