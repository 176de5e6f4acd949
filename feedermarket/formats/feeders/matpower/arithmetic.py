"""The arithmetic that case files use, on two-dimensional arrays of bounded size."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[Any]
"""Of floats, or of booleans after a comparison."""

MAX_ELEMENTS = 20_000_000

CONSTANTS = {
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


def check_count(count: float) -> None:
    if not count <= MAX_ELEMENTS:
        raise ValueError(f"a matrix would pass the limit of {MAX_ELEMENTS:,} numbers")


def scalar(value: Matrix) -> float:
    if value.size != 1:
        raise ValueError("a single number is needed here")
    return float(value.item())


def operate(sign: str, left: Matrix, right: Matrix) -> Matrix:
    by_element = {"*": 1 in (left.size, right.size), "/": right.size == 1, "^": left.size == right.size == 1}
    if not by_element.get(sign, True):
        raise ValueError(f"{sign} between matrices is not supported, but .{sign} is")
    check_count(math.prod(np.broadcast_shapes(left.shape, right.shape)))
    return _OPERATORS[sign.lstrip(".")](left.astype(float), right.astype(float))


def colon(first: float, last: float, step: float = 1.0) -> Matrix:
    count = (last - first) / step + 1 + 1e-10 if step else 0.0  # The margin keeps the end of 0:0.1:0.3.
    check_count(abs(count))
    return first + step * np.arange(max(int(count), 0), dtype=float)[None]


def positions(index: Matrix, size: int) -> NDArray[np.int64]:
    """From MATLAB's numbers from 1, or its logical mask."""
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
        check_count(np.abs(shape).clip(1).prod())
        return np.full(shape.astype(int), value)

    return make


def _size(value: Matrix, axis: Matrix | None = None) -> object:
    return value.shape if axis is None else value.shape[positions(axis, 2)[0]]


def _each(function: Callable[[Matrix], Matrix]) -> Callable[[Matrix], Matrix]:
    """With one argument only: a second would be taken by numpy as the place for the result."""
    return lambda value: function(value.astype(float))


_SAME_IN_NUMPY = ("sqrt", "abs", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "isinf", "isnan")
FUNCTIONS: dict[str, Callable[..., object]] = {
    **{name: _each(getattr(np, name)) for name in _SAME_IN_NUMPY},
    "zeros": _filled(0.0),
    "ones": _filled(1.0),
    "size": _size,
    "length": lambda value: max(value.shape) * bool(value.size),
    "numel": lambda value: value.size,
    "sum": lambda value: value.sum() if 1 in value.shape else value.sum(axis=0),
    "find": lambda value: (np.flatnonzero(value.T) + 1.0).reshape((1, -1) if len(value) == 1 else (-1, 1)),
}
