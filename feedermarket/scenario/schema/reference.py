"""The schema as JSON Schema, and as the reference part of docs/reference/scenario.md.

`python -m feedermarket.scenario.schema.reference docs/reference/scenario.md` brings that page up to date.
"""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from feedermarket.scenario.schema import limits
from feedermarket.scenario.schema.scenario import Scenario

MARKER = "<!-- The rest is generated from the schema, and a test keeps it current. -->"

_BOUND_NAMES = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}
_BOUND_SIGNS = dict(zip(_BOUND_NAMES.values(), "≥>≤<", strict=True))
_TYPE_WORDS = {"number": "number", "integer": "whole number", "boolean": "true or false", "string": "path"}
_SERIES_FORMS = [{"$ref": "#/$defs/ClockSeries"}, {"$ref": "#/$defs/SeriesFile"}]


def json_schema() -> dict[str, Any]:
    schema = Scenario.model_json_schema()
    _tidy(schema)
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}


def _tidy(node: Any) -> None:
    """Gives its standard name to a bound that pydantic applies after a validator."""
    if isinstance(node, dict):
        for short in _BOUND_NAMES.keys() & node.keys():
            node[_BOUND_NAMES[short]] = node.pop(short)
    for child in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
        _tidy(child)


def with_reference(page: str) -> str:
    """A page with all that follows its marker generated anew."""
    return "\n".join([page.partition(MARKER)[0] + MARKER, "", *_limits(), *_groups(json_schema())])


def _limits() -> list[str]:
    rows = {
        "File size": f"{limits.FILE_BYTES // 2**20} MB",
        "Levels of nesting": f"{limits.NESTING}",
        "YAML aliases": f"{limits.ALIASES:,}",
        "Keys and values, with aliases expanded": f"{limits.VALUES:,}",
        "Slots of a run": f"{limits.SLOTS:,}, of {limits.DAYS} days in all",
        "Steps of a window": f"{limits.STEPS:,}, of {limits.HOURS} hours in all",
        "Agents": f"{limits.AGENTS:,}",
        "Agents × slots": f"{limits.AGENT_SLOTS:,}",
        "Agents × steps², under `newton`": f"{limits.SLOPE_ENTRIES:,}",
        "Households": f"{limits.HOUSEHOLDS:,}",
        "Appliances × steps": f"{limits.APPLIANCE_STEPS:,}",
        "Appliance kinds changed or added": f"{limits.APPLIANCE_KINDS:,}",
        "`links.deadline_ms` over `links.retry_ms`": f"{limits.RETRIES:,}",
    }
    table = [f"| {what} | {most} |" for what, most in rows.items()]
    return ["## Limits", "", "| What | At most |", "| --- | --- |", *table, ""]


def _groups(schema: dict[str, Any]) -> Iterator[str]:
    """A table for each group of keys, headed by the first place where it may stand."""
    definitions = schema["$defs"]
    headings = {"ClockSeries": "Series by hour", "SeriesFile": "Series from a file"}
    _find_headings(schema, "", definitions, headings)
    order = sorted(headings, key=lambda name: headings[name].startswith("Series"))
    yield from _table("Top level", schema, headings, [])
    for name in order:
        group, own = definitions[name], definitions[name]["properties"]
        bases = [other for other in ("SeriesFile", "HeatPumpsSection") if other != name]
        inherited = [
            other
            for other in bases
            if sum(own.get(k) != v for k, v in definitions[other]["properties"].items()) <= 1
        ]
        yield from _table(headings[name], group, headings, [definitions[other] for other in inherited])


def _find_headings(
    group: dict[str, Any], outer: str, definitions: dict[str, Any], headings: dict[str, str]
) -> None:
    for key, field in group["properties"].items():
        for option in field.get("anyOf", [field]):
            inner = option.get("items") or option.get("additionalProperties") or option
            name = inner.get("$ref", "").rpartition("/")[2]
            if name and name not in headings:
                step = ".N" if "items" in option else ".NAME" if "additionalProperties" in option else ""
                headings[name] = f"`{outer}{key}{step}`"
                _find_headings(definitions[name], f"{outer}{key}{step}.", definitions, headings)


def _table(
    heading: str, group: dict[str, Any], headings: dict[str, str], bases: list[dict[str, Any]]
) -> Iterator[str]:
    yield from (f"## {heading}", "", " ".join(group["description"].split()), "")
    fields = group["properties"]
    for base in bases:
        fields = {key: field for key, field in fields.items() if base["properties"].get(key) != field}
        yield from (f"The keys are those of {_link(headings[base['title']])}, with this one.", "")
    yield from ("| Key | Value | Unit | Default | Meaning |", "| --- | --- | --- | --- | --- |")
    for key, field in fields.items():
        default = "required" if key in group.get("required", ()) else _default(field.get("default"))
        cells = (f"`{key}`", _value(field, headings), field.get("x-unit", ""), default, field["description"])
        yield f"| {' | '.join(cells)} |"
    yield ""


def _default(value: Any) -> str:
    if value is None or value == [] or isinstance(value, dict):
        return ""
    return f"`{value:g}`" if isinstance(value, float) else f"`{json.dumps(value).strip(chr(34))}`"


def _link(heading: str) -> str:
    anchor = heading.lower().replace("`", "").replace(".", "").replace(" ", "-")
    return f"[{heading}](#{anchor})"


def _value(field: dict[str, Any], headings: dict[str, str]) -> str:
    if options := field.get("anyOf") or field.get("oneOf"):
        inner = [option for option in options if option.get("type") != "null"]
        if inner[-2:] == _SERIES_FORMS:
            return ", ".join([*(_value(option, headings) for option in inner[:-4]), "[series](#series)"])
        if inner[-1] == _SERIES_FORMS[0]:
            return "[series](#series), not from a file"
        return ", ".join(_value(option, headings) for option in inner)
    if "$ref" in field:
        return _link(headings[field["$ref"].rpartition("/")[2]])
    if "enum" in field or "const" in field:
        return ", ".join(f"`{word}`" for word in field.get("enum") or [field["const"]])
    if "prefixItems" in field:
        return "pair"
    if "items" in field:
        return f"list of {_value(field['items'], headings)}"
    if "additionalProperties" in field:
        return f"names with {_value(field['additionalProperties'], headings)}"
    bounds = [
        f"{sign} {field[name]:,.10g}"
        for name, sign in _BOUND_SIGNS.items()
        if abs(field.get(name, 1e99)) < 1e12
    ]
    return " ".join([field.get("x-form") or _TYPE_WORDS[field["type"]], *bounds[:1]]) + "".join(
        f", {b}" for b in bounds[1:]
    )


if __name__ == "__main__":
    page = Path(sys.argv[1])
    page.write_text(with_reference(page.read_text(encoding="utf-8")), encoding="utf-8")
