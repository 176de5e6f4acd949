"""Checks data against the schema, and words each fault with its fix.

A faulty value is replaced by its default or an example and marked as doubtful. The rest of the scenario can
then be checked against the feeder and the files, so that the user hears of every fault at once.
"""

import copy
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, get_origin

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from feedermarket.scenario.schema import Scenario
from feedermarket.scenario.schema.findings import MOST_FAULTS_LISTED, Findings, Key, dotted
from feedermarket.scenario.schema.section import Section, is_form, sections_in
from feedermarket.scenario.schema.values import nearest, shown

_BOUNDS = {
    "greater_than": ("gt", "above"),
    "greater_than_equal": ("ge", "at least"),
    "less_than": ("lt", "below"),
    "less_than_equal": ("le", "at most"),
}


def validate(data: dict[str, Any], folder: Path, findings: Findings) -> Scenario:
    """The scenario, with stand-ins for the values that `findings` then holds faults of."""
    outcome = _attempt(data, folder)
    if isinstance(outcome, list):
        _report(outcome[: 2 * MOST_FAULTS_LISTED], findings)
        if len(outcome) > 2 * MOST_FAULTS_LISTED:
            raise findings.error()
    while isinstance(outcome, list):
        for error in outcome:
            findings.doubt(_replace(data, error))
        outcome = _attempt(data, folder)
    return outcome


def _attempt(data: dict[str, Any], folder: Path) -> Scenario | list[ErrorDetails]:
    try:
        return Scenario.model_validate(data, context={"folder": folder})
    except ValidationError as error:
        return error.errors(include_url=False)


def _report(errors: list[ErrorDetails], findings: Findings) -> None:
    meant: list[Key] = []
    for error in errors:
        if error["type"] == "extra_forbidden":
            key, section = _key(error), _section_holding(error["loc"])
            meant += [(*key[:-1], guess) for guess in _guesses(str(key[-1]), section)]
            findings.add(key, "this key is unknown", _fix_for_unknown(str(key[-1]), error["input"], section))
    for error in errors:
        if error["type"] != "extra_forbidden" and not (error["type"] == "missing" and _key(error) in meant):
            findings.add(_key(error), *_wording(error))
    for key in meant:
        findings.doubt(key)


def _key(error: ErrorDetails) -> Key:
    *outer, last = error["loc"]
    unknown = error["type"] == "extra_forbidden"
    return (*(part for part in outer if not is_form(part)), *([last] if unknown or not is_form(last) else []))


def _wording(error: ErrorDetails) -> tuple[str, str]:
    kind, value, context = error["type"], error["input"], error.get("ctx", {})
    if kind == "wrong_value":
        return context["problem"], context["fix"]
    if kind == "missing":
        field = _section_holding(error["loc"]).model_fields[str(error["loc"][-1])]
        example = str(_example(error)).replace("'", "")
        return "this key is missing", f"add it, as in `{error['loc'][-1]}: {example}`. {field.description}"
    if kind in _BOUNDS:
        name, words = _BOUNDS[kind]
        return f"{shown(value)} is out of range", f"write a number that is {words} {context[name]:,.12g}"
    if kind == "dict_type":
        return f"{shown(value)} is not a group of names", "write {NAME: ..., NAME: ...}, with no `- `"
    if kind == "model_type":
        keys = ", ".join(_section_holding((*error["loc"], "")).model_fields)
        layout = "write `key: value` with a space after the colon, indented or in { }"
        if keys.startswith("file,") and isinstance(value, str):
            layout = f"write {{file: {value}}}"
        return f"{shown(value)} is not a group of keys", f"{layout}. The keys: {keys}"
    if kind == "tuple_type":
        return f"{shown(value)} is not a list", "start each item with `- `, or put the items in [ ]"
    if kind in ("too_long", "string_too_long"):
        return f"{shown(value)} is too long", f"keep its length to {context['max_length']:,}"
    return f"{shown(value)} is not accepted here", error["msg"]


def _section_holding(location: Key) -> type[Section]:
    """The group of keys in which the last part of a location stands."""
    choices: list[type[Section]] = [Scenario]
    parts = iter(location[:-1])
    for part in parts:
        if is_form(part):
            choices = [choice for choice in choices if part == f"<{choice.__name__}>"] or choices
        elif isinstance(part, str):
            annotation = choices[0].model_fields[part].annotation
            choices = list(sections_in(annotation))
            if get_origin(annotation) is dict:
                next(parts, None)
    return choices[0]


def _guesses(name: str, section: type[Section]) -> list[str]:
    # People often leave the unit off a key.
    longer = [known for known in section.model_fields if known.startswith(f"{name}_")]
    return nearest(name, longer) or longer[:1] or nearest(name, section.model_fields)


def _fix_for_unknown(name: str, value: Any, section: type[Section]) -> str:
    if value is None and name.isdigit():
        return "write numbers with a decimal point and no thousands separator: a comma starts a new key"
    if value is None and (":" in name or "=" in name):
        return "write `key: value`, with a colon and a space"
    homes = [dotted(key) for key in _all_keys() if name in (key[-1], dotted(key))]
    fixes = [f"write {guess}" for guess in _guesses(name, section)]
    if homes:
        fixes.insert(0, f"move it to {' or '.join(homes[:3])}, and mind the indentation")
    return ", or ".join(fixes) or f"remove it. The keys here: {', '.join(section.model_fields)}"


@cache
def _all_keys() -> tuple[Key, ...]:
    return tuple(_every_key(Scenario, ()))


def _every_key(section: type[Section], outer: Key) -> Iterator[Key]:
    yield from ((*outer, name) for name in section.model_fields)
    for name, field in section.model_fields.items():
        for inner in sections_in(field.annotation):
            yield from _every_key(inner, (*outer, name))


def _example(error: ErrorDetails) -> Any:
    field = _section_holding(error["loc"]).model_fields[str(error["loc"][-1])]
    return copy.deepcopy((field.examples or [None])[0])


def _replace(data: dict[str, Any], error: ErrorDetails) -> Key:
    """Takes a faulty value out of the data, or puts a missing one in. Gives the key that changed."""
    key = _key(error)
    while isinstance(key[-1], int) and error["type"] != "model_type":
        key = key[:-1]
    holder: Any = data
    for part in key[:-1]:
        holder = holder[part]
    if error["type"] == "model_type":
        holder[key[-1]] = {}
    elif error["type"] == "missing":
        holder[key[-1]] = _example(error)
    else:
        holder.pop(key[-1], None)
    return key
