"""Nodes and connections in letters. Nodes have OpenDSS's numbers here, so earth is 0."""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache

GROUND, NEUTRAL = 0, 4
PHASES = (1, 2, 3)

NodePair = tuple[int, int]

_NUMBERS = {"g": GROUND, "a": 1, "b": 2, "c": 3, "n": NEUTRAL}
_LETTERS = {number: letter for letter, number in _NUMBERS.items()}
_NODE = re.compile(r"n\d{1,6}|[abcgn]")
_WORDS = {"wye": "a+b+c", "star": "a+b+c", "y": "a+b+c", "delta": "ab+bc+ca", "d": "ab+bc+ca"}
_CENTRE_TAPPED = re.compile(r"cent(re|er)[-_]?tap(ped)?|split[-_]?phase")
_CLASS_OF = {"line": "line", "transformer": "transformer", "shunt": "capacitor", "source": "vsource"}
_CLASSES = tuple(f"{each}." for each in (*_CLASS_OF.values(), "autotrans", "reactor", "load"))


class UnreadableError(ValueError):
    """Its arguments are what is wrong with a cell, and the fix."""


def with_class(name: str, kind: str) -> str:
    """An element's name in the circuit, such as `line.650632`. A name that has a class keeps it."""
    return name if name.startswith(_CLASSES) else f"{_CLASS_OF.get(kind)}.{name}"


def without_class(name: str, kind: str) -> str:
    bare = name.partition(".")[2]
    return bare if bare and with_class(bare, kind) == name else name


def _plain(text: str) -> str:
    return "".join(text.lower().split())


@lru_cache(maxsize=256)
def parse_nodes(text: str) -> tuple[int, ...]:
    """Such as `abcn`. Any other node goes by its number, as in `n5`."""
    words = _NODE.findall(_plain(text))
    if not words or "".join(words) != re.sub("[-+,]", "", _plain(text)):
        raise UnreadableError("names no conductors", "write their letters, such as abc, b or abcn")
    return tuple(_NUMBERS[word] if word in _NUMBERS else int(word[1:]) for word in words)


@lru_cache(maxsize=256)
def parse_connection(text: str, neutral: int) -> tuple[NodePair, ...]:
    """Such as `a+b+c` or `bc`. One letter is that phase to `neutral`."""
    fix = "write a for a phase to neutral, bc between phases, a+b+c or wye, or ab+bc+ca or delta"
    try:
        terms = [parse_nodes(term) for term in _WORDS.get(_plain(text), text).split("+")]
    except UnreadableError:
        raise UnreadableError("is not a connection", fix) from None
    pairs = [(*nodes, neutral)[:2] for nodes in terms]
    if any(len(nodes) > 2 for nodes in terms) or any(first == second for first, second in pairs):
        raise UnreadableError("is not a connection", fix)
    if len(set(map(frozenset, pairs))) < len(pairs):
        raise UnreadableError("names a pair twice", fix)
    return tuple((first, second) for first, second in pairs)


def parse_centre_tap(text: str, neutral: int) -> tuple[int, ...] | None:
    """One end, the middle and the other end, from `centre-tapped` or `a-n-b`. None for anything else."""
    if _CENTRE_TAPPED.fullmatch(_plain(text)):
        return 1, neutral, 2
    if text.count("-") == 2 and len(set(nodes := parse_nodes(text))) == 3:
        return nodes
    return None


def is_delta_word(text: str) -> bool:
    return _plain(text) in ("delta", "d")


def nodes_text(numbers: Iterable[int], between: str = "") -> str:
    return between.join(_LETTERS.get(number, f"n{number}") for number in numbers)


def connection_text(pairs: Sequence[Sequence[int]], has_neutral: bool) -> str:
    """Earth is spelt out only at a bus where one letter could mean the neutral."""
    return "+".join(nodes_text(pair if pair[1] or has_neutral else pair[:1]) for pair in pairs)


def is_starred(pairs: Iterable[Sequence[int]]) -> bool:
    """Whether every pair ends on a neutral or on earth."""
    return not any(set(pair) <= set(PHASES) for pair in pairs)
