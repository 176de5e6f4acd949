"""Checks data against the schema, and words each fault with its fix.

A faulty value is replaced by its default or an example and marked as doubtful. The rest of the scenario can
then be checked against the feeder and the files, so that the user hears of every fault at once.

Keys that look alike often differ in meaning, as `import_max_kw` and `export_max_kw` do, and a wrong
suggestion leads to a wrong answer and no error. So an unknown key is taken for a known one only if the words
are the same, but for one slip of the fingers, and the unit is the same, absent, or one of the same quantity.
"""

import copy
import re
from collections.abc import Collection, Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, get_origin

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from feedermarket.scenario.schema import Scenario
from feedermarket.scenario.schema.faults import MOST_FAULTS_LISTED, Faults, Key, dotted, within
from feedermarket.scenario.schema.values import Section, is_form, sections_in, shown

Words = tuple[str, ...]

_QUANTITIES = (
    "w kw mw gw",
    "wh kwh mwh gwh",
    "var kvar mvar",
    "va kva mva",
    "a ka",
    "ms s seconds minutes h hours days",
    "c f k",
    "pu",
    "kw2h mw2h",
    "c2h",
)
_QUANTITY = {unit: number for number, units in enumerate(_QUANTITIES) for unit in units.split()}

_LONG_WORD = 6
"""In a shorter word, a wrong or added letter often makes another word: kind and wind, seed and speed."""
_SHORT_WORD = 3
"""In one of this length, so does a missing letter: min and in."""

_BOUNDS = {
    "greater_than": ("gt", "above"),
    "greater_than_equal": ("ge", "at least"),
    "less_than": ("lt", "below"),
    "less_than_equal": ("le", "at most"),
}


class Guess(NamedTuple):
    key: str
    conversion: str = ""
    """The change of unit that the value needs, such as "mw to kw", if any."""


def guess_key(name: str, keys: Collection[str], every_key: Iterable[str]) -> Guess | None:
    """The one of `keys` that `name` plainly means. A word of `every_key` is never taken for a slip."""
    vocabulary = {word for key in every_key for word in _words(key)} | _QUANTITY.keys()
    typed = _words(name)
    if same := [key for key in keys if "".join(_words(key)) == "".join(typed)]:
        return Guess(same[0])
    readings = {typed} | {
        (*typed[:place], meant, *typed[place + 1 :])
        for place, word in enumerate(typed)
        for meant in _meant_by(word, vocabulary)
    }
    guesses = {guess for words in readings for key in keys if (guess := _same_but_for_unit(words, key))}
    return guesses.pop() if len(guesses) == 1 else None


def _words(name: str) -> Words:
    return tuple(re.split(r"[-_ ]+", name))


def _meant_by(word: str, vocabulary: set[str]) -> set[str]:
    """A word's singular or plural, or else the only known word that is one slip away."""
    if other_number := {known for known in vocabulary if _is_plural(word, known) or _is_plural(known, word)}:
        return other_number
    near = set() if word in vocabulary else {known for known in vocabulary if _is_slip(word, known)}
    return near if len(near) == 1 else set()


def _is_plural(word: str, singular: str) -> bool:
    return len(singular) > 1 and word in (f"{singular}s", f"{singular}es")


def _is_slip(word: str, known: str) -> bool:
    at = next((at for at, pair in enumerate(zip(word, known, strict=False)) if pair[0] != pair[1]), None)
    at = min(len(word), len(known)) if at is None else at
    rest, right = word[at:], known[at:]
    swapped = len(rest) > 1 and rest[1] + rest[0] + rest[2:] == right
    missing, added, wrong = rest == right[1:], rest[1:] == right, rest[1:] == right[1:]
    doubled = added and at > 0 and word[at] == word[at - 1]
    return (
        swapped
        or doubled
        or (missing and len(known) > _SHORT_WORD)
        or ((added or wrong) and len(known) >= _LONG_WORD)
    )


def _same_but_for_unit(typed: Words, key: str) -> Guess | None:
    (stem, unit), (known_stem, known_unit) = _split_unit(typed), _split_unit(_words(key))
    if stem != known_stem:
        return None
    if unit in ((), known_unit):
        return Guess(key)
    if [_QUANTITY.get(word) for word in unit] == [_QUANTITY.get(word) for word in known_unit]:
        return Guess(key, f"{' '.join(unit)} to {' '.join(known_unit)}")
    return None


def _split_unit(words: Words) -> tuple[Words, Words]:
    end = len(words)
    while end > 1 and (words[end - 1] in _QUANTITY or words[end - 1] == "per"):
        end -= 1
    return words[:end], words[end:]


def validate(data: dict[str, Any], folder: Path, faults: Faults) -> Scenario:
    """The scenario, with stand-ins for the values that `faults` then holds faults of."""
    outcome = _attempt(data, folder)
    if isinstance(outcome, list):
        _report(outcome[: 2 * MOST_FAULTS_LISTED], faults)
        if len(outcome) > 2 * MOST_FAULTS_LISTED:
            raise faults.error()
    while isinstance(outcome, list):
        for error in outcome:
            faults.doubt(_replace(data, error))
        outcome = _attempt(data, folder)
    return outcome


def _attempt(data: dict[str, Any], folder: Path) -> Scenario | list[ErrorDetails]:
    try:
        return Scenario.model_validate(data, context={"folder": folder})
    except ValidationError as error:
        return error.errors(include_url=False)


def _report(errors: list[ErrorDetails], faults: Faults) -> None:
    meant: list[Key] = []
    for error in errors:
        if error["type"] == "extra_forbidden":
            key, section = _key(error), _section_holding(error["loc"])
            guess = guess_key(str(key[-1]), section.model_fields, {str(each[-1]) for each in _all_keys()})
            meant += [(*key[:-1], guess.key)] if guess else []
            faults.add(key, "this key is unknown", _fix_for_unknown(key, error["input"], section, guess))
    for error in errors:
        if error["type"] != "extra_forbidden" and not (error["type"] == "missing" and _key(error) in meant):
            faults.add(_key(error), *_wording(error))
    for key in meant:
        faults.doubt(key)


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


def _fix_for_unknown(key: Key, value: Any, section: type[Section], guess: Guess | None) -> str:
    name = str(key[-1])
    if value is None and name.isdigit():
        return "write numbers with a decimal point and no thousands separator: a comma starts a new key"
    if value is None and (":" in name or "=" in name):
        return "write `key: value`, with a colon and a space"
    fixes = []
    if guess:
        convert = f" and convert the value from {guess.conversion}" if guess.conversion else ""
        fixes.append(f"write {guess.key}{convert}")
    if homes := " or ".join(_homes(key)[:3]):
        fixes.append(f"move it to {homes} if that is what you mean, and mind the indentation")
    fix = ", or ".join(fixes) or "remove it"
    return fix if guess else f"{fix}. The keys here: {', '.join(section.model_fields)}"


def _homes(key: Key) -> list[str]:
    """Where a key would be known but for its indentation. In another group, its name means something else."""
    *outer, name = (part for part in key if isinstance(part, str))
    here = tuple(outer)
    return [
        dotted(known)
        for known in _all_keys()
        if name == dotted(known) or (name == known[-1] and (within(here, known[:-1]) or known[:-2] == here))
    ]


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
