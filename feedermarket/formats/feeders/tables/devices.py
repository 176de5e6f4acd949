"""The tables of generators, batteries and priced loads, of profiles, and of the loads that follow them."""

import math
import re
from collections import defaultdict
from collections.abc import Container, Iterator
from datetime import datetime
from typing import Any

import numpy as np

from feedermarket.dno.network.feeder import (
    EnergyStore,
    ExistingGenerator,
    Feeder,
    Following,
    Profile,
    ProfiledLoad,
)
from feedermarket.formats.feeders.tables.cells import DASHES, TableReader, read_flags
from feedermarket.formats.feeders.tables.folder import STORE_COLUMNS
from feedermarket.messages.arrays import Bools, Floats
from feedermarket.messages.units import MINUTES_A_DAY


def read_profiles(cells: TableReader) -> tuple[Profile, ...]:
    """The rows may be in any order."""
    minutes, of_kw, starts = cells.numbers("minute"), cells.numbers("of_kw"), cells.texts("start")
    of_kvar, rows_of = cells.numbers("of_kvar", np.nan), defaultdict[str, list[int]](list)
    for row, name in enumerate(cells.texts("profile")):
        rows_of[name].append(row)
    profiles = []
    for name, own in rows_of.items():
        rows = np.array(own)[np.argsort(minutes[own], kind="stable")]
        step = float(minutes[rows[1]]) if len(rows) > 1 else MINUTES_A_DAY
        uneven = ~np.isclose(minutes[rows], step * np.arange(len(rows)), rtol=1e-9) | (step <= 0)
        for row in rows[uneven][:1].tolist():
            cells.fault(row, "minute", "breaks the profile's steps", "count evenly from 0, as in 0, 15, 30")
        reactive = np.where(np.isnan(of_kvar[rows]), of_kw[rows], of_kvar[rows])
        start = _start(cells, {starts[row]: row for row in own if starts[row]})
        profiles.append(
            Profile(name, step, of_kw[rows], None if np.isnan(of_kvar[rows]).all() else reactive, start)
        )
    return tuple(profiles)


def _start(cells: TableReader, row_of: dict[str, int]) -> str:
    moments = set()
    for text, row in row_of.items():
        try:
            moments.add(datetime.fromisoformat(text).replace(tzinfo=None).isoformat(timespec="minutes"))
        except ValueError:
            cells.fault(
                row, "start", "is not a date in the order of ISO 8601", "write it as 2016-01-31T00:00"
            )
        if len(moments) > 1:
            cells.fault(row, "start", "is a second start of this profile", "state it in one row")
    return min(moments, default="")


def _read_following(
    cells: TableReader, known: Container[str], kw: Floats, kvar: Floats
) -> list[Following | None]:
    """The profile that each row follows. `kw` and `kvar` hold where it does not say what 1 stands for."""
    names = cells.texts("profile")
    unknown = np.array([bool(name) and name not in known for name in names], bool)
    cells.complain(
        unknown,
        "profile",
        "is not among the profiles",
        "add its rows to profiles.csv, beside balanced tables",
    )
    given = [cells.numbers(column, np.nan) for column in ("profile_kw", "profile_kvar")]
    bases = np.where(np.isnan(given), [kw, kvar], given).T.tolist()
    return [Following(name, *base) if name else None for name, base in zip(names, bases, strict=True)]


def read_profiled_loads(
    cells: TableReader, bus_rows: dict[str, int], known: Container[str]
) -> tuple[ProfiledLoad, ...]:
    kw, kvar = cells.numbers("load_kw"), cells.numbers("load_kvar", 0)
    nodes = [text.split() for text in cells.texts("nodes")]
    odd = np.array([len(each) % 2 for each in nodes], bool)
    cells.complain(odd, "nodes", "is not a list of pairs", "write two nodes for each, as in 650.1 650.0")
    cells.complain(~cells.filled("profile"), "profile", "names no profile", "name one, or remove the row")
    columns = (
        cells.names("load"),
        cells.rows_of("bus", bus_rows, "buses").tolist(),
        kw.tolist(),
        kvar.tolist(),
    )
    rows = zip(*columns, _read_following(cells, known, kw, kvar), nodes, strict=True)
    return tuple(
        ProfiledLoad(name, bus, load_kw, load_kvar, follows, tuple(zip(ends[::2], ends[1::2], strict=False)))
        for name, bus, load_kw, load_kvar, follows, ends in rows
        if follows
    )


def profile_rows(feeder: Feeder) -> Iterator[tuple[object, ...]]:
    for one in feeder.profiles:
        of_kvar = [None] * len(one.of_kw) if one.of_kvar is None else one.of_kvar.tolist()
        for at, values in enumerate(zip(one.of_kw.tolist(), of_kvar, strict=True)):
            yield one.name, None if at else one.start, at * one.step_minutes, *values


def profiled_load_rows(feeder: Feeder) -> Iterator[tuple[object, ...]]:
    for one in feeder.profiled_loads:
        follows, nodes = one.follows, " ".join(node for pair in one.pairs for node in pair)
        bus = feeder.buses.name[one.bus]
        yield one.name, bus, one.load_kw, one.load_kvar, follows.profile, follows.kw, follows.kvar, nodes


def read_generators(
    cells: TableReader, bus_rows: dict[str, int], profiles: Container[str] = ()
) -> tuple[ExistingGenerator, ...]:
    kinds = np.array([kind.lower() for kind in cells.texts("kind", "conventional")], str)
    most_kw, is_grid = cells.numbers("p_max_kw", infinite=True), kinds == "grid"
    defaults = {
        "p_min_kw": np.where(is_grid, -np.inf, np.where(kinds == "battery", 0.0 - most_kw, 0.0)),
        "q_min_kvar": np.where(is_grid, -np.inf, 0.0),
        "q_max_kvar": np.where(is_grid, np.inf, 0.0),
    }
    numbers = {
        name: cells.numbers(name, 0) for name in ("p_kw", "q_kvar", "cost_per_mw2h", "fixed_cost_per_h")
    }
    for name, default in defaults.items():
        numbers[name] = np.where(cells.filled(name), cells.numbers(name, 0, infinite=True), default)
    columns: dict[str, list[Any]] = {
        "name": cells.names("generator"),
        "bus": cells.rows_of("bus", bus_rows, "buses").tolist(),
        "kind": kinds.tolist(),
        "p_max_kw": most_kw.tolist(),
        **{name: values.tolist() for name, values in numbers.items()},
        **{name: _optional(cells, name) for name in ("voltage_pu", "cost_per_mwh", "kvar_per_kw")},
        "blocks": _blocks(cells),
        "kind_from": cells.texts("kind_from"),
        "dispatchable": read_flags(cells, "dispatchable").tolist(),
        "store": _stores(cells, kinds == "battery"),
        "follows": _read_following(cells, profiles, most_kw, np.zeros(len(kinds))),
    }
    rows = zip(*columns.values(), strict=True)
    return tuple(ExistingGenerator(**dict(zip(columns, row, strict=True))) for row in rows)


def generator_row(one: ExistingGenerator) -> dict[str, object]:
    """A generator's cells by column, with the bus as a number. Later releases' are empty at their default."""
    row: dict[str, object] = {
        "generator": one.name,
        "kind": one.kind,
        "p_kw": one.p_kw,
        "q_kvar": one.q_kvar,
        "p_min_kw": one.p_min_kw,
        "p_max_kw": one.p_max_kw,
        "q_min_kvar": one.q_min_kvar,
        "q_max_kvar": one.q_max_kvar,
        "voltage_pu": one.voltage_pu,
        "cost_per_mwh": one.cost_per_mwh,
        "cost_per_mw2h": one.cost_per_mw2h,
        "blocks": one.blocks,
        "fixed_cost_per_h": one.fixed_cost_per_h,
        "kind_from": one.kind_from,
        "dispatchable": None if one.dispatchable else False,
        "kvar_per_kw": one.kvar_per_kw,
        "bus": one.bus,
    }
    if one.follows:
        row |= {
            "profile": one.follows.profile,
            "profile_kw": one.follows.kw,
            "profile_kvar": one.follows.kvar,
        }
    if store := one.store:
        row |= {
            "capacity_kwh": store.capacity_kwh,
            "initial_kwh": store.initial_kwh,
            "min_kwh": store.min_kwh,
            "round_trip_efficiency": store.round_trip_efficiency,
            "inverter_kva": store.inverter_kva,
        }
    return row


def _optional(cells: TableReader, column: str) -> list[float | None]:
    return [None if math.isnan(value) else value for value in cells.numbers(column, np.nan).tolist()]


def _stores(cells: TableReader, is_battery: Bools) -> list[EnergyStore | None]:
    for column in STORE_COLUMNS:
        cells.complain(cells.filled(column) & ~is_battery, column, "is for a battery", "set kind to battery")
    least = cells.numbers("min_kwh", 0)
    initial = np.where(cells.filled("initial_kwh"), cells.numbers("initial_kwh", 0), least)
    columns = initial.tolist(), least.tolist(), cells.numbers("round_trip_efficiency", 1).tolist()
    rows = zip(_optional(cells, "capacity_kwh"), *columns, _optional(cells, "inverter_kva"), strict=True)
    return [None if row[0] is None else EnergyStore(row[0], *row[1:]) for row in rows]


def _blocks(cells: TableReader) -> list[tuple[tuple[float, float], ...]]:
    """A cell such as `500@20 900@35` holds each block's upper end in kW, and its cost per MWh."""
    found: list[tuple[tuple[float, float], ...]] = []
    for row, text in enumerate(cells.texts("blocks")):
        words = re.sub(r"\s*@\s*", "@", text).split() if text.strip(DASHES) else []
        try:
            found.append(tuple((float(kw), float(cost)) for kw, cost in (word.split("@") for word in words)))
        except ValueError:
            fix = "write kW@cost for each, with decimal points, as in 500@20 900@35.5"
            cells.fault(row, "blocks", "is not a list of blocks", fix)
            found.append(())
    return found
