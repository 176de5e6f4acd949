"""Holds a pandapower network to the table of fields."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from feedermarket.formats.feeders.fields import Audit
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.feeders.pandapower.elements import column, has_costs, names_of, running
from feedermarket.formats.feeders.pandapower.fields import TABLE
from feedermarket.messages.arrays import Bools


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
    """For a network that is meant for runopp, which reads ratings in its own way."""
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
