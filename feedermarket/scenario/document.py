"""A scenario as plain data: YAML with the line of each key, and the overrides laid over it.

The tree is built from the parser's events rather than by a YAML loader. That way no tag constructs
anything, scalars stay as they were written, and the limits apply before an alias is expanded.
"""

import dataclasses
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import yaml
from pydantic import BaseModel

from feedermarket.errors import Fault, InputError, refuse
from feedermarket.messages.units import HOURS_A_DAY
from feedermarket.scenario.schema import limits
from feedermarket.scenario.schema.faults import Key, dotted
from feedermarket.scenario.schema.values import Typed, as_number, shown

_PARSER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NULLS = ("", "~", "null", "Null", "NULL")
_PLAIN_TAGS = {None, "!"} | {
    f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "timestamp", "null", "map", "seq")
}
_TYPOGRAPHIC_QUOTES = re.compile("[“„‘‚«](.*)[”“’‘»]")
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")

Overrides = Sequence[str] | Mapping[str, Any]

_KEY = re.compile(r"[^.\[\]]+(\.[^.\[\]]+)*")
_INDEX = re.compile(r"-?[0-9]{1,9}")
_INSTEAD_OF: dict[Key, Key] = {
    ("horizon", "days"): ("horizon", "slots"),
    ("horizon", "slots"): ("horizon", "days"),
}


@dataclass
class Document:
    data: Any = None
    lines: dict[Key, int] = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)
    """Faults that did not stop the reading, such as a repeated key."""


def parse_yaml(text: str, file: str) -> Document:
    """Reads one YAML document. Keys come back in lower case, and scalars as text or None."""
    # Text pasted from a web page is often indented with no-break spaces.
    text = text.replace("\N{NO-BREAK SPACE}", " ")
    if unprintable := _UNPRINTABLE.search(text):
        line = text.count("\n", 0, unprintable.start()) + 1
        problem = f"there is a control character, U+{ord(unprintable[0]):04X}"
        raise refuse(file, f"line {line}", problem, "remove it, and save the file as plain text in UTF-8")
    reader = _Reader(yaml.parse(text, Loader=_PARSER), file)
    try:
        return reader.read()
    except yaml.MarkedYAMLError as error:
        raise InputError([*reader.document.faults, _syntax_fault(error, text, file)]) from None


def _syntax_fault(error: yaml.MarkedYAMLError, text: str, file: str) -> Fault:
    lines = text.split("\n")
    last = min(error.problem_mark.line if error.problem_mark else 0, len(lines) - 1)
    first = min(error.context_mark.line, last) if error.context_mark else last
    context, problem = error.context or "", error.problem or ""
    if re.match(r" *\t", lines[last]):
        return Fault(file, f"line {last + 1}", "the line is indented with a tab", "indent with spaces only")
    if lines[last].startswith("```"):
        return Fault(file, f"line {last + 1}", "this is a Markdown code fence", "remove the ``` lines")
    if "escape" in problem or "hexdecimal" in problem:
        fix = "write a Windows path with / or in 'single quotes'"
        return Fault(file, f"line {last + 1}", "a backslash in double quotes starts an escape", fix)
    if "flow" in context or "quoted" in context:
        fix = "close every bracket and quote, and put commas between the items"
    else:
        fix = "write `key: value` with a space after the colon, and indent the keys of a group alike"
    since = f" {context} from line {first + 1}" if context and first != last else ""
    return Fault(file, f"line {last + 1}", f"this is not valid YAML: {problem}{since}", fix)


class _Reader:
    def __init__(self, events: Iterator[Any], file: str) -> None:
        self.events = events
        self.file = file
        self.document = Document()
        self.anchors: dict[str, Any] = {}
        self.values = 0
        self.aliases = 0

    def read(self) -> Document:
        for event in self.events:
            if isinstance(event, yaml.DocumentStartEvent):
                data = self.node(next(self.events), ())
                if data is not None and self.document.data is not None:
                    raise self.stop(event, "a second document starts here", "remove this `---` line")
                if data is not None:
                    self.document.data = data
        return self.document

    def node(self, event: Any, key: Key) -> Any:
        self.count(event, key)
        if isinstance(event, yaml.AliasEvent):
            return self.alias(event, key)
        if event.tag not in _PLAIN_TAGS:
            tag = event.tag.replace("tag:yaml.org,2002:", "!!")
            self.fault(event, key, f"the tag {tag} is not supported", "remove it: a scenario is plain data")
        if isinstance(event, yaml.MappingStartEvent):
            value: Any = self.mapping(key)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self.sequence(key)
        else:
            value = _scalar(event)
        if event.anchor:
            self.anchors[event.anchor] = value
        return value

    def sequence(self, key: Key) -> list[Any]:
        items: list[Any] = []
        while not isinstance(event := next(self.events), yaml.SequenceEndEvent):
            self.document.lines[*key, len(items)] = _line(event)
            items.append(self.node(event, (*key, len(items))))
        return items

    def mapping(self, key: Key) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        while not isinstance(event := next(self.events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise self.stop(event, "a key must be a word", "write `key: value`, and fill in any {{ }}")
            self.count(event, key)
            name = event.value.strip().lower()
            if name == "<<":
                merged = self.merge(event, key) | merged
                continue
            if name in own:
                problem = f"the key is given twice, first on line {self.document.lines[*key, name]}"
                self.fault(event, (*key, name), problem, "keep one, or join the two")
            self.document.lines[*key, name] = _line(event)
            own[name] = self.node(next(self.events), (*key, name))
        return merged | own

    def merge(self, event: Any, key: Key) -> dict[str, Any]:
        value = self.node(next(self.events), (*key, "<<"))
        groups = value if isinstance(value, list) else [value]
        if not all(isinstance(group, dict) for group in groups):
            raise self.stop(event, "`<<` merges groups of keys only", "give it the alias of a group")
        return {name: item for group in reversed(groups) for name, item in group.items()}

    def alias(self, event: Any, key: Key) -> Any:
        self.aliases += 1
        if self.aliases > limits.ALIASES:
            raise self.stop(event, f"there are more than {limits.ALIASES:,} aliases", "use fewer")
        if event.anchor not in self.anchors:
            problem = f"the alias *{event.anchor} has no finished anchor before it"
            raise self.stop(event, problem, f"mark an earlier value with &{event.anchor}, or quote the text")
        return self.copy(self.anchors[event.anchor], event, key)

    def copy(self, value: Any, event: Any, key: Key) -> Any:
        """Each use of an anchor gets its own copy, so that an override changes one of them only."""
        self.count(event, key)
        if isinstance(value, dict):
            return {name: self.copy(item, event, (*key, name)) for name, item in value.items()}
        if isinstance(value, list):
            return [self.copy(item, event, (*key, index)) for index, item in enumerate(value)]
        return value

    def count(self, event: Any, key: Key) -> None:
        self.values += 1
        if len(key) > limits.NESTING:
            problem = f"the nesting is deeper than {limits.NESTING} levels"
            raise self.stop(event, problem, "check the brackets and the indentation")
        if self.values > limits.VALUES:
            problem = f"there are more than {limits.VALUES:,} keys and values, with aliases expanded"
            raise self.stop(event, problem, "move long series to files, and do not nest aliases")

    def fault(self, event: Any, key: Key, problem: str, fix: str) -> None:
        place = ", ".join(filter(None, (f"line {_line(event)}", dotted(key))))
        self.document.faults.append(Fault(self.file, place, problem, fix))

    def stop(self, event: Any, problem: str, fix: str) -> InputError:
        return InputError([*self.document.faults, Fault(self.file, f"line {_line(event)}", problem, fix)])


def _line(event: Any) -> int:
    return event.start_mark.line + 1


def _scalar(event: Any) -> str | None:
    if event.style or event.tag == "tag:yaml.org,2002:str":
        return event.value
    if quoted := _TYPOGRAPHIC_QUOTES.fullmatch(event.value):
        return quoted[1]
    return None if event.value in _NULLS else event.value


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
