"""What pandapower's tables hold beyond its per-unit model: names, ratings, and fields that need a note."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from feedermarket.formats.feeders.arrays import rating_of_both_ends
from feedermarket.formats.feeders.fields import Audit
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.feeders.pandapower.fields import TABLE
from feedermarket.messages.arrays import Bools, Floats
from feedermarket.messages.units import KW_PER_MW

_PLACEHOLDER_KA = 100.0
"""No conductor carries this. Converted cases hold such ratings where the original had none."""
_NUMBER_TYPE = re.compile(r"float|double|decimal|int(?!erval)")


def in_numpy_type(cells: pd.Series, kind: str) -> pd.Series:
    """A column of the pandas type `kind`, be it nullable, Arrow or categorical, with NaN or None for NA."""
    kind, missing = kind.lower(), cells.isna()
    cells = cells.astype(object).where(~missing, None)
    if kind == "category":
        kind = "float" if missing.all() else pd.api.types.infer_dtype(cells)
    if _NUMBER_TYPE.search(kind) and kind != "mixed-integer":
        numbers = pd.to_numeric(cells)
        return numbers if "int" in kind and not missing.any() else numbers.astype(float)
    return cells.astype(bool) if kind == "bool" or ("bool" in kind and not missing.any()) else cells


def running(net: Any, kind: str) -> Any:
    """The rows that are in service. A table that this release lacks has none."""
    table = net.get(kind, ())
    return table[table.in_service.astype(bool)] if len(table) and "in_service" in table else table


def has_costs(net: Any) -> bool:
    return bool(len(net.poly_cost) or len(net.pwl_cost))


def column(table: Any, name: str, default: float | Floats) -> Floats:
    """A column as floats. `default` stands for an absent column and for empty cells."""
    values = table[name].to_numpy(float, na_value=np.nan) if name in table else np.full(len(table), np.nan)
    return np.where(np.isnan(values), default, values)


def names_of(table: Any, by_index: str) -> list[str]:
    """The table's names if each row has its own, and otherwise its indices."""
    names = [str(name).strip() for name in table["name"].dropna()] if "name" in table else []
    if len(set(names) - {""}) == len(table):
        return names
    return [by_index.format(index) for index in table.index]


def ratings_kva(net: Any, kind: str, ratio: Floats) -> Floats | float:
    """Rated currents as kVA at 1 p.u. By default pandapower loads transformers by current too."""
    table = net[kind]
    if kind == "line":
        amps_ka = column(table, "max_i_ka", np.inf)
        base_kv = net.bus.vn_kv.loc[table.from_bus].to_numpy(float)
        mva = np.where(amps_ka < _PLACEHOLDER_KA, math.sqrt(3) * base_kv * amps_ka, np.inf)
    elif kind == "trafo":
        high, low = (_winding_mva(net, table, side, "sn_mva") for side in ("hv", "lv"))
        mva = rating_of_both_ends(high, low, ratio)
    elif kind == "trafo3w":
        # Three branches: from the high side to the star point, and from there to each other side.
        high, *others = (_winding_mva(net, table, side, f"sn_{side}_mva") for side in ("hv", "mv", "lv"))
        none = np.full(len(table), np.inf)
        mva = rating_of_both_ends(np.concatenate([high, none, none]), np.concatenate([none, *others]), ratio)
    else:
        return np.inf
    share = column(table, "max_loading_percent", 100.0) / 100 * column(table, "df", 1.0)
    # Its parallel systems are identical, so they fill together.
    usable = np.resize(share * column(table, "parallel", 1.0), len(mva))
    return np.where((mva > 0) & (usable > 0), mva * usable * KW_PER_MW, np.inf)


def _winding_mva(net: Any, table: Any, side: str, rating: str) -> Floats:
    """What the winding's rated current carries at its bus's voltage, which need not be its own."""
    base_kv = net.bus.vn_kv.loc[table[f"{side}_bus"]].to_numpy(float)
    return column(table, rating, np.inf) * base_kv / column(table, f"vn_{side}_kv", base_kv)


def audit_network(net: Any, file: object) -> list[str]:
    audit = Audit(TABLE)
    for kind, table in net.items():
        if kind.startswith(("res_", "_")) or not isinstance(table, pd.DataFrame):
            continue
        rows = running(net, kind)
        if not len(rows):
            continue
        names = pd.Series(names_of(table, "index {}"), table.index)
        if not audit.meet(kind, names=names[rows.index].tolist(), file=file):
            continue
        for field in map(str, rows.columns):
            if audit.reports(kind, field):
                is_set = rows[field].notna() & ~rows[field].astype(object).map(_is_blank).astype(bool)
                if is_set.any():
                    audit.meet(kind, field, names=names[rows.index[is_set]].tolist(), file=file)
    for option, value in (net.get("user_pf_options") or {}).items():
        if value and (option, value) != ("trafo_loading", "current"):
            audit.meet("user_pf_options", str(option), names=[], file=file)
    return audit.notes() + _phase_notes(net) + (_ratings_notes(net) if has_costs(net) else [])


def _phase_notes(net: Any) -> list[str]:
    names = []
    for kind in ("asymmetric_load", "asymmetric_sgen"):
        rows, own = running(net, kind), pd.Series(names_of(net[kind], kind + " {}"), net[kind].index)
        a, b, c = (column(rows, f"p_{at}_mw", 0.0) + 1j * column(rows, f"q_{at}_mvar", 0.0) for at in "abc")
        names += own[rows.index[(a != b) | (b != c)]].tolist()
    note = (
        f"The unequal phases of {listed(names)} are summed, as in runpp. A single phase may break a voltage "
        "limit or a rating that the balanced flow keeps: check with runpp_3ph."
    )
    return [note] if names else []


def _is_blank(cell: object) -> bool:
    return pd.api.types.is_scalar(cell) and not cell


def _ratings_notes(net: Any) -> list[str]:
    """Notes for a network that is meant for runopp, which reads ratings in its own way."""
    notes, unlimited = [], []
    for kind in ("line", "trafo", "trafo3w"):
        rows = running(net, kind)
        if len(rows) and ("max_loading_percent" not in rows or rows.max_loading_percent.isna().any()):
            unlimited.append(kind)
    if unlimited:
        notes.append(
            f"Rated currents limit the flows in {listed(unlimited)} also without a max_loading_percent, "
            "unlike in runopp. Set feeder.file_ratings to false for no limits."
        )
    if names := _rated_where(net, _has_conductance):
        notes.append(
            "Unlike in runopp, the current of iron losses and of g_us_per_km does not count in the ratings "
            f"of {listed(names)}."
        )
    if names := _rated_where(net, _is_off_nominal):
        notes.append(
            f"The rated currents of {listed(names)} are those of the windings. runopp takes sn_mva at the "
            "nominal voltages of the buses, which differ."
        )
    if len(running(net, "impedance")):
        notes.append("An impedance has no rating, although runopp takes its sn_mva for one.")
    return notes


def _rated_where(net: Any, holds: Callable[[Any, Any], Bools]) -> list[str]:
    names = []
    for kind in ("line", "trafo", "trafo3w"):
        rows, own = running(net, kind), pd.Series(names_of(net[kind], kind + " {}"), net[kind].index)
        names += own[rows.index[holds(net, rows) & (column(rows, "max_loading_percent", 0.0) > 0)]].tolist()
    return names


def _has_conductance(_: Any, rows: Any) -> Bools:
    return (column(rows, "pfe_kw", 0.0) != 0) | (column(rows, "g_us_per_km", 0.0) != 0)


def _is_off_nominal(net: Any, rows: Any) -> Bools:
    off = np.zeros(len(rows), bool)
    for side in (each for each in ("hv", "mv", "lv") if f"{each}_bus" in rows):
        off |= column(rows, f"vn_{side}_kv", np.nan) != net.bus.vn_kv.loc[rows[f"{side}_bus"]].to_numpy(float)
    return off
