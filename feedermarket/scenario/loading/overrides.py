"""`--set KEY=VALUE`, and the same from Python as a mapping."""

import dataclasses
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import BaseModel

from feedermarket.errors import Fault, InputError, refuse
from feedermarket.messages.units import HOURS_A_DAY
from feedermarket.scenario.loading.document import parse_yaml
from feedermarket.scenario.schema import limits
from feedermarket.scenario.schema.findings import Key, dotted
from feedermarket.scenario.schema.paths import Typed
from feedermarket.scenario.schema.values import as_number, shown

Overrides = Sequence[str] | Mapping[str, Any]

_KEY = re.compile(r"[^.\[\]]+(\.[^.\[\]]+)*")
_INDEX = re.compile(r"-?[0-9]{1,9}")
_INSTEAD_OF: dict[Key, Key] = {
    ("horizon", "days"): ("horizon", "slots"),
    ("horizon", "slots"): ("horizon", "days"),
}


def apply_overrides(data: dict[str, Any], overrides: Overrides, file: str) -> tuple[list[Key], list[Fault]]:
    """Changes `data` in place, in order. Gives the keys that were set, and the faults of the rest."""
    keys: list[Key] = []
    faults: list[Fault] = []
    for override in [overrides] if isinstance(overrides, str) else overrides:
        name = str(override).partition("=")[0].strip()
        try:
            value = overrides[override] if isinstance(overrides, Mapping) else _value_of(override)
            keys.append(assign(data, _split(name), _plain(value, 0)))
            if value is not None and keys[-1] in _INSTEAD_OF:
                assign(data, _INSTEAD_OF[keys[-1]], None)
        except InputError as error:
            faults += [
                dataclasses.replace(each, file=file, place=f"override {name}") for each in error.faults
            ]
    return keys, faults


def _refuse(problem: str, fix: str) -> InputError:
    return refuse("", "", problem, fix)


def _value_of(override: str) -> Any:
    text = str(override).partition("=")[2].strip()
    if not text:
        raise _refuse("there is no value", "write KEY=VALUE, as in seed=2; KEY=null restores the default")
    document = parse_yaml(text, "")
    if document.faults:
        raise InputError(document.faults)
    return document.data


def _split(name: str) -> list[str]:
    name = re.sub(r"\[(-?[0-9]+)\]", r".\1", name.lower())
    if not _KEY.fullmatch(name) or name.count(".") >= limits.NESTING:
        raise _refuse(f"{shown(name)} is not a key", "write a dotted key, as in generators.0.bus")
    return [part.strip() for part in name.split(".")]


def _plain(value: Any, depth: int) -> Any:
    """A copy of a Python value in the form that the YAML reader gives."""
    if depth > limits.NESTING:
        raise _refuse(f"the nesting is deeper than {limits.NESTING} levels", "give a flatter value")
    if isinstance(value, BaseModel):
        value = value.model_dump(mode="json")
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name).lower(): _plain(item, depth + 1) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        if len(value) > limits.VALUES:
            raise _refuse(f"the list holds more than {limits.VALUES:,} values", "give a shorter one")
        return [_plain(item, depth + 1) for item in value]
    return Typed(value) if isinstance(value, str | os.PathLike) else value


def assign(data: dict[str, Any], parts: Sequence[str | int], value: Any) -> Key:
    """Sets one key, making the groups above it where they are absent. None takes the key or item out."""
    key: Key = ()
    holder: Any = data
    for depth, part in enumerate(parts):
        step = _index(holder, str(part), key) if isinstance(holder, list) else str(part)
        key = (*key, step)
        if isinstance(holder, dict):
            holder.setdefault(step, None)
        if depth + 1 < len(parts):
            if parts[depth + 1] == "by_hour" and as_number(holder[step]) is not None:
                holder[step] = {"by_hour": [holder[step]] * HOURS_A_DAY}  # The other hours keep the number.
            elif not isinstance(holder[step], dict | list):
                holder[step] = [] if _INDEX.fullmatch(str(parts[depth + 1])) else {}
            holder = holder[step]
    if value is not None:
        holder[key[-1]] = value
        return key
    del holder[key[-1]]
    # Later items move up, so their lines in the file no longer apply.
    return key[:-1] if isinstance(holder, list) else key


def _index(items: list[Any], part: str, key: Key) -> int:
    """The index that a part of a key names. One past the end adds an item."""
    if not _INDEX.fullmatch(part):
        fix = f"name an item by its index, as in {dotted(key)}.0, or set all of {dotted(key)}"
        raise _refuse(f"{dotted(key)} is a list", fix)
    index = int(part)
    if not -len(items) <= index <= len(items):
        fix = f"count from 0; index {len(items)} adds an item"
        raise _refuse(f"{dotted(key)} has no item {index}: it holds {len(items)}", fix)
    if index == len(items):
        items.append(None)
    return index % len(items)
