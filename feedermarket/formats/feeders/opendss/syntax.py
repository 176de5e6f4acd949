"""Reading the lines, words and file names of an OpenDSS script, and writing its values and names anew.

OpenDSS must read each as the one value that it is. Its parser (`ParserDel.pas` in DSS C-API) knows no escapes
and no nesting. A quoted value ends at the first closing mark, and a bare one at a space, comma, `=`, `!` or
`//`. A word that opens with `@` is a variable. Arrays are parsed a second time, and there `name=` can open a
file. So no value holds `=`, a variable or a control character, and it is enclosed in marks that it does not
hold.
"""

import difflib
import math
import operator
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from feedermarket.formats.feeders.opendss.fields import (
    COMMAND,
    EDITING_COMMANDS,
    MAX_COUNT,
    MAX_NODES,
    PRESENT_NAMES,
    rule_for,
)

Parameter = tuple[str, str]
"""A lower-case name, which is empty for a positional parameter, and the value with any quotes."""

_CLOSERS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_QUOTED = "|".join(rf"\{opener}[^\{closer}]*+\{closer}?+" for opener, closer in _CLOSERS.items())
_WORD = rf"(?>{_QUOTED}|(?:[^\s,=!/]++|/(?!/))++)"
_PARAMETER = re.compile(rf"[\s,=]*+(?:({_WORD})\s*+=\s*+({_WORD})?|({_WORD}))")

_BARE = re.compile(r"""(?!["'(\[{])(?:[^\s,=!/]|/(?!/))++""")
_VARIABLE = re.compile(r"(?<![\w-])@\w*")
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")
_PATH = re.compile(r"^[/\\]|(?:^|[/\\])\.\.(?:[/\\]|$)")
_ARRAY_FILES = ("dblfile", "file", "sngfile")
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}

_LONGEST = 60


def script_lines(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines outside block comments. As in OpenDSS, these take whole lines."""
    in_comment = False
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
        elif line:
            yield number, "~ " + line[1:] if line[0] == "~" else line


def split_parameters(line: str) -> list[Parameter]:
    """The parameters before any comment."""
    parameters, position = [], 0
    while match := _PARAMETER.match(line, position):
        name, value, positional = match.groups()
        parameters.append(("", positional) if positional else (unquote(name).lower(), value or '""'))
        position = match.end()
    return parameters


def unquote(value: str) -> str:
    return value[1:].removesuffix(_CLOSERS[value[0]]) if value[:1] in _CLOSERS else value


def complete(word: str, names: Sequence[str]) -> str | None:
    """The name that OpenDSS takes a word for: itself, or else the first that begins with it."""
    return word if word in names else next((name for name in names if name.startswith(word)), None)


def find_path(written: str, folder: Path) -> Path | None:
    """The path as Windows would find it from `folder`, with either slash and in any letter case.

    An absolute path from another machine is matched by its longest ending that exists here.
    """
    text = written.strip().replace("\\", "/")
    parts = [part for part in text.split("/") if part]
    try:
        if (folder / text).exists():
            return folder / text
        if not (text.startswith("/") or text[1:2] == ":"):
            return _descend(folder, parts)
        tries = [_descend(Path("/"), parts)] + [_descend(folder, parts[n:]) for n in range(1, len(parts))]
        return next(filter(None, tries), None)
    except OSError:
        return None


def _descend(path: Path, parts: Sequence[str]) -> Path | None:
    for part in parts:
        if (path / part).exists():
            path = path / part
            continue
        entries = sorted(path.iterdir()) if path.is_dir() else []
        alike = [entry for entry in entries if entry.name.casefold() == part.casefold()]
        if not alike:
            return None
        path = alike[0]
    return path


class Unfit(Exception):
    """A part of a line that cannot be passed on. The arguments are the problem and its fix."""


def enclose(text: str) -> str:
    for opener, closer in _CLOSERS.items():
        if closer not in text:
            return opener + text + closer
    raise Unfit(f"{text[:60]!r} holds every kind of quote and bracket", "remove one kind")


def plain_value(written: str) -> str:
    """A quoted value stays quoted, since only then does OpenDSS work out its arithmetic."""
    text = _checked(unquote(written))
    return text if _BARE.fullmatch(written) else enclose(text)


def one_word(written: str) -> str:
    """A value that OpenDSS puts into a command of its own, without quotes."""
    text = _checked(unquote(written))
    if not _BARE.fullmatch(text):
        raise Unfit(f"{text[:60]!r} must be one word here", "rename it, without spaces or quotes")
    return text


def bus_value(written: str) -> str:
    text = unquote(written)
    # In a list, the nodes of all windings count together, because a name may hold spaces.
    if text.count(".") > MAX_NODES:
        raise Unfit(f"{text[:60]!r} lists more than {MAX_NODES} nodes", "list one node for each conductor")
    return plain_value(written)


def element_name(element: str, is_pattern: bool = False) -> str:
    """Always in double quotes, which no name holds. OpenDSS names its output files after elements."""
    kind, _, name = element.replace('"', "").partition(".")
    _checked(name)
    if not is_pattern and _PATH.search(name):
        raise Unfit(f"the name {name[:60]!r} is a path", "rename the element")
    return f'"{kind}.{name}"'


def count_value(name: str, written: str) -> str:
    """The count as plain digits, so that OpenDSS cannot come to another number than was checked."""
    text = unquote(written)
    if not text:
        return '""'
    try:
        count = round(_reverse_polish(text))
    except (ValueError, ArithmeticError):
        problem = f"{name} is {text[:60]!r}, which is no count"
        raise Unfit(problem, "write a whole number, or arithmetic such as (24 4 *)") from None
    if count < 0:
        raise Unfit(f"{name} is negative", "correct it")
    if count > MAX_COUNT[name]:
        raise Unfit(f"{name} is above the limit of {MAX_COUNT[name]:,}", "correct it")
    return str(count)


def number(name: str, written: str) -> float:
    """The number in a value that OpenDSS does not get to work out."""
    try:
        if math.isfinite(value := _reverse_polish(unquote(written))):
            return value
    except (ValueError, ArithmeticError):
        pass
    raise Unfit(
        f"{name} is {written[:60]!r}, which is no number", "write one, or arithmetic such as (1 90 /)"
    )


def is_zero(written: str) -> bool:
    try:
        return _reverse_polish(unquote(written)) == 0
    except (ValueError, ArithmeticError):
        return False


def array_value(written: str, local_name: Callable[[str], str]) -> str:
    """Listed values, or a file of them under the name that `local_name` gives it."""
    inner = split_parameters(unquote(written)) if "=" in written else []
    form = complete(inner[0][0], _ARRAY_FILES) if inner and inner[0][0] else None
    if form is None:
        return plain_value(written)
    words = [f"{form}={local_name(unquote(inner[0][1]))}"]
    for word, value in inner[1:]:  # OpenDSS heeds no other options.
        if "column".startswith(word[:6]):
            words.append(f"column={count_value('column', value)}")
        elif "header".startswith(word[:6]):
            words.append("header=yes" if unquote(value).lower().startswith(("y", "t")) else "header=no")
    return f"[{' '.join(words)}]"


def curve_points(written: str) -> str:
    """An XYcurve's `Points`, on which this engine crashes, as the properties that say the same."""
    values = [number("points", word) for word in unquote(written).replace(",", " ").split()]
    if len(values) % 2:
        raise Unfit("points holds an odd count of numbers", "give an x and a y for each point")
    xs, ys = (" ".join(map(repr, values[first::2])) for first in (0, 1))
    return f"npts={len(values) // 2} xarray=[{xs}] yarray=[{ys}]"


def _checked(text: str) -> str:
    if "=" in text:
        raise Unfit(f"{text[:60]!r} holds '=' within one value", "check its quotes and brackets")
    if "@" in text and (variable := _VARIABLE.search(text)):
        raise Unfit(f"the variable {variable[0][:60]} is not defined", "define it with `var` above this line")
    if control := _CONTROL.search(text):
        raise Unfit(f"a value holds the control character {control[0]!r}", "remove it")
    return text


def _reverse_polish(text: str) -> float:
    stack: list[float] = []
    for word in text.replace(",", " ").split():
        if word in _OPERATORS:
            left, right = stack[-2:]
            stack[-2:] = [_OPERATORS[word](left, right)]
        else:
            stack.append(float(word))
    (result,) = stack
    return result


def command(word: str, commands: Sequence[str]) -> str:
    """A line that opens with no command is more likely broken than new."""
    if word and (name := complete(word, commands)):
        return name
    return _foreign(word, (COMMAND, word), commands, "an OpenDSS command", only_known=True)


def class_name(word: str, classes: Sequence[str]) -> str:
    word = PRESENT_NAMES.get(word, word)
    return word if not word or word in classes else _foreign(word, (word, ""), classes, "a class of OpenDSS")


def named(
    parameters: list[Parameter], names: Sequence[str], owner: str, only_known: bool = False
) -> Iterator[Parameter]:
    """Each value under its full name. One without a name belongs to the name after the last."""
    name = ""
    for word, value in parameters:
        if word:
            name = complete(PRESENT_NAMES.get(f"{owner}.{word}", word), names) or _foreign(
                word, (owner, word), names, f"a property of {owner}", only_known
            )
        elif not name:
            name = names[0]
        elif name in names[:-1]:
            name = names[names.index(name) + 1]
        else:
            raise Unfit(f"{value[:_LONGEST]!r} belongs to no property", "name its property")
        yield name, value


def _foreign(
    word: str, key: tuple[str, str], names: Sequence[str], what: str, only_known: bool = False
) -> str:
    """A name that this engine lacks, and never gets. Unless misspelt, it may be another version's."""
    rule, word = rule_for(*key), word[:_LONGEST]
    if rule and rule.withheld and key[0] not in EDITING_COMMANDS:
        return word
    if near := difflib.get_close_matches(word, names, 1):
        raise Unfit(f"{word!r} is not {what}", f"write {near[0]} if that is meant, or remove it")
    if rule or only_known:
        raise Unfit(f"{word!r} is not {what}", "correct it, or remove it")
    return word
