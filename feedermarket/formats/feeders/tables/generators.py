"""The table of generators, batteries and priced loads, which both kinds of folder have."""

import math
import re
from collections.abc import Container
from typing import Any

import numpy as np

from feedermarket.dno.network.feeder import EnergyStore, ExistingGenerator
from feedermarket.formats.feeders.tables.cells import DASHES, TableReader, read_flags
from feedermarket.formats.feeders.tables.profiles import read_following
from feedermarket.messages.arrays import Bools

_STORE = ("capacity_kwh", "initial_kwh", "min_kwh", "round_trip_efficiency", "inverter_kva")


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
        "follows": read_following(cells, profiles, most_kw, np.zeros(len(kinds))),
    }
    rows = zip(*columns.values(), strict=True)
    return tuple(ExistingGenerator(**dict(zip(columns, row, strict=True))) for row in rows)


def generator_row(one: ExistingGenerator) -> dict[str, object]:
    """By column, with the bus as a number. What a later release added is empty where it has its default."""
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
    for column in _STORE:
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
