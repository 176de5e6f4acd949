"""Writing values and names anew, so that OpenDSS can read each only as the one value that it is.

OpenDSS's parser (`ParserDel.pas` in DSS C-API) knows no escapes and no nesting. A quoted value ends at the
first closing mark, and a bare one at a space, comma, `=`, `!` or `//`. A word that opens with `@` is a
variable. Arrays are parsed a second time, and there `name=` can open a file. So no value holds `=`, a
variable or a control character, and it is enclosed in marks that it does not hold.
"""

import math
import operator
import re
from collections.abc import Callable

from feedermarket.formats.feeders.opendss.permitted import MAX_COUNT, MAX_NODES
from feedermarket.formats.feeders.opendss.syntax import CLOSERS, complete, split_parameters, unquote

_BARE = re.compile(r"""(?!["'(\[{])(?:[^\s,=!/]|/(?!/))++""")
_VARIABLE = re.compile(r"(?<![\w-])@\w*")
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")
_PATH = re.compile(r"^[/\\]|(?:^|[/\\])\.\.(?:[/\\]|$)")
_ARRAY_FILES = ("dblfile", "file", "sngfile")
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


class Unfit(Exception):
    """A part of a line that cannot be passed on. The arguments are the problem and its fix."""


def enclose(text: str) -> str:
    for opener, closer in CLOSERS.items():
        if closer not in text:
            return opener + text + closer
    raise Unfit(f"{text[:60]!r} holds every kind of quote and bracket", "remove one kind")


def plain_value(written: str) -> str:
    """A quoted value stays quoted, since only then does OpenDSS work out its arithmetic."""
    text = _checked(unquote(written))
    return text if _BARE.fullmatch(written) else enclose(text)


def one_word(written: str) -> str:
    """For a value that OpenDSS puts into a command of its own, without quotes."""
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
    """For a value that OpenDSS does not get to work out."""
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
