"""Following a script, and telling OpenDSS the part of it that defines the circuit.

OpenDSS never sees the script. Each command is written anew, from the names in `permitted` and the values
that `rebuild` makes. File names follow Windows's rules on every system, and a fault has its file and line.
"""

import contextlib
import difflib
import re
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from opendssdirect import DSSException

from feedermarket.errors import refuse
from feedermarket.formats.feeders.coordinates import Coordinates, one_position, read_coordinates
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.feeders.opendss import permitted, rebuild
from feedermarket.formats.feeders.opendss.engine import Engine, plain_words, property_names
from feedermarket.formats.feeders.opendss.progress import Progress
from feedermarket.formats.feeders.opendss.rebuild import Unfit
from feedermarket.formats.feeders.opendss.syntax import (
    Parameter,
    complete,
    find_path,
    script_lines,
    split_parameters,
    unquote,
)
from feedermarket.formats.files.text import read_bytes, read_text

MAX_NESTING = 40
MAX_LINES = 5_000_000
"""Over all files, each counted as often as it is redirected to."""
MAX_REDIRECTS = 20_000
MAX_VARIABLE_LENGTH = 10_000

_DEFINED_TWICE = 266
"""The number of a warning that this build of OpenDSS raises as an error."""
_CONTINUATION = re.compile(r"~|!|//|m(ore)?\s", re.IGNORECASE)
"""A line that begins no statement."""
_VARIABLE = re.compile(r"@\w+")


class Script:
    """Runs a master file, and remembers what OpenDSS is not told."""

    def __init__(self, engine: Engine, progress: Progress, most_statements: int | None = None) -> None:
        self.engine, self.progress = engine, progress
        self._most_statements, self._ended = most_statements, False
        self.coordinates: Coordinates = {}
        self.options: set[str] = set()
        self._left_out: dict[str, list[str]] = defaultdict(list)
        self._variables: dict[str, str] = {}
        self._local_names: dict[Path, str] = {}
        self._empty_shapes: set[str] = set()
        self._open: list[Path] = []
        self._folder = Path()
        self._kind = self._element = ""
        self._lines = self._redirects = 0

    def notes(self) -> list[str]:
        return [f"{what}: {listed(names)}." for what, names in self._left_out.items()]

    def run(self, path: Path) -> None:
        text = read_text(path)
        self.progress.add_file(path)
        self._open.append(path)
        self._folder = path.parent
        self._lines += text.count("\n")
        if self._lines > MAX_LINES:
            problem = f"the model is longer than the limit of {MAX_LINES:,} lines"
            raise refuse(path, "", problem, "import one substation at a time")
        for number, line in script_lines(text):
            if not _CONTINUATION.match(line):
                self._ended = self.progress.statements == self._most_statements
                if not self._ended:
                    self.progress.begin_statement(path, number)
            if self._ended:
                break
            if "@" in line and not line.lower().startswith("var "):
                line = self._expand(line)
            try:
                if parameters := split_parameters(line):
                    self._obey(parameters)
            except Unfit as error:
                raise refuse(path, f"line {number}", *error.args) from None
            except DSSException as error:
                problem = f"OpenDSS says: {plain_words(error)}"
                raise refuse(path, f"line {number}", problem, "correct the line") from None
        self._open.pop()

    def _expand(self, text: str) -> str:
        return _VARIABLE.sub(lambda match: self._variables.get(match[0].lower(), match[0]), text)

    def _obey(self, parameters: list[Parameter]) -> None:
        (target, word), *rest = parameters
        if target:  # Such as Load.a.kW=5
            element, _, name = target.rpartition(".")
            self._define("edit" if element else "more", element, [(name, word), *rest])
            return
        command = self._known(unquote(word).lower(), self.engine.commands, "an OpenDSS command")
        first = unquote(rest[0][1]) if rest else ""
        match command:
            case "new" | "edit" | "batchedit" | "select":
                self._define(command, first, [] if command == "select" else rest[1:])
            case "more" | "m" | "~":
                self._define("more", "", rest)
            case "redirect" | "compile":
                self._redirect(first, come_back=command == "redirect")
            case "cd":
                self._change_folder(first)
            case "var":
                for name, value in rest:
                    self._variables[name] = self._expand(value)
                    if len(self._variables[name]) > MAX_VARIABLE_LENGTH:
                        raise Unfit(f"{name} has over {MAX_VARIABLE_LENGTH:,} characters", "shorten it")
            case "set" | "solve":
                self._set(rest)
                if command == "solve":
                    self.engine.solve()
            case "clear" | "clearall":
                self.engine.run("clear")
                self.coordinates, self.options, self._kind = {}, set(), ""
            case "buscoords" | "latlongcoords":
                self._read_coordinates(first, latitude_first=command == "latlongcoords")
            case "setbusxy":
                given = {name[:1] or "bxy"[min(n, 2)]: value for n, (name, value) in enumerate(rest)}
                self.coordinates |= one_position([given.get(key, "") for key in "bxy"])
            case "rephase" | "distribute":
                raise Unfit(f"{command} writes a script", "run it in OpenDSS, and redirect to its result")
            case _ if command in permitted.BARE_COMMANDS:
                self.engine.run(command)
            case _ if command in permitted.POSITIONAL_COMMANDS:
                if first.lower().split(".")[0] not in permitted.SKIPPED_CLASSES:
                    self._run_positional(command, rest)
            case _ if command in permitted.EDITING_COMMANDS:
                self._run_editing(command, rest)
            case _:
                self._left_out["Commands that were not run"].append(command)

    def _known(self, word: str, names: Sequence[str], what: str) -> str:
        if word and (name := complete(word, names)):
            return name
        near = difflib.get_close_matches(word[:60], names, 1)
        fix = f"write {near[0]} if that is meant, or remove it" if near else "correct it, or remove it"
        raise Unfit(f"{word[:60]!r} is not {what}", fix)

    def _named(self, parameters: list[Parameter], names: Sequence[str], owner: str) -> Iterator[Parameter]:
        """Each value under its full name. One without a name belongs to the name after the last."""
        name = ""
        for word, value in parameters:
            if word:
                name = self._known(word, names, f"a property of {owner}")
            else:
                position = names.index(name) + 1 if name else 0
                if position == len(names):
                    raise Unfit(f"{value[:60]!r} belongs to no property", "name its property")
                name = names[position]
            yield name, value

    def _run_positional(self, command: str, parameters: list[Parameter]) -> None:
        """OpenDSS heeds only one name in these commands, which tells a base voltage to neutral."""
        values = [
            "kvln=" * (word == "kvln") + rebuild.plain_value(value)
            for word, value in parameters[: permitted.POSITIONAL_COMMANDS[command]]
        ]
        self.engine.run(" ".join([command, *values]))

    def _run_editing(self, command: str, parameters: list[Parameter]) -> None:
        kind, names = permitted.EDITING_COMMANDS[command]
        words = [command]
        for name, value in self._named(parameters, names, command):
            if name == "editstring":
                text = rebuild.enclose(self._properties(kind, split_parameters(unquote(value))))
            elif name in ("linecode", "geometry"):
                text = rebuild.one_word(value)
            else:
                text = self._value(command, name, value)
            words.append(f"{name}={text}")
        self.engine.run(" ".join(words))

    def _redirect(self, written: str, come_back: bool) -> None:
        path = find_path(written, self._folder) or find_path(written + ".dss", self._folder)
        if path is None or not path.is_file():
            raise Unfit(f"there is no file {written!r} in {self._folder}", "add it, or correct the path")
        self._redirects += 1
        if len(self._open) >= MAX_NESTING or any(map(path.samefile, self._open)):
            problem = f"{written!r} redirects in a circle, or more than {MAX_NESTING} files deep"
            raise Unfit(problem, "remove this line")
        if self._redirects > MAX_REDIRECTS:
            raise Unfit(f"the model redirects more than {MAX_REDIRECTS:,} times", "join its files")
        folder = self._folder
        self.run(path)
        self._folder = folder if come_back else path.parent

    def _change_folder(self, written: str) -> None:
        """A folder on the author's machine is most often where reports went, so its absence is no fault."""
        path = find_path(written, self._folder)
        if path and path.is_dir():
            self._folder = path

    def _set(self, parameters: list[Parameter]) -> None:
        for word, value in parameters:
            name = complete(word, self.engine.options) if word else None
            if name in permitted.OPTIONS:
                self.options.add(name)
                self.engine.run(f"set {name}={self._value('set', name, value)}")
            elif name == "datapath":
                self._change_folder(unquote(value))
            elif name in ("object", "element"):
                self._define("select", unquote(value), [])
            elif name in ("class", "type"):
                self._kind = self._known(unquote(value).lower(), self.engine.classes, "a class of OpenDSS")
            elif name in ("mode", "year"):
                if not unquote(value).lower().startswith(("s", "0")):
                    self._left_out["Solved as a snapshot at nominal load, without"].append(f"{name}={value}")
            elif name is None:
                self._left_out["Options that OpenDSS does not know"].append((word or value)[:60])
            elif name not in permitted.DISPLAY_OPTIONS | permitted.ITERATION_OPTIONS:
                self._left_out["Options that were not passed to OpenDSS"].append(name)

    def _define(self, command: str, element: str, parameters: list[Parameter]) -> None:
        if command != "more":
            kind, _, name = element.partition(".") if "." in element else (self._kind, "", element)
            kind = kind.lower()
            self._kind = "vsource" if kind == "circuit" else kind
            self._element = f"{kind}.{name}" if command == "new" or kind != "circuit" else "vsource.source"
        if self._kind not in self.engine.classes:
            problem = (
                f"{self._kind[:60]!r} is not a class of OpenDSS" if self._kind else "no element is named"
            )
            raise Unfit(problem, "name the element as Class.name, or remove the line")
        if self._kind in permitted.SKIPPED_CLASSES:
            if self._kind == "fault":
                self._left_out["Faults that were not applied"].append(self._element)
            return
        if command == "more":
            # Other commands move the active element too, and one class's harmless name is another's harmful.
            head, kind = "more", self.engine.active_class()
        else:
            target = rebuild.element_name(self._element, is_pattern=command == "batchedit")
            head, kind = f"{command} {target}", self._kind
        properties = self._properties(kind, parameters)
        try:
            self.engine.run(f"{head} {properties}")
        except DSSException as error:
            if error.args[0] != _DEFINED_TWICE:
                raise
            self._left_out["Defined twice, and the later values count"].append(self._element)
            self.engine.run(f"edit{head.removeprefix('new')} {properties}")

    def _properties(self, kind: str, parameters: list[Parameter]) -> str:
        words = []
        for name, value in self._named(parameters, property_names(kind), kind):
            if name in permitted.PROPERTIES or (name == "action" and kind in permitted.SWITCHES):
                with contextlib.suppress(FileNotFoundError):
                    words.append(f"{name}={self._value(kind, name, value)}")
            elif name == "action":
                normalizes = kind == "loadshape" and unquote(value).lower().startswith("n")
                if normalizes and self._element.lower() not in self._empty_shapes:
                    words.append("action=normalize")
            elif name in permitted.LIBRARIES:
                self._left_out["User-written models that were not loaded"].append(self._element)
            elif name not in permitted.NEEDLESS:
                self._left_out["Properties that were not passed to OpenDSS"].append(f"{kind}.{name}")
        return " ".join(words)

    def _value(self, owner: str, name: str, written: str) -> str:
        if name in permitted.MAX_COUNT:
            return rebuild.count_value(name, written)
        if name in permitted.FILES:
            return self._local_name(owner, unquote(written))
        if name in permitted.ARRAYS:
            return rebuild.array_value(written, lambda file: self._local_name(owner, file))
        if name in permitted.BUSES:
            return rebuild.bus_value(written)
        return rebuild.plain_value(written)

    def _local_name(self, owner: str, written: str) -> str:
        """A name of our own for a data file, under which OpenDSS finds it in the scratch folder."""
        path = find_path(written, self._folder)
        if path is None or not path.is_file():
            if owner not in permitted.SHAPES:
                raise Unfit(f"there is no file {written!r}", "add it, or correct the path")
            self._left_out["Shape files that are missing, which a snapshot does not use"].append(written)
            self._empty_shapes.add(self._element.lower())
            raise FileNotFoundError(written)
        if path not in self._local_names:
            content = read_bytes(path)
            self.progress.add_file(path)
            self._local_names[path] = f"data{len(self._local_names)}"
            local = self.engine.scratch / self._local_names[path]
            if sys.platform == "win32":  # Links need a privilege there. Elsewhere no file can be written.
                local.write_bytes(content)
            else:
                local.symlink_to(path.resolve())
        return self._local_names[path]

    def _read_coordinates(self, written: str, latitude_first: bool) -> None:
        path = find_path(written, self._folder)
        if path is None or not path.is_file():
            self._left_out["Files of coordinates that are missing"].append(written)
            return
        self.progress.add_file(path)
        for bus, (first, second) in read_coordinates(path).items():
            self.coordinates[bus] = (second, first) if latitude_first else (first, second)
