import bz2
import gzip
import io
import lzma
import zipfile

import pytest

from feedermarket.errors import InputError
from feedermarket.formats.files import text
from feedermarket.formats.files.text import unpack

TEXT = b"time,price\n" * 100


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as packed:
        for name, data in members.items():
            packed.writestr(name, data)
    return content.getvalue()


@pytest.mark.parametrize("compress", [bytes, gzip.compress, bz2.compress, lzma.compress])
def test_a_compressed_file_is_its_content(compress):
    assert unpack(compress(TEXT), "f") == [("", TEXT)]


def test_members_come_in_order_without_those_of_the_system():
    content = zipped({"b.zip": zipped({"c.csv": TEXT}), "__MACOSX/._a.csv": b"\0", "d/": b"", "a.csv": TEXT})
    assert unpack(content, "f") == [("a.csv", TEXT), ("b.zip/c.csv", TEXT)]


def test_the_limits_count_all_members_together_and_only_the_chosen(monkeypatch):
    monkeypatch.setattr(text, "MAX_FILE_BYTES", len(TEXT) + 10)
    content = zipped({"a.csv": TEXT, "b.csv": TEXT})
    assert unpack(content, "f", "B") == [("b.csv", TEXT)]
    for large in (content, gzip.compress(2 * TEXT)):
        with pytest.raises(InputError, match="unpacks to more than"):
            unpack(large, "f")
    monkeypatch.setattr(text, "MAX_MEMBERS", 1)
    with pytest.raises(InputError, match="more than 1 files"):
        unpack(content, "f")


def test_what_cannot_be_unpacked_is_named():
    nested = TEXT
    for _ in range(text.MAX_NESTING + 1):
        nested = gzip.compress(nested)
    locked = bytearray(zipped({"a.csv": TEXT}))
    locked[locked.index(b"PK\x01\x02") + 8] |= 1
    for content, cause in (
        (zipped({"a.csv": TEXT})[:-30], "damaged or cut short"),
        (gzip.compress(TEXT)[:-10], "damaged or cut short"),
        (nested, "nested"),
        (bytes(locked), "password"),
        (b"7z\xbc\xaf\x27\x1c", "7z"),
    ):
        with pytest.raises(InputError, match=cause):
            unpack(content, "f")
