"""A user's file as text, whatever its encoding and line ends, and the files in an archive."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import IO, Any

from feedermarket.errors import InputError, refuse

MAX_FILE_BYTES = 256 * 2**20
"""Several times a year of one-minute readings in ten columns."""

FALLBACK_ENCODING = "cp1252"
"""What Windows saves in western locales. Digits and separators are the same in every code page."""

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DOS_END_OF_FILE = "\x1a"
_BINARY = re.compile(r"[\x01-\x08\x0e-\x19]")
_NUL_IN_NUMBER = re.compile(r"[\d.]\0+[\d.]")

MAX_MEMBERS = 20_000
"""Two months of files for every five minutes."""
MAX_NESTING = 3
"""ERCOT and AEMO publish archives of archives."""

_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_STREAMS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
_BOUNDED_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
"""zipfile unpacks the others in blocks of any size."""
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}
_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, ValueError, NotImplementedError)
_UNPACK_IT = "unpack it, and name a file in it"


def read_bytes(path: Path, max_bytes: int = MAX_FILE_BYTES) -> bytes:
    """The content of a file, which is refused unread if it is too large."""
    try:
        if path.is_dir():
            raise refuse(path, "", "this is a folder, not a file", "name a file inside it")
        size = path.stat().st_size
        if size <= max_bytes:
            with path.open("rb") as file:
                content = file.read(max_bytes + 1)  # A pipe reports no size.
            if len(content) <= max_bytes:
                return content
    except FileNotFoundError:
        raise refuse(path, "", "there is no such file", "check the path and its letter case") from None
    except OSError as error:
        problem = f"the file cannot be read ({error.strerror})"
        raise refuse(path, "", problem, "check the path and its permissions") from None
    problem = f"the file is larger than the limit of {max_bytes / 2**20:g} MB"
    raise refuse(path, "", problem, "keep only the part that is needed")


def read_text(path: str | Path, encoding: str | None = None, max_bytes: int = MAX_FILE_BYTES) -> str:
    """The text of a file, without a byte-order mark and with every line ending in a line feed."""
    return decode(read_bytes(Path(path), max_bytes), path, encoding)[0]


def decode(content: bytes, path: str | Path, encoding: str | None = None) -> tuple[str, str]:
    """The text and the name of its encoding. A byte-order mark overrules `encoding`."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    stated = marked or encoding
    name = stated or _wide_encoding(content) or "utf-8"
    try:
        text = content.decode(name)
    except LookupError:
        fix = "set `encoding` to a name such as utf-8, cp1252 or shift_jis"
        raise refuse(path, "", f"{name!r} is not a text encoding", fix) from None
    except UnicodeError as error:
        if stated:
            line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            fix = "save the file as UTF-8" + ("" if marked else ", or correct `encoding`")
            raise refuse(path, f"line {line}", f"the text is not valid {name}", fix) from None
        name = "utf-8" if _is_mostly_utf8(content) else FALLBACK_ENCODING
        text = content.decode(name, errors="replace")
    text = text.lstrip("\ufeff").rstrip("\0" + _DOS_END_OF_FILE)
    if "\0" in text:
        text = _without_nuls(text, path)
    return _with_line_feeds(text), name


def _with_line_feeds(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _without_nuls(text: str, path: str | Path) -> str:
    """Editors and loggers leave them in text. Inside a number, one may stand where a digit or a point was."""
    if _BINARY.search(text) or text.count("\0") > len(text) / 8:
        raise refuse(path, "", "this is not a text file", "save it as plain text in UTF-8")
    if damaged := _NUL_IN_NUMBER.search(text):
        line = _with_line_feeds(text[: damaged.start()]).count("\n") + 1
        raise refuse(path, f"line {line}", "a NUL byte stands inside a number", "type the number again")
    return text.replace("\0", "")


def _is_mostly_utf8(content: bytes) -> bool:
    """A stray byte must not garble every accent of a file. A code page is seldom valid UTF-8 by chance."""
    text = content.decode("utf-8", errors="replace")
    beyond_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    return 3 * text.count("\ufffd") <= beyond_ascii


def _wide_encoding(content: bytes) -> str | None:
    """UTF-16 without a mark shows in the zero that accompanies each ASCII character."""
    head = content[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) <= len(head) / 4 or min(even, odd) > len(head) / 16:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def fits(name: str, pattern: str) -> bool:
    """Whether the name holds the pattern, in which * stands for any text."""
    return fnmatchcase(name.casefold(), f"*{pattern.casefold().replace('[', '[[]')}*")


def unpack(content: bytes, file: str, member: str | None = None) -> list[tuple[str, bytes]]:
    """Names and contents, in the order of the names. Anything but an archive is one file without a name.

    If `member` fits some of an archive's names, the others stay packed.
    """
    try:
        return list(_Unpacking(file, member).files("", content, 0))
    except InputError:
        raise
    except _DAMAGE as error:
        raise refuse(
            file, "", f"the archive is damaged or cut short ({error})", "download it again"
        ) from None


class _Unpacking:
    def __init__(self, file: str, member: str | None) -> None:
        self.file, self.member = file, member
        self.bytes_left, self.members_left = MAX_FILE_BYTES, MAX_MEMBERS

    def files(self, name: str, content: bytes, depth: int) -> Iterator[tuple[str, bytes]]:
        if depth > MAX_NESTING:
            raise refuse(self.file, name, f"archives are nested more than {MAX_NESTING} deep", _UNPACK_IT)
        if content.startswith((b"7z\xbc\xaf", b"Rar!\x1a")) or content[257:263] in (b"ustar\0", b"ustar "):
            raise refuse(self.file, name, "7z, rar and tar archives are not read", _UNPACK_IT)
        if opener := next((opener for mark, opener in _STREAMS.items() if content.startswith(mark)), None):
            yield from self.files(name, self._read(opener(io.BytesIO(content))), depth + 1)
            return
        archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(_ZIP) else None
        if archive is None or any(n in _WORKBOOK_PARTS or n.startswith("xl/") for n in archive.namelist()):
            yield name, content
            return
        for entry in self._entries(archive):
            inner = f"{name}/{entry.filename}" if name else entry.filename
            if entry.flag_bits & 1:
                raise refuse(self.file, repr(inner), "the archive has a password", _UNPACK_IT)
            if entry.compress_type not in _BOUNDED_METHODS:
                raise refuse(
                    self.file, repr(inner), "it is packed by another method than deflate", _UNPACK_IT
                )
            yield from self.files(inner, self._read(archive.open(entry)), depth + 1)

    def _entries(self, archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
        entries = [entry for entry in archive.infolist() if not entry.is_dir() and not _is_hidden(entry)]
        entries = [each for each in entries if self.member and fits(each.filename, self.member)] or entries
        self.members_left -= len(entries)
        if self.members_left < 0:
            problem = f"the archive holds more than {MAX_MEMBERS:,} files"
            raise refuse(self.file, "", problem, "choose some with `member`")
        return sorted(entries, key=lambda entry: entry.filename)

    def _read(self, stream: IO[bytes]) -> bytes:
        with stream:
            content = stream.read(self.bytes_left + 1)  # A stated size may be false.
        self.bytes_left -= len(content)
        if self.bytes_left < 0:
            problem = f"the archive unpacks to more than the limit of {MAX_FILE_BYTES / 2**20:g} MB"
            raise refuse(self.file, "", problem, "choose files with `member`, or keep only what is needed")
        return content


def _is_hidden(entry: zipfile.ZipInfo) -> bool:
    path = PurePosixPath(entry.filename)
    return "__MACOSX" in path.parts or path.name.startswith((".", "~$"))
