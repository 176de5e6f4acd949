"""What pandapower's tables hold beyond its per-unit model: names and ratings."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd

from feedermarket.formats.feeders.arrays import rating_of_both_ends
from feedermarket.messages.arrays import Floats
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
    """`default` stands for an absent column and for empty cells."""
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
