"""Dataclasses of arrays as bytes: a line of JSON, and then the arrays' numbers.

The bytes name no class. The reader builds only the types that it asks for, so they cannot make it run code.
Fields may be dataclasses, arrays of numbers, lists, tuples, dictionaries, `X | None`, paths and scalars.
"""

import functools
import json
from dataclasses import fields, is_dataclass
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

T = TypeVar("T")

_NUMERIC_KINDS = "biufc"


def encode(value: object) -> bytes:
    numbers = bytearray()
    return json.dumps(_to_plain(value, numbers)).encode() + b"\n" + numbers


def decode(kind: type[T], message: bytes) -> T:
    """Raises ValueError unless the message holds a `kind`."""
    text, _, numbers = message.partition(b"\n")
    try:
        return _from_plain(kind, json.loads(text), numbers)
    except (TypeError, OverflowError, RecursionError) as error:
        raise ValueError(str(error)) from None


def _to_plain(value: Any, numbers: bytearray) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, complex):
        return [value.real, value.imag]
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in _NUMERIC_KINDS:
        # The order in memory is kept, because the last digit of a product depends on it.
        start, order = len(numbers), "F" if value.flags.fnc else "C"
        numbers += value.tobytes("A")
        return [value.dtype.str, value.shape, order, start]
    if isinstance(value, dict):
        value = list(value.items())
    elif is_dataclass(value):
        value = [getattr(value, field.name) for field in fields(value)]
    if isinstance(value, list | tuple):
        return [_to_plain(item, numbers) for item in value]
    raise TypeError(f"a {type(value).__name__} is not plain data")


def _from_plain(kind: Any, plain: Any, numbers: bytes) -> Any:
    if kind in (str, int, bool, float):
        if not isinstance(plain, int | float if kind is float else kind):
            raise TypeError(f"a {type(plain).__name__} stands for a {kind.__name__}")
        return kind(plain)
    if kind is complex:
        return complex(*_from_plain(tuple[float, float], plain, numbers))
    if kind is Path:
        return Path(plain)
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        (present,) = set(arguments) - {NoneType}
        return None if plain is None else _from_plain(present, plain, numbers)
    if not isinstance(plain, list):
        raise TypeError(f"a {type(plain).__name__} stands for a {kind}")
    if origin is dict:
        return dict(_each(arguments, pair, numbers) for pair in plain)
    if origin is list or (origin is tuple and arguments[-1] is ...):
        return origin(_from_plain(arguments[0], item, numbers) for item in plain)
    if origin is tuple:
        return _each(arguments, plain, numbers)
    if isinstance(kind, type) and is_dataclass(kind):
        return kind(*_each(_field_types(kind), plain, numbers))
    return _array(plain, numbers)  # Known by exclusion, since numpy's aliases differ between its versions.


def _each(kinds: tuple[Any, ...], plain: list[Any], numbers: bytes) -> tuple[Any, ...]:
    return tuple(_from_plain(kind, item, numbers) for kind, item in zip(kinds, plain, strict=True))


@functools.cache
def _field_types(kind: Any) -> tuple[Any, ...]:
    hints = get_type_hints(kind)
    return tuple(hints[field.name] for field in fields(kind))


def _array(plain: list[Any], numbers: bytes) -> np.ndarray:
    dtype, shape, order, start = plain
    if np.dtype(dtype).kind not in _NUMERIC_KINDS or start < 0:
        raise TypeError("an array does not hold numbers")
    return np.ndarray(shape, dtype, numbers, start, order=order).copy("A")
