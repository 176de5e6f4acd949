"""The value of one MATLAB expression, worked out by our own parser."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from feedermarket.formats.feeders.matpower.arithmetic import (
    CONSTANTS,
    FUNCTIONS,
    Matrix,
    check_count,
    colon,
    operate,
    positions,
    scalar,
)
from feedermarket.formats.feeders.matpower.tokens import NotUnderstood, Token

Variables = Mapping[str, Matrix | NotUnderstood]
"""A variable whose value was not understood holds the reason, which counts only once it is used."""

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


class Expression:
    def __init__(self, tokens: Sequence[Token], variables: Variables) -> None:
        self._tokens = [*tokens, *[Token("sign", "", tokens[-1].line)] * 2]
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
            indices.append(colon(1, self._end).T if whole else self._binary())
        self._expect(")")
        self._in_matrix, self._end = outer
        if len(indices) > 2:
            raise ValueError("a matrix has two indices at most")
        return indices

    @property
    def line(self) -> int:
        return self._tokens[max(self._at - 1, 0)].line

    @property
    def _next(self) -> Token:
        return self._tokens[self._at]

    def _take(self) -> Token:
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
                left = operate(sign, left, right)
            elif self._accept(":"):
                left = colon(scalar(left), scalar(self._binary(level + 1)), scalar(right))
            else:
                left = colon(scalar(left), scalar(right))
        return left

    def _prefixed(self, exponent: bool = False) -> Matrix:
        """A sign binds more loosely than a power, and powers group from the left."""
        if sign := self._accept(*_PREFIXES):
            return _PREFIXES[sign](self._prefixed(exponent))
        value = self._atom()
        while not exponent and (sign := self._accept("^", ".^", "'", ".'")):
            value = value.T if "'" in sign else operate(sign, value, self._prefixed(exponent=True))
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
        if name in CONSTANTS:
            return np.array([[CONSTANTS[name]]])
        if name not in FUNCTIONS or not called:
            raise ValueError(f"{name[:40]!r} is neither defined above nor a function that is supported")
        self._take()
        outer, self._in_matrix = self._in_matrix, False
        arguments = [self._binary()]
        while self._accept(","):
            arguments.append(self._binary())
        self._expect(")")
        self._in_matrix = outer
        try:
            return np.atleast_2d(np.asarray(FUNCTIONS[name](*arguments)))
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
                check_count(count := count + row[-1].size)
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
        rows, columns = map(positions, indices, value.shape)
        check_count(len(rows) * len(columns))
        return value[np.ix_(rows, columns)]
    picked = value.ravel("F")[positions(indices[0], value.size)]
    return picked[None] if len(value) == 1 and len(indices[0]) == 1 else picked[:, None]
