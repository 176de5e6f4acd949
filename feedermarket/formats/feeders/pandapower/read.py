"""A feeder from a pandapower network or its JSON, by way of pandapower's own per-unit model.

The JSON is read as plain tables, since pandapower's own reader imports whatever module the file names.
"""

import contextlib
import copy
import json
import logging
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from feedermarket.dno.network.feeder import BASE_KVA, Branches, Buses, Feeder, NoCircuit
from feedermarket.errors import InputError, refuse
from feedermarket.formats.feeders.arrays import NOWHERE, make_branches, make_buses, rehome, select
from feedermarket.formats.feeders.imported import Imported, SourceSolution, listed
from feedermarket.formats.feeders.nominal import agreement_note
from feedermarket.formats.feeders.pandapower.devices import Devices, take_devices
from feedermarket.formats.feeders.pandapower.elements import (
    audit_network,
    column,
    in_numpy_type,
    names_of,
    ratings_kva,
    running,
)
from feedermarket.formats.feeders.tidy import SlackSource, check_size, made_unique, tidy
from feedermarket.formats.files.text import read_text
from feedermarket.messages.arrays import Floats, Ints
from feedermarket.messages.units import KW_PER_MW

_NO_VOLTAGE_LIMITS = (0.0, 2.0)
"""What pandapower fills in for a bus that has none."""
_NO_CIRCUIT = NoCircuit("pandapower's phase and zero-sequence data are not read")

_SETTINGS = ("name", "f_hz", "sn_mva", "sn_kva", "version", "format_version", "std_types", "user_pf_options")
_OBJECT_TABLES = (
    "controller",
    "characteristic",
    "protection",
    "output_writer",
    "q_capability_characteristic",
)
_UNUSED_TABLES = ("line_geodata", "group", "measurement")
_ZONE = re.compile(r", (?!dateutil)([\w/+:-]+)\]")
_SAVE_AGAIN = "save the network with pandapower.to_json"


def read_pandapower(path: Path) -> Imported:
    content = _content(path)
    pandapower, objects = _load_pandapower(path), []
    with _pandapower_faults(path):
        net = pandapower.create_empty_network()
        del net["format_version"]  # Older files have none, and then their version stands for it.
        for key, item in content.items():
            if key in _SETTINGS:
                net[key] = _plain(item)
            elif key == "profiles" and isinstance(item, dict):
                tables = {name: each for name, each in item.items() if isinstance(each, dict)}
                net[key] = {
                    name: _table(each, path)
                    for name, each in tables.items()
                    if each.get("_class") == "DataFrame"
                }
            elif isinstance(item, dict) and item.get("_class") in ("DataFrame", "GeoDataFrame"):
                if key.startswith(("res_", "_")) or key in _UNUSED_TABLES or item["_class"] != "DataFrame":
                    continue
                table = _table(item, path)
                if key not in _OBJECT_TABLES:
                    net[key] = table
                elif len(table) and key != "controller":
                    objects.append(key)
                elif len(table):
                    net[key] = table.assign(object=None)
        controllers, net["controller"] = net["controller"], net["controller"].iloc[:0]
        pandapower.convert_format(net)
        net["controller"] = controllers
    imported = convert_network(net, path)
    notes = [f"Left out, since they hold Python objects: the tables {listed(objects)}."] * bool(objects)
    feeder = replace(imported.feeder, name=net.name or path.stem)
    return replace(imported, feeder=feeder, notes=(*notes, *imported.notes), files=(path,))


def _content(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        content = json.loads(text)
        if isinstance(content, dict) and content.get("_class") == "pandapowerNet":
            content = _parsed(content.get("_object"))
    except json.JSONDecodeError as error:
        raise refuse(path, f"line {error.lineno}", f"this is not JSON: {error.msg}", _SAVE_AGAIN) from None
    except (RecursionError, ValueError):
        raise refuse(path, "", "the JSON is nested too deeply, or has a vast number", _SAVE_AGAIN) from None
    buses = content.get("bus") if isinstance(content, dict) else None
    if not isinstance(buses, dict) or buses.get("_class") != "DataFrame":
        raise refuse(path, "", "this is not a pandapower network, of release 2 or later", _SAVE_AGAIN)
    return content


def _parsed(item: Any) -> Any:
    return json.loads(item) if isinstance(item, str) else item


def _plain(item: Any) -> Any:
    """numpy's numbers are saved as tagged objects. Any other tagged object is dropped."""
    if not isinstance(item, dict):
        return item
    if "_module" not in item:
        return {key: _plain(value) for key, value in item.items()}
    return item.get("_object") if item["_module"] == "numpy" else None


def _table(item: dict[str, Any], path: Path) -> pd.DataFrame:
    body = _parsed(item["_object"])
    if item.get("orient", "split") != "split":
        table = pd.DataFrame(body)
    else:
        check_size(path, len(body["data"]), "rows in one table")
        rows = [[_plain(cell) for cell in row] for row in body["data"]]
        table = pd.DataFrame(rows, index=body["index"], columns=body["columns"], dtype=object)
    for name, kind in (item.get("dtype") or {}).items():
        if name in table:
            convert = _clock_times if str(kind).startswith("datetime") else in_numpy_type
            table[name] = convert(table[name], str(kind))
    return table.set_axis(table.index.astype("int64")) if len(table) == 0 else table


def _clock_times(column: pd.Series, kind: str) -> pd.Series:
    """A column's local times. They are saved in UTC, and their zone in the column's type."""
    if column.map(type).eq(int).all():
        times = pd.to_datetime(column.astype("int64"), unit="ms", utc=True)
    else:
        times = pd.to_datetime(column, format="ISO8601", utc=True, errors="coerce")
    zone = _ZONE.search(kind)
    return times.dt.tz_convert(zone[1] if zone else "UTC").dt.tz_localize(None)


def _load_pandapower(file: object) -> Any:
    try:
        import pandapower
    except ImportError:
        fix = "install it: pip install 'feedermarket[pandapower]'"
        raise refuse(file, "", "reading a pandapower network needs pandapower", fix) from None
    return pandapower


@contextlib.contextmanager
def _pandapower_faults(file: object) -> Iterator[None]:
    """Silence pandapower, and turn the many ways in which it fails on a bad network into one fault."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        problem = f"pandapower cannot solve this network ({type(error).__name__}: {str(error)[:300]})"
        raise refuse(file, "", problem, "correct it until pandapower.runpp succeeds") from None
    finally:
        logger.setLevel(level)


def convert_network(network: object, file: object) -> Imported:
    """The caller's network is left as it was."""
    pandapower = _load_pandapower(file)
    if not isinstance(network, pandapower.pandapowerNet):
        problem = f"a {type(network).__name__} is not a feeder"
        raise refuse("feeder", "", problem, "pass a pandapower network, a path or a bundled name")
    from pandapower.pd2ppc import _pd2ppc

    with _pandapower_faults(file):
        check_size(file, len(network.bus))
        net = _plain_copy(network, file)
        notes = audit_network(net, file)
        pandapower.runpp(net, calculate_voltage_angles=True, numba=False)
        names = dict(zip(net.bus.index, names_of(net.bus, "{}"), strict=True))
        _freeze_extended_wards(net, pandapower)
        solution = _solution(net, names)
        devices = take_devices(net, file, notes)
        net._ppc, _ = _pd2ppc(net)  # The public to_ppc leaves out the columns that hold iron losses.
        row_of = net._pd2ppc_lookups["bus"]
        feeder, home = _feeder(net, names, file)
        feeder = _with_devices(feeder, devices, row_of)
        sources = _sources(net, row_of)
    number = np.cumsum(home == np.arange(len(home))) - 1
    sources = [replace(source, bus=int(number[source.bus])) for source in sources]
    feeder = replace(rehome(feeder, home), slack=sources[0].bus, slack_voltage_pu=sources[0].voltage_pu)
    feeder = replace(feeder, grid=feeder.grid and replace(feeder.grid, bus=feeder.slack))
    if feeder.aliases:
        notes.append(
            f"Merged across closed switches, and still known by name: buses {listed(feeder.aliases)}."
        )
    feeder = tidy(feeder, sources, lambda *_: (str(file), ""), notes, islands_allowed=True)
    return Imported(feeder, (*notes, agreement_note(feeder, solution)), solution=solution)


def _plain_copy(network: Any, file: object) -> Any:
    """A copy of the network without pandas' extension types, whose NA is neither true nor false."""
    net = copy.deepcopy(network)
    for name, table in net.items():
        for field, kind in table.dtypes.items() if isinstance(table, pd.DataFrame) else ():
            if not isinstance(kind, np.dtype):
                table[field] = in_numpy_type(table[field], str(kind))
            if field in ("in_service", "closed") and len(empty := table.index[table[field].isna()]):
                raise refuse(file, f"{name}, index {empty[0]}", f"{field} is empty", "give True or False")
    return net


def _freeze_extended_wards(net: Any, pandapower: Any) -> None:
    """Replace each extended ward by a plain one that draws the same in the solved network."""
    for one in running(net, "xward").itertuples():
        solved = net.res_xward.loc[one.Index]
        if np.isfinite(square := net.res_bus.vm_pu[one.bus] ** 2):
            constant = solved.p_mw - one.pz_mw * square, solved.q_mvar - one.qz_mvar * square
            pandapower.create_ward(net, one.bus, *constant, one.pz_mw, one.qz_mvar)
    net.xward = net.xward.iloc[:0]


def _with_devices(feeder: Feeder, devices: Devices, row_of: Ints) -> Feeder:
    return replace(
        feeder,
        generators=tuple(replace(one, bus=int(row_of[one.bus])) for one in devices.generators),
        grid=devices.grid,
        profiles=devices.profiles,
        profiled_loads=tuple(replace(one, bus=int(row_of[one.bus])) for one in devices.profiled_loads),
    )


def _solution(net: Any, names: dict[int, str]) -> SourceSolution:
    voltage_pu = {names[bus]: float(pu) for bus, pu in net.res_bus.vm_pu.dropna().items()}
    series_mw = sum(net[f"res_{kind}"].pl_mw.sum() for kind in ("line", "trafo", "trafo3w", "impedance"))
    wards = running(net, "ward")
    shunt_mw = net.res_shunt.p_mw.sum() + np.nansum(
        wards.pz_mw * net.res_bus.vm_pu[wards.bus].to_numpy() ** 2
    )
    return SourceSolution("pandapower", voltage_pu, float(series_mw + shunt_mw) * KW_PER_MW)


def _sources(net: Any, row_of: Ints) -> list[SlackSource]:
    grids, gens = running(net, "ext_grid"), running(net, "gen")
    found = [(one.bus, one.vm_pu, one.va_degree) for one in grids.itertuples()]
    found += [(one.bus, one.vm_pu, 0.0) for one in gens.itertuples() if one.slack]
    return [
        SlackSource(int(row_of[bus]), float(pu), float(angle))
        for bus, pu, angle in found
        if net.bus.in_service[bus]
    ]


def _feeder(net: Any, names: dict[int, str], file: object) -> tuple[Feeder, Ints]:
    """All of pandapower's internal buses, and a home for each that removes those that stand for nothing."""
    from pandapower.pypower import idx_brch, idx_bus

    bus, branch = net._ppc["bus"].real, net._ppc["branch"].real
    if branch[:, [idx_brch.BR_R_ASYM, idx_brch.BR_X_ASYM]].any():
        problem = "an impedance differs by direction, which is not supported"
        raise refuse(file, "impedance", problem, "make rtf_pu and xtf_pu equal to rft_pu and xft_pu")
    buses, aliases, named = _buses(net, names)
    branches = _branches(net)
    live = bus[:, idx_bus.BUS_TYPE] != idx_bus.NONE
    closed = (branch[:, idx_brch.BR_STATUS] > 0) & live[branches.start] & live[branches.end]
    half_kw = net.sn_mva * KW_PER_MW / 2 * closed
    # What a branch draws at no load, beyond its symmetric charging, goes to its ends.
    at_start = branch[:, idx_brch.BR_G] * half_kw / branches.ratio**2
    np.add.at(buses.shunt_kw, branches.start, at_start)
    np.add.at(
        buses.shunt_kw, branches.end, (branch[:, idx_brch.BR_G] + branch[:, idx_brch.BR_G_ASYM]) * half_kw
    )
    np.add.at(buses.shunt_kvar, branches.end, branch[:, idx_brch.BR_B_ASYM] * half_kw)
    branches = select(branches, closed)

    # An open switch leaves its line hanging from one bus, which still feeds its charging.
    ends, other_ends = np.append(branches.start, branches.end), np.append(branches.end, branches.start)
    degree = np.bincount(ends, minlength=len(bus))
    home = np.where(named | (degree > 0), np.arange(len(bus)), NOWHERE)
    hanging = ~named[ends] & (degree[ends] == 1)
    home[ends[hanging]] = other_ends[hanging]
    name = str(net.name or "pandapower")
    return Feeder(name, buses, branches, 0, 1.0, aliases=aliases, no_circuit=_NO_CIRCUIT), home


def _buses(net: Any, names: dict[int, str]) -> tuple[Buses, dict[str, int], Any]:
    from pandapower.pypower import idx_bus

    bus, rows = net._ppc["bus"].real, net._pd2ppc_lookups["bus"][net.bus.index]
    first: dict[int, str] = {}
    aliases = {
        name: row
        for name, row in zip(names.values(), rows.tolist(), strict=True)
        if first.setdefault(row, name) != name
    }
    inner = made_unique([*names.values(), *["star point"] * len(bus)])[len(names) :]
    gens = running(net, "gen")
    lowest, highest, x, y = np.full((4, len(bus)), np.nan)
    for limits, tighten, name in ((lowest, np.fmax, "min_vm_pu"), (highest, np.fmin, "max_vm_pu")):
        for table, at in ((net.bus, rows), (gens, net._pd2ppc_lookups["bus"][gens.bus.to_numpy(int)])):
            given = column(table, name, np.nan)
            tighten.at(limits, at, np.where(np.isin(given, _NO_VOLTAGE_LIMITS), np.nan, given))
    x[rows], y[rows] = _coordinates(net.bus)
    buses = make_buses(
        [first.get(row, inner[row]) for row in range(len(bus))],
        base_kv=bus[:, idx_bus.BASE_KV],
        load_kw=bus[:, idx_bus.PD] * KW_PER_MW,
        load_kvar=bus[:, idx_bus.QD] * KW_PER_MW,
        shunt_kw=bus[:, idx_bus.GS] * KW_PER_MW,
        shunt_kvar=bus[:, idx_bus.BS] * KW_PER_MW,
        voltage_min_pu=lowest,
        voltage_max_pu=highest,
        x=x,
        y=y,
    )
    return buses, aliases, np.isin(np.arange(len(bus)), rows)


def _coordinates(buses: Any) -> Floats:
    """The x and the y of all buses, from the GeoJSON point that each may have."""
    points = np.full((len(buses), 2), np.nan)
    for row, geo in enumerate(buses.get("geo", ())):
        with contextlib.suppress(TypeError, ValueError, KeyError):
            points[row] = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
    return points.T


def _branches(net: Any) -> Branches:
    from pandapower.pypower import idx_brch

    branch, base = net._ppc["branch"].real, net.sn_mva * KW_PER_MW / BASE_KVA
    names, rating_kva = [""] * len(branch), np.full(len(branch), np.inf)
    ratio = np.where(branch[:, idx_brch.TAP] == 0, 1.0, branch[:, idx_brch.TAP])
    for kind, (first, last) in net._pd2ppc_lookups["branch"].items():
        table = net.switch[net._impedance_bb_switches] if kind == "switch" else net[kind]
        own = names_of(table, kind + " {}")
        sides = (" hv", " mv", " lv") if kind == "trafo3w" else ("",)
        names[first:last] = [name + side for side in sides for name in own]
        rating_kva[first:last] = ratings_kva(net, kind, ratio[first:last])
    return make_branches(
        names,
        branch[:, idx_brch.F_BUS],
        branch[:, idx_brch.T_BUS],
        r_pu=branch[:, idx_brch.BR_R] / base,
        x_pu=branch[:, idx_brch.BR_X] / base,
        charging_pu=branch[:, idx_brch.BR_B] * base,
        ratio=ratio,
        shift_deg=branch[:, idx_brch.SHIFT],
        rating_kva=rating_kva,
        rating_is_current=True,
    )
