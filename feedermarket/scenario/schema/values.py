"""The kinds of single value that a scenario holds, and the base of every group of keys.

The YAML reader leaves every scalar as text, and the key decides what it means. So `007` is a number under
`seed` and a name under `bus`, and `18:00` is never a number in base 60.
"""

import datetime
import math
import numbers
import os
import re
from collections.abc import Callable, Iterable, Iterator
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)
from pydantic.fields import FieldInfo
from pydantic_core import PydanticCustomError

from feedermarket.formats.feeders import BUNDLED

LARGEST_NUMBER = 1e12
"""Far above any power or price, and low enough that squares and sums stay finite."""
LONGEST_NAME = 200

_NUMBER = re.compile(r"[-+]?([0-9]+(_[0-9]{3})*(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_CLOCK = re.compile(r"([0-9]{1,2}):([0-9]{2})(?::00)?\s*([ap]m)?")
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}

LONGEST_PATH = 4000

_PAIR = re.compile(r"[abc]|ab|bc|ca")
_REVERSED = {"ba": "ab", "cb": "bc", "ac": "ca"}


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _leave_out_empty_groups(cls, data: Any) -> Any:
        """`generators:` with every item commented out means none. An empty number stays a fault."""
        if not isinstance(data, dict):
            return data
        fields = cls.model_fields
        return {
            name: value
            for name, value in data.items()
            if value is not None or name not in fields or not _is_group(fields[name])
        }


def _is_group(field: FieldInfo) -> bool:
    return not field.is_required() and (isinstance(field.default, Section) or field.default in ((), {}))


def key(default: Any, unit: str, description: str) -> Any:
    """Declares an optional key."""
    return Field(default, description=description, json_schema_extra={"x-unit": unit} if unit else None)


def required(example: Any, unit: str, description: str) -> Any:
    """Declares a required key. The example stands in for a faulty value while other faults are sought."""
    extra: Any = {"x-unit": unit} if unit else None
    return Field(description=description, examples=[example], json_schema_extra=extra)


def form(name: str) -> Tag:
    """Marks one form of a key's value. The brackets tell it from a key in the place of an error."""
    return Tag(f"<{name}>")


def is_form(part: str | int) -> bool:
    return isinstance(part, str) and part.startswith("<") and part.endswith(">")


def chosen_by(choose: Callable[[Any], str]) -> Discriminator:
    """Picks the form from the look of the value, so that a fault is reported for that form alone."""

    def tag(value: Any) -> str:
        return f"<{type(value).__name__ if isinstance(value, Section) else choose(value)}>"

    return Discriminator(tag)


def sections_in(annotation: Any) -> Iterator[type[Section]]:
    """The groups of keys that a value of this type may be or hold."""
    if isinstance(annotation, type) and issubclass(annotation, Section):
        yield annotation
    for argument in get_args(annotation):
        yield from sections_in(argument)


def wrong(problem: str, fix: str) -> PydanticCustomError:
    """An error for a validator to raise, which keeps the problem and its fix apart."""
    return PydanticCustomError("wrong_value", "{problem}", {"problem": problem, "fix": fix})


def shown(value: object) -> str:
    """A user's value, short enough for a message."""
    if value is None:
        return "an empty value"
    if isinstance(value, dict):
        return "a group of keys"
    if isinstance(value, list | tuple):
        return "a list"
    text = repr(str(value)) if isinstance(value, str) else str(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def nearest(word: str, known: Iterable[str], count: int = 1) -> list[str]:
    """The known names most like a word, best first, whatever their letter case."""
    folded = {name.casefold(): name for name in known}
    return [folded[match] for match in get_close_matches(word.casefold()[:LONGEST_NAME], folded, count)]


def as_number(value: object) -> float | None:
    if isinstance(value, str):
        text = value.strip().replace("\N{MINUS SIGN}", "-")
        return float(text) if _NUMBER.fullmatch(text) else None
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return None
    try:
        return float(value)
    except OverflowError:
        return math.inf


def _number(value: object) -> float:
    number = as_number(value)
    if number is None:
        raise wrong(f"{shown(value)} is not a number", _how_to_write(str(value)))
    if not abs(number) <= LARGEST_NUMBER:
        raise wrong(
            f"{shown(value)} is not a usable number", f"write one of at most {LARGEST_NUMBER:g} in size"
        )
    return number


def _how_to_write(text: str) -> str:
    if re.search(r"[0-9][, '][0-9]", text):
        return "write a decimal point and no thousands separator, as in 1234.5; put a list in [ ]"
    if text.lower().endswith((".csv", ".xlsx", ".txt", ".tsv")):
        return f"to read a file, write {{file: {text}}}"
    if text.endswith("%"):
        return "write a share, such as 0.1 for 10%"
    if text.lower().lstrip("+-.") in ("inf", "infinity"):
        return "write a finite number; for no limit, leave the key out"
    return "write a plain number without a unit, such as 12.5 or 1e3"


def _whole(value: object) -> int:
    number = _number(value)
    if not number.is_integer():
        raise wrong(f"{shown(value)} is not a whole number", f"write one, such as {math.ceil(number)}")
    return int(number)


def _flag(value: object) -> bool:
    word = str(value).strip().lower()
    if word not in _FLAGS:
        raise wrong(f"{shown(value)} is neither true nor false", "write true or false")
    return _FLAGS[word]


def text(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Integral) or not str(value).strip():
        raise wrong(f"{shown(value)} is not text", 'write it in quotes, as in "15"')
    if re.search(r"[\x00-\x1f\x7f\ud800-\udfff]", str(value).strip()):
        raise wrong(
            f"{shown(value)} holds a control character",
            "remove it; write a Windows path with / or in 'single quotes'",
        )
    return str(value).strip()


def _clock(value: object) -> str:
    match = _CLOCK.fullmatch(str(value).strip().lower())
    if match:
        hour, minute, half = int(match[1]), int(match[2]), match[3]
        if minute < 60 and (1 <= hour <= 12 if half else hour < 24):
            hour = hour % 12 + 12 * (half == "pm") if half else hour
            return f"{hour:02}:{minute:02}"
    raise wrong(f"{shown(value)} is not a time of day", "write HH:MM, from 00:00 to 23:59")


def _date(value: object) -> datetime.date:
    match = re.fullmatch(
        r"([0-9]{4})[-/.]([0-9]{1,2})[-/.]([0-9]{1,2})([ T]00:00(:00)?)?", str(value).strip()
    )
    try:
        if match:
            return datetime.date(int(match[1]), int(match[2]), int(match[3]))
    except ValueError:
        raise wrong(f"there is no day {shown(value)}", "write a real day as YYYY-MM-DD") from None
    raise wrong(f"{shown(value)} is not a date with its year first", "write YYYY-MM-DD, as in 2024-06-21")


def one_of(options: Any, alternative: str = "") -> BeforeValidator:
    """Reads the words of a `Literal` in any letter case. `alternative` is what else the key accepts."""
    words = {str(option): option for option in get_args(options)}

    def choose(value: object) -> object:
        word = str(value).strip().lower()
        if value is not None and word in words:
            return words[word]
        choices = ", ".join(words) + (f", or {alternative}" if alternative else "")
        guess = nearest(word, words) if value is not None else []
        fix = f"write {guess[0]} (the choices: {choices})" if guess else f"choose from {choices}"
        raise wrong(f"{shown(value)} is not one of the choices", fix)

    return BeforeValidator(choose)


def at_most(count: int) -> BeforeValidator:
    """Refuses a long list before its items are looked at."""

    def check(value: object) -> object:
        if isinstance(value, list | tuple | dict) and len(value) > count:
            raise wrong(f"there are {len(value):,} items, and the limit is {count:,}", "give fewer")
        return value

    return BeforeValidator(check)


def _two(value: object) -> object:
    if not isinstance(value, list | tuple) or len(value) != 2:
        held = f"a list of {len(value)}" if isinstance(value, list | tuple) else shown(value)
        raise wrong(f"{held} is not a pair", "write [first, second], and numbers with decimal points")
    return value


def _ordered(value: tuple[float, float]) -> tuple[float, float]:
    if value[0] > value[1]:
        raise wrong(f"the minimum {value[0]:g} is above the maximum {value[1]:g}", "put the smaller first")
    return value


def _wide(value: tuple[float, float]) -> tuple[float, float]:
    if value[0] == value[1]:
        raise wrong(f"the band from {value[0]:g} to {value[1]:g} has no width", "move the two ends apart")
    return _ordered(value)


def _seed(value: object) -> int:
    # A float cannot hold every digit of a long seed.
    return int(str(value)) if re.fullmatch(r"[0-9]{1,30}", str(value)) else _whole(value)


TWO = BeforeValidator(_two)
ORDERED = AfterValidator(_ordered)
WIDE = AfterValidator(_wide)
_AS_NUMBER = BeforeValidator(_number)
_AS_WHOLE = BeforeValidator(_whole)

Number = Annotated[float, _AS_NUMBER]
Positive = Annotated[float, Field(gt=0), _AS_NUMBER]
NotNegative = Annotated[float, Field(ge=0), _AS_NUMBER]
Share = Annotated[float, Field(ge=0, le=1), _AS_NUMBER]
Whole = Annotated[int, _AS_WHOLE]
Count = Annotated[int, Field(ge=0), _AS_WHOLE]
Seed = Annotated[int, Field(ge=0, lt=2**63), BeforeValidator(_seed)]
Flag = Annotated[bool, BeforeValidator(_flag)]
Name = Annotated[
    str,
    Field(max_length=LONGEST_NAME),
    BeforeValidator(text),
    WithJsonSchema({"type": ["string", "number"], "x-form": "text"}),
]
Clock = Annotated[str, BeforeValidator(_clock), WithJsonSchema({"type": "string", "x-form": "HH:MM"})]
Date = Annotated[
    datetime.date, BeforeValidator(_date), WithJsonSchema({"type": "string", "x-form": "YYYY-MM-DD"})
]


class Typed(str):
    """Text from an override. As a path it may also be relative to the working directory."""

    __slots__ = ()


def _absolute(value: object, info: ValidationInfo) -> str:
    written = os.path.expanduser(text(value))
    if len(written) > LONGEST_PATH:
        raise wrong(f"the path is longer than {LONGEST_PATH} characters", "give the path of a file")
    folders = [(info.context or {}).get("folder", Path.cwd())]
    if isinstance(value, Typed):
        folders.append(Path.cwd())
    spellings = (written, written.replace("\\", "/"))
    candidates = [os.path.realpath(folder / spelling) for folder in folders for spelling in spellings]
    return next(filter(os.path.exists, candidates), candidates[-1])


def _feeder_source(value: object, info: ValidationInfo) -> str:
    name = text(value).lower()
    return name if name in BUNDLED else _absolute(value, info)


FilePath = Annotated[str, BeforeValidator(_absolute)]
FeederSource = Annotated[str, BeforeValidator(_feeder_source)]


def read_connection(value: object) -> str:
    """A connection in its one spelling. Raises a ValueError that holds the fix."""
    pairs = [_REVERSED.get(each.strip(), each.strip()) for each in text(value).lower().split("+")]
    if not all(map(_PAIR.fullmatch, pairs)) or len(set(pairs)) < len(pairs):
        fix = (
            "write a phase such as a, two phases such as bc, or several joined by +, as in a+b+c or ab+bc+ca"
        )
        raise wrong(f"{shown(value)} is not a connection", fix)
    return "+".join(sorted(pairs, key=lambda pair: (len(pair), pair)))


ConnectionName = Annotated[
    str, BeforeValidator(read_connection), WithJsonSchema({"type": "string", "x-form": "text"})
]


def connection_key() -> Any:
    meaning = (
        "Under `phases: unbalanced`, the pairs that share its power equally: `a` is that phase to its "
        "neutral, `bc` is between two phases, and `+` joins several. Unset: all the bus's phases."
    )
    return key(None, "", meaning)
