"""pandapower's JSON, read as plain tables. Its own reader imports whatever module the file names."""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from feedermarket.errors import refuse
from feedermarket.formats.feeders.checks import check_size
from feedermarket.formats.feeders.imported import Imported, listed
from feedermarket.formats.feeders.pandapower.convert import (
    convert_network,
    load_pandapower,
    pandapower_faults,
)
from feedermarket.formats.feeders.pandapower.elements import in_numpy_type
from feedermarket.formats.files.text import read_text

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
    pandapower, objects = load_pandapower(path), []
    with pandapower_faults(path):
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
    for column, kind in (item.get("dtype") or {}).items():
        if column in table:
            convert = _clock_times if str(kind).startswith("datetime") else in_numpy_type
            table[column] = convert(table[column], str(kind))
    return table.set_axis(table.index.astype("int64")) if len(table) == 0 else table


def _clock_times(column: pd.Series, kind: str) -> pd.Series:
    """They are saved in UTC, and their zone in the column's type."""
    if column.map(type).eq(int).all():
        times = pd.to_datetime(column.astype("int64"), unit="ms", utc=True)
    else:
        times = pd.to_datetime(column, format="ISO8601", utc=True, errors="coerce")
    zone = _ZONE.search(kind)
    return times.dt.tz_convert(zone[1] if zone else "UTC").dt.tz_localize(None)
