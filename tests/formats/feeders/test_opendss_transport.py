"""The child's answer as plain data."""

import json
import pickle
from dataclasses import dataclass
from pathlib import Path
from types import GenericAlias

import numpy as np
import pytest

from feedermarket.formats.feeders.opendss.child import decode, encode
from feedermarket.messages.arrays import Bools, Complexes, Ints


@dataclass(frozen=True)
class Part:
    nodes: Ints
    admittance: Complexes
    closed: Bools


@dataclass(frozen=True)
class Whole:
    parts: dict[tuple[int, ...], list[Part]]
    loads: dict[float, tuple[str, complex]]
    limit: float | None
    rating: float | None
    file: Path


def test_dataclasses_of_arrays_come_back_as_they_were():
    part = Part(np.array([], dtype=np.int64), (np.arange(6).reshape(2, 3) / 3j).T, np.array([True, False]))
    whole = Whole({(np.int64(1), 2): [part]}, {0.3: ("ü\n", 1 / 3 + 2j)}, None, np.inf, Path("a b/c.dss"))
    back = decode(Whole, encode(whole))
    (copy,) = back.parts[1, 2]
    for name, array in vars(part).items():
        np.testing.assert_array_equal(getattr(copy, name), array, strict=True)
        assert getattr(copy, name).flags.writeable
    assert copy.admittance.flags.f_contiguous
    assert (back.loads, back.limit, back.rating, back.file) == (whole.loads, None, np.inf, whole.file)


def three(array):
    return json.dumps([array] * 3).encode() + b"\n" + bytes(16)


@pytest.mark.parametrize(
    "message",
    [
        b"",
        pickle.dumps([1, 2, 3]),
        b"[1, 2]",
        b'"abc"',
        b"[" * 100_000,
        three(["|O", [1], "C", 0]),
        three(["<f8", [10**12], "C", 0]),
        three(["<f8", [1], "C", -8]),
    ],
    ids=["empty", "pickle", "short", "text", "deep", "objects", "too long", "before the start"],
)
def test_anything_else_is_refused(message):
    with pytest.raises(ValueError):
        decode(Part, message)


def test_only_plain_data_is_sent():
    with pytest.raises(TypeError, match="not plain data"):
        encode([np.array([print])])


def test_an_array_is_known_however_numpy_spells_its_type():
    """From numpy 2.5 on, `NDArray[...]` leads to an alias and no longer to `ndarray`."""
    alias = GenericAlias(object(), np.float64)
    assert decode(list[alias], encode([np.array([1.5, 2])]))[0].tolist() == [1.5, 2]
