"""Reading impedances, which a row gives by sequence or as matrices, and lists of numbers in one cell."""

import math
import re
from dataclasses import dataclass

import numpy as np

from feedermarket.formats.feeders.tables.cells import DASHES, TableReader
from feedermarket.formats.feeders.tables.phases.columns import MATRICES, SEQUENCES
from feedermarket.formats.feeders.tables.phases.models import LineCode, from_sequences
from feedermarket.formats.feeders.tables.phases.notation import UnreadableError
from feedermarket.formats.files.numbers import parse_number
from feedermarket.messages.arrays import Complexes, Floats

_BETWEEN_NUMBERS = re.compile(r",?[\s|/;\[\]()]+")
_MOST_CONDUCTORS = 50


def parse_list(text: str) -> list[float]:
    """Spaces separate the numbers, so a comma inside one is its decimal mark."""
    words = [word for word in _BETWEEN_NUMBERS.split(text if text.strip(DASHES) else "") if word]
    numbers = [
        math.inf if word.lower() == "inf" else parse_number(word.replace(",", "."), ".") for word in words
    ]
    if None in numbers:
        raise UnreadableError("is not a list of numbers", "write numbers with spaces between them")
    return [number for number in numbers if number is not None]


def parse_matrix(text: str) -> Floats:
    """A symmetric matrix, row by row: its lower triangle, or all of it."""
    values = np.array(parse_list(text))
    size = math.isqrt(len(values))
    square = values.reshape(size, size) if size**2 == len(values) else None
    if not np.isfinite(values).all() or size > _MOST_CONDUCTORS:
        raise UnreadableError("is not a matrix of a line", "write finite numbers, for at most 50 conductors")
    if square is not None and np.array_equal(square, square.T):
        return square
    size = math.isqrt(2 * len(values))
    if size * (size + 1) != 2 * len(values):
        fix = "write its lower triangle row by row, as in 0.35 / 0.16 0.34 / 0.16 0.15 0.34"
        raise UnreadableError("is not a symmetric matrix", fix)
    lower = np.zeros((size, size))
    lower[np.tril_indices(size)] = values
    return lower + np.tril(lower, -1).T


@dataclass(frozen=True)
class Impedance:
    """Exactly one of the first two is given."""

    matrices: tuple[Complexes, Floats] | None
    sequences: tuple[complex, complex, float, float] | None
    """The positive and zero sequence of the impedance, then of the susceptance."""

    def code(self, size: int, has_neutral: bool) -> LineCode:
        if self.matrices:
            if len(self.matrices[0]) != size:
                problem = f"are {size} conductors, but the impedance matrix is for {len(self.matrices[0])}"
                raise UnreadableError(problem, "give a matrix with one row for each conductor")
            return LineCode(*self.matrices)
        assert self.sequences
        positive, zero, b_positive, b_zero = self.sequences
        if has_neutral and zero != positive:
            problem = "has a neutral, which a zero-sequence impedance already includes"
            raise UnreadableError(problem, "leave out the n, or give r_matrix_ohm and x_matrix_ohm")
        return LineCode(from_sequences(positive, zero, size), from_sequences(b_positive, b_zero, size).real)


def read_impedances(cells: TableReader, may_be_empty: bool = False) -> list[Impedance | None]:
    """One for each row, and None where it has a fault. An empty row is no impedance at all."""
    by_matrix, by_sequence = cells.filled(*MATRICES), cells.filled(*SEQUENCES)
    cells.complain(by_matrix & by_sequence, "r1_ohm", "stands beside a matrix", "give sequences or matrices")
    for kind, columns in (
        (~by_matrix & (by_sequence | (not may_be_empty)), SEQUENCES),
        (by_matrix, MATRICES),
    ):
        for column in columns[:2]:
            fix = "give r1_ohm and x1_ohm, or r_matrix_ohm and x_matrix_ohm, or name a code"
            cells.complain(kind & ~cells.filled(column), column, "leaves the impedance unknown", fix)
    r1, x1, b1 = (cells.numbers(column, 0) for column in ("r1_ohm", "x1_ohm", "b1_us"))
    r0, x0, b0 = (
        np.where(cells.filled(column), cells.numbers(column, 0), positive)
        for column, positive in (("r0_ohm", r1), ("x0_ohm", x1), ("b0_us", b1))
    )
    found: list[Impedance | None] = [
        Impedance(None, each) for each in zip(r1 + 1j * x1, r0 + 1j * x0, b1, b0, strict=True)
    ]
    texts = [cells.texts(column) for column in MATRICES]
    for row in np.flatnonzero(by_matrix).tolist():
        found[row] = _from_matrices(cells, row, [each[row] for each in texts])
    return found


def _from_matrices(cells: TableReader, row: int, texts: list[str]) -> Impedance | None:
    matrices: list[Floats] = []
    for column, text in zip(MATRICES, texts, strict=True):
        try:
            if not text.strip(DASHES) and column != "b_matrix_us":
                return None
            matrices.append(parse_matrix(text) if text.strip(DASHES) else 0 * matrices[0])
            if matrices[-1].shape != matrices[0].shape:
                raise UnreadableError("differs in size from r_matrix_ohm", "give one row for each conductor")
        except UnreadableError as error:
            cells.fault(row, column, *error.args)
            return None
    return Impedance((matrices[0] + 1j * matrices[1], matrices[2]), None)
