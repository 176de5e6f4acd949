"""Following a script, and telling OpenDSS the part of it that defines the circuit.

OpenDSS never sees the script. Each command is written anew, from the names that `fields` lets through and
the values that `syntax` makes. File names follow Windows's rules, and a fault has its file and line.
"""

import contextlib
import re
import sys
from collections import Counter, defaultdict
from pathlib import Path

from opendssdirect import DSSException

from feedermarket.errors import refuse
from feedermarket.formats.feeders.coordinates import Coordinates, one_position, read_coordinates
from feedermarket.formats.feeders.fields import WHOLE, Audit
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.feeders.opendss import fields, generators, syntax
from feedermarket.formats.feeders.opendss.child import ProgressFile
from feedermarket.formats.feeders.opendss.engine import Engine, plain_words, property_names
from feedermarket.formats.feeders.opendss.fields import COMMAND, OPTION, TABLE, rule_for
from feedermarket.formats.feeders.opendss.loads import NO_SHAPE, SHAPE_CLASSES
from feedermarket.formats.feeders.opendss.ratings import marked_as_stated, marked_transformers
from feedermarket.formats.feeders.opendss.syntax import (
    Parameter,
    Unfit,
    complete,
    find_path,
    script_lines,
    split_parameters,
    unquote,
)
from feedermarket.formats.files.text import read_bytes, read_text

POSITIVE_SEQUENCE = 1
_RATINGS = {
    "Generator": (),
    "PVSystem": ("pmpp", "kva", "kvarmax", "kvarmaxabs"),
    "Storage": ("kwrated", "kva", "kvarmax", "kvarmaxabs"),
}
"""`MakePosSeq` divides only one of each inverter's. A battery's kWh count once in OpenDSS too."""

_MAX_NESTING = 40
_MAX_LINES = 5_000_000
"""The most lines in all files, each counted as often as it is redirected to."""
_MAX_REDIRECTS = 20_000
_MAX_VARIABLE_LENGTH = 10_000

_DEFINED_TWICE = 266
"""The number of a warning that this build of OpenDSS raises as an error."""
_NO_USER_MODEL = 567
_CONTINUATION = re.compile(r"~|!|//|m(ore)?\s", re.IGNORECASE)
"""A line that begins no statement."""
_VARIABLE = re.compile(r"@\w+")
_STUDIES = ("snapshot", "daily", "yearly", "dutycycle", "time", "none")
"""The modes and classes of shapes that a run stands for, in the order in which OpenDSS completes them."""


class _DataFiles:
    """A script's data files, which OpenDSS finds in the scratch folder under names of our own."""

    def __init__(self, scratch: Path, progress: ProgressFile) -> None:
        self._scratch, self._progress = scratch, progress
        self._names: dict[Path, str] = {}

    def local_name(self, path: Path) -> str:
        if path not in self._names:
            content = read_bytes(path)
            self._progress.add_file(path)
            self._names[path] = f"data{len(self._names)}"
            local = self._scratch / self._names[path]
            if sys.platform == "win32":  # Links need a privilege there. Elsewhere no file can be written.
                local.write_bytes(content)
            else:
                local.symlink_to(path.resolve())
        return self._names[path]

    def with_true_names(self, message: str) -> str:
        true = {local: path.name for path, local in self._names.items()}
        return re.sub(r"\bdata\d+\b", lambda match: true.get(match[0], match[0]), message)


def _make_positive_sequence(engine: Engine, remarks: dict[str, list[str]]) -> None:
    edits = []
    for kind, keys in _RATINGS.items():
        for name in engine.each(kind):
            element, phases = f"{kind.lower()}.{name}", engine.api.CktElement.NumPhases()
            if phases < 3 and engine.api.Settings.CktModel() != POSITIVE_SEQUENCE:
                remarks["Made larger by MakePosSeq, which gives them three phases"].append(element)
            if keys and phases > 1:
                remarks["Each rating is taken per phase, although MakePosSeq divides only one"].append(
                    element
                )
                shares = " ".join(f"{key}={engine.number(key) / phases!r}" for key in keys)
                edits.append(f'edit "{element}" {shares}')
    rated = [element for element, holds in marked_transformers(engine).items() if holds]
    for command in ("makeposseq", *edits):
        engine.run(command)
    for element in rated:  # The mark of a stated rating is divided with it.
        engine.activate(element)
        engine.run(f'edit "{element}" hsrise={engine.value("normhkva")}')


class Script:
    """Runs a master file, and remembers what OpenDSS is not told."""

    def __init__(self, engine: Engine, progress: ProgressFile, most_statements: int | None = None) -> None:
        self.engine, self.progress = engine, progress
        self._most_statements, self._ended = most_statements, False
        self.coordinates: Coordinates = {}
        self.options: set[str] = set()
        self.shape_class = ""
        """`daily`, `yearly` or `duty`, if the script has solved by such shapes."""
        self.mode = ""
        """The last `Set Mode` that steps through time."""
        self._audit, self._place = Audit(TABLE), (Path(), "")
        self._left_out: dict[str, list[str]] = defaultdict(list)
        self._model_places: dict[str, tuple[Path, str]] = {}
        self._variables: dict[str, str] = {}
        self._files = _DataFiles(engine.scratch, progress)
        self._allows_duplicates, self._uses = False, Counter[str]()
        self._empty_shapes: set[str] = set()
        self.turbines = generators.Turbines()
        self._open: list[Path] = []
        self._folder = Path()
        self._kind = self._element = ""
        self._lines = self._redirects = 0

    def notes(self) -> list[str]:
        return [
            *self._audit.notes(),
            *(f"{what}: {listed(names)}." for what, names in self._left_out.items()),
        ]

    def run_again(self, path: Path, frequency_hz: float) -> None:
        """Run the script anew, as OpenDSS does when it has kept the default frequency from an earlier run."""
        self._obey([("", "clear")])
        self.engine.run(f"set defaultbasefrequency={frequency_hz!r}")
        self.progress.statements = self._lines = self._redirects = 0
        self._ended = False
        self.run(path)

    def run(self, path: Path) -> None:
        text = read_text(path)
        self.progress.add_file(path)
        self._open.append(path)
        self._folder = path.parent
        self._lines += text.count("\n")
        if self._lines > _MAX_LINES:
            problem = f"the model is longer than the limit of {_MAX_LINES:,} lines"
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
            self._place = path, f"line {number}"
            try:
                if parameters := split_parameters(line):
                    self._obey(parameters)
            except Unfit as error:
                raise refuse(path, f"line {number}", *error.args) from None
            except DSSException as error:
                self.refuse_user_model(error)
                problem = f"OpenDSS says: {self._files.with_true_names(plain_words(error))}"
                raise refuse(path, f"line {number}", problem, "correct the line") from None
        self._open.pop()

    def refuse_user_model(self, error: DSSException) -> None:
        """The engine misses a user-written model only in a solve, so blame the line that chose it."""
        if error.args[0] == _NO_USER_MODEL and self._model_places:
            element = error.args[1].partition(" model designated")[0].lower()
            place = self._model_places.get(element) or list(self._model_places.values())[-1]
            problem = f"{element} needs a user-written model, and an import loads none"
            raise refuse(*place, problem, "write model=1, for constant power") from None

    def _expand(self, text: str) -> str:
        return _VARIABLE.sub(lambda match: self._variables.get(match[0].lower(), match[0]), text)

    def _obey(self, parameters: list[Parameter]) -> None:
        (target, word), *rest = parameters
        if target:  # Such as Load.a.kW=5
            element, _, name = target.rpartition(".")
            self._define("edit" if element else "more", element, [(name, word), *rest])
            return
        command = syntax.command(unquote(word).lower(), self.engine.commands)
        if not self._admits(COMMAND, command):
            return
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
                    if len(self._variables[name]) > _MAX_VARIABLE_LENGTH:
                        raise Unfit(f"{name} has over {_MAX_VARIABLE_LENGTH:,} characters", "shorten it")
            case "set" | "solve" | "solveall":
                self._set(rest)
                if command != "set":
                    self.engine.solve()
            case "clear" | "clearall":
                self.engine.run("clear")
                self.coordinates, self.options, self._kind, self.shape_class = {}, set(), "", ""
                self._allows_duplicates, self._uses = False, Counter()
                self.turbines, self.mode = generators.Turbines(), ""
            case "makeposseq":
                self.turbines.hand_over(self.engine)
                _make_positive_sequence(self.engine, self._left_out)
            case "buscoords" | "latlongcoords":
                self._read_coordinates(first, latitude_first=command == "latlongcoords")
            case "setbusxy":
                given = {name[:1] or "bxy"[min(n, 2)]: value for n, (name, value) in enumerate(rest)}
                self.coordinates |= one_position([given.get(key, "") for key in "bxy"])
            case "enable" | "disable" | "open" | "close" if first.lower().startswith(
                f"{generators.WIND_CLASS}."
            ):
                self._define("edit", first, [("enabled", "yes" if command in ("enable", "close") else "no")])
            case _ if command in fields.POSITIONAL_COMMANDS:
                rule = rule_for(first.partition(".")[0])
                if not (rule and rule.withheld):
                    self._run_positional(command, rest)
            case _ if command in fields.EDITING_COMMANDS:
                self._run_editing(command, rest)
            case _:
                self.engine.run(command)

    def _admits(self, element: str, field: str = WHOLE, value: str | None = None, name: str = "") -> bool:
        """Whether the table lets this reach the engine. It also notes or refuses what it should."""
        rule = rule_for(element, field)
        if not (rule and value is not None and rule.loses_nothing(unquote(value))):
            file, place = self._place
            self._audit.meet(element, field, names=[name] * bool(name), file=file, place=place)
        return rule is not None and not rule.withheld

    def _run_positional(self, command: str, parameters: list[Parameter]) -> None:
        """OpenDSS heeds only one name in these commands, which tells a base voltage to neutral."""
        values = [
            "kvln=" * (word == "kvln") + syntax.plain_value(value)
            for word, value in parameters[: fields.POSITIONAL_COMMANDS[command]]
        ]
        self.engine.run(" ".join([command, *values]))

    def _run_editing(self, command: str, parameters: list[Parameter]) -> None:
        kind, names = fields.EDITING_COMMANDS[command]
        words = [command]
        for name, value in syntax.named(parameters, names, command, only_known=True):
            if name == "editstring":
                text = syntax.enclose(self._properties(kind, split_parameters(unquote(value))))
            elif name in ("linecode", "geometry"):
                text = syntax.one_word(value)
            else:
                text = self._value(command, name, value)
            words.append(f"{name}={text}")
        self.engine.run(" ".join(words))

    def _redirect(self, written: str, come_back: bool) -> None:
        path = find_path(written, self._folder) or find_path(written + ".dss", self._folder)
        if path is None or not path.is_file():
            raise Unfit(f"there is no file {written!r} in {self._folder}", "add it, or correct the path")
        self._redirects += 1
        if len(self._open) >= _MAX_NESTING or any(map(path.samefile, self._open)):
            problem = f"{written!r} redirects in a circle, or more than {_MAX_NESTING} files deep"
            raise Unfit(problem, "remove this line")
        if self._redirects > _MAX_REDIRECTS:
            raise Unfit(f"the model redirects more than {_MAX_REDIRECTS:,} times", "join its files")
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
            name = (word and complete(word, self.engine.options)) or (word or value)[:60]
            if not (self._admits(OPTION, name, value) and word and name in self.engine.options):
                continue
            text = unquote(value)
            if name == "datapath":
                self._change_folder(text)
            elif name in ("object", "element"):
                self._define("select", text, [])
            elif name in ("class", "type"):
                self._kind = syntax.class_name(text.lower(), self.engine.classes)
            elif name == "allowduplicates":
                self._allows_duplicates = text.lower().startswith(("y", "t"))
            elif name in ("mode", "loadshapeclass"):
                self._choose_study(name, text.lower())
            else:
                self.options.add(name)
                self.engine.run(f"set {name}={self._value('set', name, value)}")

    def _choose_study(self, option: str, word: str) -> None:
        study = complete(word[:2], _STUDIES)
        if study is None:
            self._left_out["Solved as a snapshot at nominal load, without the modes"].append(word[:60])
        elif study in ("daily", "yearly", "dutycycle"):
            self.shape_class = study.removesuffix("cycle")
        if option == "mode" and study in _STUDIES[1:]:
            self.mode = study

    def _define(self, command: str, element: str, parameters: list[Parameter]) -> None:
        if command != "more":
            kind, _, name = element.partition(".") if "." in element else (self._kind, "", element)
            if kind.lower() == "circuit":
                self._kind = "vsource"
                self._element = f"circuit.{name}" if command == "new" else "vsource.source"
            else:
                self._kind = syntax.class_name(kind.lower(), self.engine.classes)
                self._element = f"{self._kind}.{name}"
        if not self._kind:
            raise Unfit("no element is named", "name the element as Class.name, or remove the line")
        if command == "new":
            self._admits(self._kind, name=self._element.partition(".")[2].lower())
        if self._kind == generators.WIND_CLASS:
            self._define_turbine(command, parameters)
        if (rule := rule_for(self._kind)) is None or rule.withheld:
            return
        if command == "more":
            # Other commands move the active element too, and one class's harmless name is another's harmful.
            head, kind = "more", self.engine.active_class()
        else:
            target = syntax.element_name(self._element, is_pattern=command == "batchedit")
            head, kind = f"{command} {target}", self._kind
        properties = self._properties(kind, parameters)
        try:
            self.engine.run(f"{head} {properties}")
        except DSSException as error:
            if error.args[0] != _DEFINED_TWICE:
                raise
            self._define_again(head, properties)
        if head.startswith('new "circuit.'):
            self.engine.run(f"new loadshape.{NO_SHAPE}")
            self.engine.run("select vsource.source")

    def _define_turbine(self, command: str, parameters: list[Parameter]) -> None:
        element = self._element.partition(".")[2].lower()
        if command != "more":
            syntax.element_name(self._element, is_pattern=command == "batchedit")
            self.turbines.choose(command, element)
        for name, value in syntax.named(parameters, generators.WIND_PROPERTIES, generators.WIND_CLASS):
            self._admits(generators.WIND_CLASS, name, value, element)
            self.turbines.set(name, self._value(generators.WIND_CLASS, name, value))

    def _define_again(self, head: str, properties: str) -> None:
        """Elements are looked up by name, so the engine never holds two of one."""
        if self._allows_duplicates:
            self._left_out["Defined twice, and the later one has a number after its name"].append(
                self._element
            )
            self._uses[head.lower()] += 1
            self.engine.run(f'{head[:-1]} ({self._uses[head.lower()] + 1})" {properties}')
        else:
            self._left_out["Defined twice, and the later values count"].append(self._element)
            self.engine.run(f"edit{head.removeprefix('new')} {properties}")

    def _properties(self, kind: str, parameters: list[Parameter]) -> str:
        words, element = list[str](), self._element.partition(".")[2].lower()
        for name, value in syntax.named(parameters, property_names(kind), kind):
            if not self._admits(kind, name, value, element):
                continue
            if name == "model":
                self._model_places[self._element.lower()] = self._place
            if (percent := fields.IN_PLACE_OF_ZERO.get(f"{kind}.{name}")) and syntax.is_zero(value):
                remark = (
                    f"{name.upper()}=0 is read as {percent}%, as in OpenDSS (write 0.001 for next to none)"
                )
                self._left_out[remark].append(self._element)
                words.append(f"{name}={percent}")
            elif name == "points":
                words.append(syntax.curve_points(value))
            elif (kind, name) != ("loadshape", "action"):
                with contextlib.suppress(FileNotFoundError):
                    words.append(f"{name}={self._value(kind, name, value)}")
            elif unquote(value).lower().startswith("n") and self._element.lower() not in self._empty_shapes:
                words.append("action=normalize")
        return " ".join(marked_as_stated(words))

    def _value(self, owner: str, name: str, written: str) -> str:
        if name in fields.MAX_COUNT:
            return syntax.count_value(name, written)
        if name in (*SHAPE_CLASSES, "cvrcurve") and unquote(written).lower() == "none":
            return syntax.enclose(NO_SHAPE)
        if name in fields.FILES:
            return self._local_name(owner, unquote(written))
        if name in fields.ARRAYS:
            return syntax.array_value(written, lambda file: self._local_name(owner, file))
        if name in fields.BUSES:
            return syntax.bus_value(written)
        return syntax.plain_value(written)

    def _local_name(self, owner: str, written: str) -> str:
        path = find_path(written, self._folder)
        if path is None or not path.is_file():
            if owner not in fields.SHAPES:
                raise Unfit(f"there is no file {written!r}", "add it, or correct the path")
            self._left_out["Shape files that are missing"].append(written)
            self._empty_shapes.add(self._element.lower())
            raise FileNotFoundError(written)
        return self._files.local_name(path)

    def _read_coordinates(self, written: str, latitude_first: bool) -> None:
        path = find_path(written, self._folder)
        if path is None or not path.is_file():
            self._left_out["Files of coordinates that are missing"].append(written)
            return
        self.progress.add_file(path)
        for bus, (first, second) in read_coordinates(path).items():
            self.coordinates[bus] = (second, first) if latitude_first else (first, second)
