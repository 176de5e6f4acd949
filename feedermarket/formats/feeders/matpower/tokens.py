"""The words of a MATLAB file, grouped into statements."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

_WORD = re.compile(
    r"""\s*(?:
        (?P<comment>[%#].*) | (?P<continuation>\.\.\..*)
        | (?P<number>(?:\d+(?:\.(?![*/^]|\.\.)\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?)
        | (?P<name>[A-Za-z_]\w*(?:\.[A-Za-z_]\w*)*)
        | (?P<transpose>(?<=[\w)\]}'])\.?')
        | (?P<text>'(?:[^']|'')*+'|"[^"]*+")
        | (?P<sign>\.[*/^]|[=~!<>]=|&&|\|\||\S)
    )""",
    re.VERBOSE | re.ASCII,
)
_PLAIN_ROW = re.compile(r"([-+\d\s,.eE]++);?\s*+(?:%.*)?")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


class NotUnderstood(Exception):
    def __init__(self, line: int, what: str) -> None:
        super().__init__(what)
        self.line = line


@dataclass(frozen=True)
class Token:
    kind: str
    """number, name, text, transpose, sign, or row: a whole line of plain numbers in a matrix."""
    text: str
    line: int
    spaced: bool = False
    """Whether a space comes before it, which in a matrix tells `1 -2` from `1 - 2`."""
    numbers: tuple[float, ...] = ()


def statements(text: str) -> Iterator[list[Token]]:
    tokens: list[Token] = []
    brackets: list[Token] = []
    continued = False
    for number, line in _code_lines(text):
        starts_row = not continued and brackets and brackets[-1].text == "[" and tokens[-1].text == ";"
        if starts_row and (row := _plain_row(line)):
            tokens += [Token("row", "row", number, True, row), Token("sign", ";", number)]
            continue
        continued = False
        for match in _WORD.finditer(line.rstrip()):
            kind = str(match.lastgroup)
            token = Token(kind, match[kind], number, match.start(kind) > match.start() or not match.start())
            if kind in ("comment", "continuation"):
                continued = kind == "continuation"
            elif token.text in (";", ",") and not brackets:
                yield from filter(None, [tokens])
                tokens = []
            else:
                tokens.append(token)
                _track(brackets, token)
        if brackets and not continued:
            tokens.append(Token("sign", ";", number))
        elif tokens and not continued:
            yield tokens
            tokens = []
    if brackets:
        raise NotUnderstood(brackets[-1].line, f"{brackets[-1].text} is never closed")
    yield from filter(None, [tokens])


def _track(brackets: list[Token], token: Token) -> None:
    if token.text in _CLOSERS:
        brackets.append(token)
    elif token.text in _CLOSERS.values() and (not brackets or _CLOSERS[brackets.pop().text] != token.text):
        raise NotUnderstood(token.line, f"{token.text} closes no bracket of its kind")


def _code_lines(text: str) -> Iterator[tuple[int, str]]:
    depth = 0
    for number, line in enumerate(text.replace("\u00a0", " ").split("\n"), 1):
        mark = line.strip()
        if mark == "%{":
            depth += 1
        elif mark == "%}" and depth:
            depth -= 1
        elif not depth and not mark.startswith("%"):
            yield number, line


def _plain_row(line: str) -> tuple[float, ...]:
    """Nearly every line of a case is one, and reading it whole is ten times faster."""
    match = _PLAIN_ROW.fullmatch(line)
    try:
        return tuple(map(float, match[1].replace(",", " ").split())) if match else ()
    except ValueError:
        return ()
