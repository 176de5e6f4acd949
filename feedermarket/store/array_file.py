"""The checkpoint's two kinds of file, whose damage is noticed: files of arrays, and files that only grow.

A file of named arrays is written whole or not at all:

    feedermarket checkpoint VERSION\\n
    one line of JSON: {"facts": ..., "arrays": [[group, name, dtype, shape], ...]}\\n
    the arrays' bytes in C order, end to end
    the CRC-32 of all that, in four bytes, little-endian

Reading runs no code from the file. Unlike an .npz, it costs next to nothing for each small array.
"""

import json
import os
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from feedermarket.errors import InputError, refuse
from feedermarket.messages.wire import Columns
from feedermarket.results.saving import replacing

VERSION = 4
START_AFRESH = "start the run again with --overwrite, or in another --out"
_CHANGED = "it was cut short or changed"

_MAGIC = b"feedermarket checkpoint "
_CRC_BYTES = 4

_BYTES_AT_ONCE = 2**20


def write_arrays(path: Path, facts: Mapping[str, Any], groups: Mapping[str, Columns]) -> None:
    with replacing(path) as file:
        file.writelines(packed(facts, groups))


def packed(facts: Mapping[str, Any], groups: Mapping[str, Columns]) -> Iterator[bytes | memoryview]:
    arrays = [
        (group, name, np.asarray(values, order="C"))
        for group, columns in groups.items()
        for name, values in columns.items()
    ]
    if any(array.dtype.kind in "OV" for _, _, array in arrays):
        raise TypeError("a checkpoint holds only arrays of numbers or text")
    index = [[group, name, array.dtype.str, array.shape] for group, name, array in arrays]
    head = _MAGIC + f"{VERSION}\n{json.dumps({'facts': facts, 'arrays': index})}\n".encode()
    crc = 0
    for part in (memoryview(head), *(array.data for _, _, array in arrays if array.size)):
        yield part
        crc = zlib.crc32(part, crc)
    yield crc.to_bytes(_CRC_BYTES, "little")


def read_arrays(path: Path) -> tuple[dict[str, Any], dict[str, Columns]]:
    try:
        return unpacked(path, path.read_bytes())
    except OSError as error:
        raise _unreadable(path, error) from None


def is_of_earlier_format(path: Path) -> bool:
    """Whether an earlier release wrote a file that `read_arrays` has accepted."""
    with path.open("rb") as file:
        return int(file.readline()[len(_MAGIC) :]) < VERSION


def unpacked(path: Path, content: bytes) -> tuple[dict[str, Any], dict[str, Columns]]:
    body = memoryview(content)[:-_CRC_BYTES]
    if not content.startswith(_MAGIC) or zlib.crc32(body) != int.from_bytes(content[-_CRC_BYTES:], "little"):
        raise damaged(path, _CHANGED)
    try:
        version_end = content.index(b"\n")
        version = int(content[len(_MAGIC) : version_end])
        if version <= VERSION:
            head_end = content.index(b"\n", version_end + 1)
            head = json.loads(content[version_end:head_end])
            return dict(head["facts"]), _arrays(head["arrays"], body[head_end + 1 :])
    except (ValueError, TypeError, KeyError):
        raise damaged(path, "its contents are not those of a checkpoint") from None
    problem = f"a later feedermarket wrote it, in format {version}; this one reads up to {VERSION}"
    raise refuse(path, "", problem, "upgrade feedermarket")


def _arrays(index: list[Any], data: memoryview) -> dict[str, Columns]:
    groups: dict[str, Columns] = {}
    for group, name, dtype, shape in index:
        array = np.frombuffer(data, dtype, int(np.prod(shape))).reshape(shape).copy()
        groups.setdefault(group, {})[name] = array
        data = data[array.nbytes :]
    return groups


class Extent(NamedTuple):
    """How much of a growing file counts, in bytes, and its CRC-32. What lies beyond is cut off."""

    size: int = 0
    crc: int = 0


def append(path: Path, extent: Extent, data: bytes) -> Extent:
    if not extent.size:
        path.unlink(missing_ok=True)  # A loaded result may still be reading the old file.
    with path.open("ab") as file:
        if file.tell() < extent.size:
            raise damaged(path, _CHANGED)
        if file.tell() > extent.size:
            file.truncate(extent.size)
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    return Extent(extent.size + len(data), zlib.crc32(data, extent.crc))


def pieces(path: Path, extent: Extent) -> Iterator[bytes]:
    """What counts of the file. Raises InputError at the end if that is not what was appended."""
    size = crc = 0
    try:
        with path.open("rb") as file:
            while piece := file.read(min(_BYTES_AT_ONCE, extent.size - size)):
                size, crc = size + len(piece), zlib.crc32(piece, crc)
                yield piece
    except OSError as error:
        raise _unreadable(path, error) from None
    if (size, crc) != extent:
        raise damaged(path, _CHANGED)


def check(path: Path, extent: Extent) -> None:
    for _ in pieces(path, extent):
        pass


def _unreadable(path: Path, error: OSError) -> InputError:
    return damaged(path, f"it cannot be read ({error.strerror})")


def damaged(path: Path, why: str) -> InputError:
    return refuse(path, "", f"the checkpoint is damaged: {why}", f"restore the file, or {START_AFRESH}")
