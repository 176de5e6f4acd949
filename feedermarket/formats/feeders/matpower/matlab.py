"""The variables that a MATLAB case file would leave behind, found without running it.

The text is split into statements, each expression is worked out by our own parser on matrices of bounded
size, and the assignments are applied in order.
"""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from feedermarket.formats.feeders.matpower.fields import INDEX_FUNCTIONS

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

Matrix = NDArray[Any]
"""A two-dimensional array of floats, or of booleans after a comparison."""

_MAX_ELEMENTS = 20_000_000

_CONSTANTS = {
    "pi": math.pi,
    "Inf": math.inf,
    "inf": math.inf,
    "NaN": math.nan,
    "nan": math.nan,
    "true": True,
    "false": False,
}
_OPERATORS: dict[str, Callable[[Matrix, Matrix], Matrix]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "==": np.equal,
    "~=": np.not_equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "&&": np.logical_and,
    "|": np.logical_or,
    "||": np.logical_or,
}

_SAME_IN_NUMPY = ("sqrt", "abs", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "isinf", "isnan")

_LOOSEST_FIRST = (
    ("||",),
    ("&&",),
    ("|",),
    ("&",),
    ("==", "~=", "!=", "<", "<=", ">", ">="),
    (":",),
    ("+", "-"),
    ("*", "/", ".*", "./"),
)
_PRECEDENCE = {sign: level for level, signs in enumerate(_LOOSEST_FIRST) for sign in signs}
_PREFIXES: dict[str, Callable[[Matrix], Matrix]] = {
    "-": lambda value: -value.astype(float),
    "+": lambda value: value,
    "~": np.logical_not,
    "!": np.logical_not,
}

_HARMLESS = ("clc", "close", "format", "disp", "display", "fprintf", "warning", "tic", "toc")
_BLOCKS = ("if", "for", "parfor", "while", "switch", "try")
_ENDS = ("end", "endif", "endfor", "endwhile", "endswitch", "endfunction")
_MAX_HELD = 5 * _MAX_ELEMENTS
"""The most numbers that all variables together may hold."""


class NotUnderstood(Exception):
    def __init__(self, line: int, what: str) -> None:
        super().__init__(what)
        self.line = line


@dataclass(frozen=True)
class _Token:
    kind: str
    """number, name, text, transpose, sign, or row: a whole line of plain numbers in a matrix."""
    text: str
    line: int
    spaced: bool = False
    """Whether a space comes before it, which in a matrix tells `1 -2` from `1 - 2`."""
    numbers: tuple[float, ...] = ()


def _statements(text: str) -> Iterator[list[_Token]]:
    tokens: list[_Token] = []
    brackets: list[_Token] = []
    continued = False
    for number, line in _code_lines(text):
        starts_row = not continued and brackets and brackets[-1].text == "[" and tokens[-1].text == ";"
        if starts_row and (row := _plain_row(line)):
            tokens += [_Token("row", "row", number, True, row), _Token("sign", ";", number)]
            continue
        continued = False
        for match in _WORD.finditer(line.rstrip()):
            kind = str(match.lastgroup)
            token = _Token(kind, match[kind], number, match.start(kind) > match.start() or not match.start())
            if kind in ("comment", "continuation"):
                continued = kind == "continuation"
            elif token.text in (";", ",") and not brackets:
                yield from filter(None, [tokens])
                tokens = []
            else:
                tokens.append(token)
                _track(brackets, token)
        if brackets and not continued:
            tokens.append(_Token("sign", ";", number))
        elif tokens and not continued:
            yield tokens
            tokens = []
    if brackets:
        raise NotUnderstood(brackets[-1].line, f"{brackets[-1].text} is never closed")
    yield from filter(None, [tokens])


def _track(brackets: list[_Token], token: _Token) -> None:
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
    """The numbers of a line that holds nothing else. Most lines are such, and this is ten times faster."""
    match = _PLAIN_ROW.fullmatch(line)
    try:
        return tuple(map(float, match[1].replace(",", " ").split())) if match else ()
    except ValueError:
        return ()


def _check_count(count: float) -> None:
    if not count <= _MAX_ELEMENTS:
        raise ValueError(f"a matrix would pass the limit of {_MAX_ELEMENTS:,} numbers")


def _scalar(value: Matrix) -> float:
    if value.size != 1:
        raise ValueError("a single number is needed here")
    return float(value.item())


def _operate(sign: str, left: Matrix, right: Matrix) -> Matrix:
    by_element = {"*": 1 in (left.size, right.size), "/": right.size == 1, "^": left.size == right.size == 1}
    if not by_element.get(sign, True):
        raise ValueError(f"{sign} between matrices is not supported, but .{sign} is")
    _check_count(math.prod(np.broadcast_shapes(left.shape, right.shape)))
    return _OPERATORS[sign.lstrip(".")](left.astype(float), right.astype(float))


def _colon(first: float, last: float, step: float = 1.0) -> Matrix:
    count = (last - first) / step + 1 + 1e-10 if step else 0.0  # The margin keeps the end of 0:0.1:0.3.
    _check_count(abs(count))
    return first + step * np.arange(max(int(count), 0), dtype=float)[None]


def _positions(index: Matrix, size: int) -> NDArray[np.int64]:
    """Indices from 0, for MATLAB's indices from 1 or its logical mask."""
    flat = index.ravel("F")
    found = np.flatnonzero(flat) if flat.dtype == bool else flat - 1
    if ((found < 0) | (found >= size) | (found % 1 != 0)).any():
        raise ValueError(f"an index is not a whole number from 1 to {size}")
    return found.astype(np.int64)


def _filled(value: float) -> Callable[..., Matrix]:
    def make(*sizes: Matrix) -> Matrix:
        shape = np.concatenate([size.ravel() for size in sizes])
        shape = np.repeat(shape, 2) if len(shape) == 1 else shape
        if len(shape) != 2:
            raise ValueError("a matrix has two dimensions")
        _check_count(np.abs(shape).clip(1).prod())
        return np.full(shape.astype(int), value)

    return make


def _size(value: Matrix, axis: Matrix | None = None) -> object:
    return value.shape if axis is None else value.shape[_positions(axis, 2)[0]]


def _each(function: Callable[[Matrix], Matrix]) -> Callable[[Matrix], Matrix]:
    """The function with one argument only, since numpy would take a second as the place for the result."""
    return lambda value: function(value.astype(float))


_FUNCTIONS: dict[str, Callable[..., object]] = {
    **{name: _each(getattr(np, name)) for name in _SAME_IN_NUMPY},
    "zeros": _filled(0.0),
    "ones": _filled(1.0),
    "size": _size,
    "length": lambda value: max(value.shape) * bool(value.size),
    "numel": lambda value: value.size,
    "sum": lambda value: value.sum() if 1 in value.shape else value.sum(axis=0),
    "find": lambda value: (np.flatnonzero(value.T) + 1.0).reshape((1, -1) if len(value) == 1 else (-1, 1)),
}


Variables = Mapping[str, Matrix | NotUnderstood]
"""A variable whose value was not understood holds the reason, which counts only once it is used."""


class _Expression:
    def __init__(self, tokens: Sequence[_Token], variables: Variables) -> None:
        self._tokens = [*tokens, *[_Token("sign", "", tokens[-1].line)] * 2]
        self._variables = variables
        self._at = 0
        self._in_matrix = False
        self._end: int | None = None
        self.rows_at: list[int] = []
        """The line of each row of the last matrix that was written out."""

    def value(self) -> Matrix:
        value = self._binary()
        self._expect("")
        return value

    def subscripts(self, shape: tuple[int, ...]) -> list[Matrix]:
        """The indices in the parentheses that come next."""
        self._expect("(")
        outer, self._in_matrix = (self._in_matrix, self._end), False
        indices: list[Matrix] = []
        while not indices or self._accept(","):
            alone = not indices and self._closes_first_index()
            self._end = shape[0] * shape[1] if alone else shape[min(len(indices), 1)]
            whole = self._next.text == ":" and self._accept(":")
            indices.append(_colon(1, self._end).T if whole else self._binary())
        self._expect(")")
        self._in_matrix, self._end = outer
        if len(indices) > 2:
            raise ValueError("a matrix has two indices at most")
        return indices

    @property
    def line(self) -> int:
        return self._tokens[max(self._at - 1, 0)].line

    @property
    def _next(self) -> _Token:
        return self._tokens[self._at]

    def _take(self) -> _Token:
        self._at += 1
        return self._tokens[self._at - 1]

    def _accept(self, *signs: str) -> str:
        return self._take().text if self._next.text in signs else ""

    def _expect(self, sign: str) -> None:
        if self._take().text != sign:
            raise self._unexpected()

    def _unexpected(self) -> ValueError:
        text = self._tokens[self._at - 1].text
        return ValueError(f"{text[:40]!r} is not expected here" if text else "the statement ends too early")

    def _closes_first_index(self) -> bool:
        depth = 0
        for at in range(self._at, len(self._tokens)):
            text = self._tokens[at].text
            if not depth and text in (",", ")"):
                return text == ")"
            depth += (text in ("(", "[")) - (text in (")", "]"))
        return True

    def _starts_element(self) -> bool:
        """In a matrix, `1 -2` is two numbers, where `1 - 2` and `1-2` are one."""
        signed = self._next.text in ("+", "-") and not self._tokens[self._at + 1].spaced
        return self._in_matrix and self._next.spaced and (signed or self._next.text == "(")

    def _binary(self, loosest: int = 0) -> Matrix:
        left = self._prefixed()
        while (level := _PRECEDENCE.get(self._next.text, -1)) >= loosest and not self._starts_element():
            sign, right = self._take().text, self._binary(level + 1)
            if sign != ":":
                left = _operate(sign, left, right)
            elif self._accept(":"):
                left = _colon(_scalar(left), _scalar(self._binary(level + 1)), _scalar(right))
            else:
                left = _colon(_scalar(left), _scalar(right))
        return left

    def _prefixed(self, exponent: bool = False) -> Matrix:
        """A sign binds more loosely than a power, and powers group from the left."""
        if sign := self._accept(*_PREFIXES):
            return _PREFIXES[sign](self._prefixed(exponent))
        value = self._atom()
        while not exponent and (sign := self._accept("^", ".^", "'", ".'")):
            value = value.T if "'" in sign else _operate(sign, value, self._prefixed(exponent=True))
        return value

    def _atom(self) -> Matrix:
        token = self._take()
        if token.kind == "number":
            return np.array([[float(token.text.lower().replace("d", "e"))]])
        if token.kind == "row":
            return np.array([token.numbers])
        if token.kind == "name":
            return self._named(token.text)
        if token.text not in ("(", "["):
            raise self._unexpected()
        outer, self._in_matrix = self._in_matrix, token.text == "["
        value = self._matrix() if self._in_matrix else self._binary()
        self._expect("]" if self._in_matrix else ")")
        self._in_matrix = outer
        return value

    def _named(self, name: str) -> Matrix:
        called = self._next.text == "(" and not self._starts_element()
        if isinstance(value := self._variables.get(name), NotUnderstood):
            raise value
        if value is not None:
            return _pick(value, self.subscripts(value.shape)) if called else value
        if name == "end" and self._end is not None:
            return np.array([[float(self._end)]])
        if name in _CONSTANTS:
            return np.array([[_CONSTANTS[name]]])
        if name not in _FUNCTIONS or not called:
            raise ValueError(f"{name[:40]!r} is neither defined above nor a function that is supported")
        self._take()
        outer, self._in_matrix = self._in_matrix, False
        arguments = [self._binary()]
        while self._accept(","):
            arguments.append(self._binary())
        self._expect(")")
        self._in_matrix = outer
        try:
            return np.atleast_2d(np.asarray(_FUNCTIONS[name](*arguments)))
        except (TypeError, IndexError):
            raise ValueError(f"{name} is not supported with these arguments") from None

    def _matrix(self) -> Matrix:
        rows, lines, count = list[Matrix](), [], 0
        while self._next.text != "]":
            line, row = self._next.line, list[Matrix]()
            while self._next.text not in (";", "]"):
                if row and not (self._next.spaced or self._tokens[self._at - 1].text == ","):
                    self._take()
                    raise self._unexpected()
                row.append(self._binary())
                _check_count(count := count + row[-1].size)
                self._accept(",")
            self._accept(";")
            if row := [part for part in row if part.size]:
                rows.append(np.hstack(row) if len(row) > 1 else row[0])
                lines.append(line)
                if rows[-1].shape[1] != rows[0].shape[1]:
                    problem = (
                        f"this row has {rows[-1].shape[1]} numbers, and the first has {rows[0].shape[1]}"
                    )
                    raise NotUnderstood(line, problem)
        self.rows_at = lines
        return np.vstack(rows) if rows else np.empty((0, 0))


def _pick(value: Matrix, indices: list[Matrix]) -> Matrix:
    if len(indices) == 2:
        rows, columns = map(_positions, indices, value.shape)
        _check_count(len(rows) * len(columns))
        return value[np.ix_(rows, columns)]
    picked = value.ravel("F")[_positions(indices[0], value.size)]
    return picked[None] if len(value) == 1 and len(indices[0]) == 1 else picked[:, None]


@dataclass
class CaseFile:
    prefix: str = "mpc."
    """The text before the name of each matrix. The first format has none."""
    variables: dict[str, Matrix | NotUnderstood] = field(default_factory=dict)
    texts: dict[str, list[str]] = field(default_factory=dict)
    """The texts of variables that are written out as text, or as cell arrays of it, and not changed after."""
    rows_at: dict[str, list[int]] = field(default_factory=dict)
    changes: list[tuple[str, int]] = field(default_factory=list)
    """The variable and line of each statement that changed one after it was defined."""
    held: int = 0

    def matrix(self, name: str) -> Matrix | None:
        value = self.variables.get(self.prefix + name)
        if isinstance(value, NotUnderstood):
            raise value
        return None if value is None else value.astype(float)


def parse_case(text: str) -> CaseFile:
    """Raises NotUnderstood at a statement that may change the data in a way that is not supported."""
    case = CaseFile()
    # For each open block: True while its statements apply, False until a branch does, None after that.
    blocks: list[bool | None] = []
    for count, tokens in enumerate(_statements(text)):
        word, applies = tokens[0].text, all(blocks)
        if word == "function" and not count:
            outputs = [token.text for token in tokens[1 : _equals_at(tokens) or 1] if token.kind == "name"]
            case.prefix = f"{outputs[0]}." if len(outputs) == 1 else "" if outputs else case.prefix
        elif word == "function" or (word == "return" and applies) or (word in _ENDS and not blocks):
            break
        elif word in _ENDS:
            blocks.pop()
        elif word in _BLOCKS:
            if applies and word != "if":
                raise NotUnderstood(tokens[0].line, f"`{word}` is not supported")
            blocks.append(_holds(case, tokens) if applies else None)
        elif word in ("else", "elseif") and blocks:
            blocks[-1] = (word == "else" or _holds(case, tokens)) if blocks[-1] is False else None
            if word == "else" and tokens[1:] and all(blocks):
                _apply(case, tokens[1:])
        elif applies:
            _apply(case, tokens)
    return case


def _equals_at(tokens: list[_Token]) -> int | None:
    return next((at for at, token in enumerate(tokens) if token.text == "="), None)


def _holds(case: CaseFile, tokens: list[_Token]) -> bool:
    value = _evaluate(case, tokens[1:] or tokens)[0]
    return bool(value.size and value.all())


def _evaluate(case: CaseFile, tokens: list[_Token]) -> tuple[Matrix, list[int]]:
    expression = _Expression(tokens, case.variables)
    try:
        with np.errstate(all="ignore"):
            return expression.value(), expression.rows_at
    except ValueError as error:
        raise NotUnderstood(expression.line, str(error)) from None
    except RecursionError:
        raise NotUnderstood(expression.line, "the expression is nested too deeply") from None


def _apply(case: CaseFile, tokens: list[_Token]) -> None:
    first, equals = tokens[0], _equals_at(tokens)
    if first.text == "define_constants":
        for numbers in INDEX_FUNCTIONS.values():
            case.variables |= {name: np.array([[float(number)]]) for name, number in numbers.items()}
    elif first.text in _HARMLESS or (first.text == "clear" and not case.variables):
        return
    elif equals is None or not equals or not tokens[equals + 1 :]:
        raise NotUnderstood(first.line, f"the command {first.text[:40]!r} is not supported")
    elif first.text == "[":
        _unpack(case, tokens[:equals], tokens[equals + 1 :])
    elif first.kind != "name" or (first.text + "." == case.prefix and case.variables):
        raise NotUnderstood(first.line, f"an assignment to {first.text[:40]!r} as a whole is not supported")
    else:
        _assign(case, first, tokens[1:equals], tokens[equals + 1 :])


def _unpack(case: CaseFile, targets: list[_Token], source: list[_Token]) -> None:
    names = [token.text for token in targets if token.text not in ("[", ",", "]")]
    numbers = INDEX_FUNCTIONS.get("".join(token.text for token in source).removesuffix("()"))
    if numbers is None or len(names) > len(numbers) or "(" in names:
        raise NotUnderstood(source[0].line, f"only {', '.join(INDEX_FUNCTIONS)} may give several values")
    case.variables |= {
        name: np.array([[float(number)]]) for name, number in zip(names, numbers.values(), strict=False)
    }


def _assign(case: CaseFile, target: _Token, index: list[_Token], source: list[_Token]) -> None:
    name, before = target.text, case.variables.get(target.text)
    if before is not None:
        case.changes.append((name, target.line))
    if name + "." == case.prefix and "".join(token.text for token in source) not in (
        "struct",
        "struct()",
        "[]",
    ):
        raise NotUnderstood(target.line, "the case is built from another, which is not supported")
    listing = not index and all(token.kind not in ("name", "number") for token in source)
    case.texts[name] = [token.text[1:-1] for token in source if listing and token.kind == "text"]
    value: Matrix | NotUnderstood
    try:
        value, rows_at = _evaluate(case, source)
        if index:
            value = _changed(case, target, index, value)
        elif len(rows_at) == len(value):
            case.rows_at[name] = rows_at
        case.held += value.size - getattr(before, "size", 0)
    except NotUnderstood as reason:
        value = reason
    if case.held > _MAX_HELD:
        raise NotUnderstood(target.line, f"the file holds more than the limit of {_MAX_HELD:,} numbers")
    case.variables[name] = value


def _changed(case: CaseFile, target: _Token, index: list[_Token], part: Matrix) -> Matrix:
    """The variable with `part` put in at the index. An empty part deletes rows."""
    whole = _evaluate(case, [target])[0].astype(float, order="F")
    try:
        indices = _Expression(index, case.variables).subscripts(whole.shape)
        if index[-1].text != ")":
            raise ValueError("only rows and columns can be assigned to")
        place = whole if len(indices) == 2 else whole.reshape(-1, 1, order="F")
        rows, columns = map(_positions, [*indices, np.ones(1)][:2], place.shape)
        if part.shape == (0, 0) and len(indices) == 2 and len(columns) == whole.shape[1]:
            case.rows_at.pop(target.text, None)
            return np.delete(whole, rows, axis=0)
        shape = len(rows), len(columns)
        if part.size != 1 and part.shape != shape and not (1 in shape and part.shape == shape[::-1]):
            raise ValueError("the two sides differ in size")
        place[np.ix_(rows, columns)] = part if part.size == 1 else part.reshape(shape)
    except (ValueError, RecursionError) as error:
        raise NotUnderstood(target.line, str(error)) from None
    return whole
