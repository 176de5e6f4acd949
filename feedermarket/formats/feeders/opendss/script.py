"""Feeding a script to OpenDSS line by line, and only those lines that define the circuit.

OpenDSS never opens the script itself. So reports, plots, shell commands and users' libraries stay unused,
file names follow Windows's rules on every system, and a fault has its file and line.
"""

import contextlib
import difflib
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from opendssdirect import DSSException

from feedermarket.errors import InputError, refuse
from feedermarket.formats.feeders.coordinates import Coordinates, one_position, read_coordinates
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.feeders.opendss.engine import Engine, property_names
from feedermarket.formats.feeders.opendss.syntax import (
    Parameter,
    complete,
    find_path,
    join_parameters,
    script_lines,
    split_parameters,
    unquote,
)
from feedermarket.formats.files.numbers import parse_number
from feedermarket.formats.files.text import read_bytes, read_text

MAX_NESTING = 40
MAX_LINES = 5_000_000
"""Over all files, each counted as often as it is redirected to."""
MAX_REDIRECTS = 20_000
MAX_VARIABLE_LENGTH = 10_000
MAX_COUNT = {"phases": 100, "nphases": 100, "nconds": 100, "windings": 100, "numsteps": 1000, "npts": 10**7}
"""OpenDSS takes memory for these at once."""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_PASSED_COMMANDS = _words(
    "enable disable open close calcvoltagebases setkvbase makebuslist reprocessbuses allocateloads "
    "setloadandgenkv reconductor remove reduce makeposseq"
)
_PASSED_OPTIONS = _words(
    "voltagebases loadmult genmult basefrequency defaultbasefrequency earthmodel longlinecorrection cktmodel "
    "controlmode algorithm allocationfactors cfactors numallociterations allowduplicates normvminpu "
    "normvmaxpu keeplist keepload reduceoption zmag"
)
_SKIPPED_CLASSES = _words("monitor fault")
_SHAPES = _words("loadshape tshape priceshape growthshape spectrum")
_LIBRARIES = _words("usermodel userdata shaftmodel shaftdata dynadll dynadata")
_FILE_PROPERTIES = _words("csvfile sngfile dblfile pqcsvfile")
_ARRAY_FILES = _words("file sngfile dblfile")
_DEFINED_TWICE = 266
"""The number of a warning that this build of OpenDSS raises as an error."""
_VARIABLE = re.compile(r"@\w+")


class Script:
    """Runs a master file, and remembers what OpenDSS is not told."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.files: dict[Path, None] = {}
        self.coordinates: Coordinates = {}
        self.options: set[str] = set()
        self._left_out: dict[str, list[str]] = defaultdict(list)
        self._variables: dict[str, str] = {}
        self._copies: dict[Path, str] = {}
        self._empty_shapes: set[str] = set()
        self._open: list[Path] = []
        self._folder = Path()
        self._place = ""
        self._kind = self._element = ""
        self._lines = self._redirects = 0

    def notes(self) -> list[str]:
        return [f"{what}: {listed(names)}." for what, names in self._left_out.items()]

    def run(self, path: Path) -> None:
        text = read_text(path)
        self.files[path.resolve()] = None
        self._open.append(path)
        self._folder = path.parent
        self._lines += text.count("\n")
        if self._lines > MAX_LINES:
            problem = f"the model is longer than the limit of {MAX_LINES:,} lines"
            raise refuse(path, "", problem, "import one substation at a time")
        for number, line in script_lines(text):
            self._place = f"line {number}"
            if "@" in line and not line.lower().startswith("var "):
                line = self._expand(line)
            try:
                if parameters := split_parameters(line):
                    self._obey(parameters)
            except DSSException as error:
                raise self._fault(f"OpenDSS says: {plain_words(error)}", "correct the line") from None
        self._open.pop()

    def _fault(self, problem: str, fix: str) -> InputError:
        return refuse(self._open[-1], self._place, problem, fix)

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
                        raise self._fault(f"{name} has over {MAX_VARIABLE_LENGTH:,} characters", "shorten it")
            case "set" | "solve":
                self._set(rest)
                if command == "solve":
                    self.engine.solve()
            case "clear" | "clearall":
                self.engine.run("clear")
                self.coordinates, self.options = {}, set()
            case "buscoords" | "latlongcoords":
                self._read_coordinates(first, latitude_first=command == "latlongcoords")
            case "setbusxy":
                given = {name[:1] or "bxy"[min(n, 2)]: value for n, (name, value) in enumerate(rest)}
                self.coordinates |= one_position([given.get(key, "") for key in "bxy"])
            case "rephase" | "distribute":
                raise self._fault(
                    f"{command} writes a script", "run it in OpenDSS, and redirect to its result"
                )
            case _ if command in _PASSED_COMMANDS:
                if first.lower().split(".")[0] not in _SKIPPED_CLASSES:
                    self.engine.run(f"{command} {join_parameters(rest)}")
            case _:
                self._left_out["Commands that were not run"].append(command)

    def _known(self, word: str, names: Sequence[str], what: str) -> str:
        if word and (name := complete(word, names)):
            return name
        near = difflib.get_close_matches(word[:60], names, 1)
        fix = f"write {near[0]} if that is meant, or remove it" if near else "correct it, or remove it"
        raise self._fault(f"{word[:60]!r} is not {what}", fix)

    def _redirect(self, written: str, come_back: bool) -> None:
        path = find_path(written, self._folder) or find_path(written + ".dss", self._folder)
        if path is None or not path.is_file():
            raise self._fault(
                f"there is no file {written!r} in {self._folder}", "add it, or correct the path"
            )
        self._redirects += 1
        if len(self._open) >= MAX_NESTING or any(map(path.samefile, self._open)):
            problem = f"{written!r} redirects in a circle, or more than {MAX_NESTING} files deep"
            raise self._fault(problem, "remove this line")
        if self._redirects > MAX_REDIRECTS:
            raise self._fault(f"the model redirects more than {MAX_REDIRECTS:,} times", "join its files")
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
            if name in _PASSED_OPTIONS:
                self.options.add(name)
                self.engine.run(f"set {name}={self._with_local_file(name, value)}")
            elif name == "datapath":
                self._change_folder(unquote(value))
            elif name in ("object", "element"):
                self._define("select", unquote(value), [])
            elif name in ("class", "type"):
                self._kind = self._known(unquote(value).lower(), self.engine.classes, "a class of OpenDSS")
            elif name in ("mode", "year") and not unquote(value).lower().startswith(("s", "0")):
                self._left_out["Solved as a snapshot at nominal load, without"].append(f"{name}={value}")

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
            raise self._fault(problem, "name the element as Class.name, or remove the line")
        if self._kind in _SKIPPED_CLASSES:
            if self._kind == "fault":
                self._left_out["Faults that were not applied"].append(self._element)
            return
        properties = join_parameters(list(self._safe_properties(parameters)))
        head = "more" if command == "more" else f'{command} "{self._element.replace(chr(34), "")}"'
        try:
            self.engine.run(f"{head} {properties}")
        except DSSException as error:
            if error.args[0] != _DEFINED_TWICE:
                raise
            self._left_out["Defined twice, and the later values count"].append(self._element)
            self.engine.run(f"edit{head.removeprefix('new')} {properties}")

    def _safe_properties(self, parameters: list[Parameter]) -> Iterator[Parameter]:
        """Each property under its full name, without those that write a file or load a library."""
        names, name = property_names(self._kind), ""
        for word, value in parameters:
            if word:
                name = self._known(word, names, f"a property of {self._kind}")
            else:
                position = names.index(name) + 1 if name else 0
                if position == len(names):
                    raise self._fault(f"{value[:60]!r} belongs to no property", "name its property")
                name = names[position]
            if name in _LIBRARIES:
                self._left_out["User-written models that were not loaded"].append(self._element)
            elif name in MAX_COUNT and (parse_number(unquote(value), ".") or 0) > MAX_COUNT[name]:
                raise self._fault(f"{name} is above the limit of {MAX_COUNT[name]:,}", "correct it")
            elif not self._writes(name, value):
                with contextlib.suppress(FileNotFoundError):
                    yield name, self._with_local_file(name, value)

    def _writes(self, name: str, value: str) -> bool:
        saves = name == "action" and (self._kind in _SHAPES or self._kind == "energymeter")
        normalizes = (
            unquote(value).lower().startswith("n") and self._element.lower() not in self._empty_shapes
        )
        return (saves and not normalizes) or name in ("debugtrace", "memorymapping")

    def _with_local_file(self, name: str, value: str) -> str:
        """The value, with any data file in it replaced by a copy that OpenDSS can find."""
        if name in _FILE_PROPERTIES:
            return f'"{self._copy(unquote(value))}"'
        inner = split_parameters(unquote(value)) if "=" in value else []
        if inner and (kind := complete(inner[0][0] or "?", sorted(_ARRAY_FILES))):
            return f"[{join_parameters([(kind, self._copy(unquote(inner[0][1]))), *inner[1:]])}]"
        return value

    def _copy(self, written: str) -> str:
        path = find_path(written, self._folder)
        if path is None or not path.is_file():
            if self._kind not in _SHAPES:
                raise self._fault(f"there is no file {written!r}", "add it, or correct the path")
            self._left_out["Shape files that are missing, which a snapshot does not use"].append(written)
            self._empty_shapes.add(self._element.lower())
            raise FileNotFoundError(written)
        self.files[path.resolve()] = None
        if path not in self._copies:
            self._copies[path] = f"data{len(self._copies)}"
            (self.engine.scratch / self._copies[path]).write_bytes(read_bytes(path))
        return self._copies[path]

    def _read_coordinates(self, written: str, latitude_first: bool) -> None:
        path = find_path(written, self._folder)
        if path is None or not path.is_file():
            self._left_out["Files of coordinates that are missing"].append(written)
            return
        self.files[path.resolve()] = None
        for bus, (first, second) in read_coordinates(path).items():
            self.coordinates[bus] = (second, first) if latitude_first else (first, second)


def plain_words(error: DSSException) -> str:
    words = re.sub(r"Error \d+ Reported From OpenDSS Intrinsic Function:\s*\S+", "", str(error))
    return " ".join(words.split())[:400]
