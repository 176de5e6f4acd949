"""YAML as dictionaries, lists and text, with the line of each key.

The tree is built from the parser's events rather than by a YAML loader. That way no tag constructs
anything, scalars stay as they were written, and the limits apply before an alias is expanded.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import yaml

from feedermarket.errors import Fault, InputError, refuse
from feedermarket.scenario.schema import limits
from feedermarket.scenario.schema.findings import Key, dotted

_PARSER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NULLS = ("", "~", "null", "Null", "NULL")
_PLAIN_TAGS = {None, "!"} | {
    f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "timestamp", "null", "map", "seq")
}
_TYPOGRAPHIC_QUOTES = re.compile("[“„‘‚«](.*)[”“’‘»]")
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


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
