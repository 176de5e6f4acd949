"""The lines and words of an OpenDSS script, and the files that it names."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

Parameter = tuple[str, str]
"""A lower-case name, which is empty for a positional parameter, and the value with any quotes."""

CLOSERS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_QUOTED = "|".join(rf"\{opener}[^\{closer}]*+\{closer}?+" for opener, closer in CLOSERS.items())
_WORD = rf"(?>{_QUOTED}|(?:[^\s,=!/]++|/(?!/))++)"
_PARAMETER = re.compile(rf"[\s,=]*+(?:({_WORD})\s*+=\s*+({_WORD})?|({_WORD}))")


def script_lines(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines outside block comments. As in OpenDSS, these take whole lines."""
    in_comment = False
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
        elif line:
            yield number, "~ " + line[1:] if line[0] == "~" else line


def split_parameters(line: str) -> list[Parameter]:
    """The parameters before any comment."""
    parameters, position = [], 0
    while match := _PARAMETER.match(line, position):
        name, value, positional = match.groups()
        parameters.append(("", positional) if positional else (unquote(name).lower(), value or '""'))
        position = match.end()
    return parameters


def unquote(value: str) -> str:
    return value[1:].removesuffix(CLOSERS[value[0]]) if value[:1] in CLOSERS else value


def complete(word: str, names: Sequence[str]) -> str | None:
    """The name that OpenDSS takes a word for: itself, or else the first that begins with it."""
    return word if word in names else next((name for name in names if name.startswith(word)), None)


def find_path(written: str, folder: Path) -> Path | None:
    """The path as Windows would find it from `folder`, with either slash and in any letter case.

    An absolute path from another machine is matched by its longest ending that exists here.
    """
    text = written.strip().replace("\\", "/")
    parts = [part for part in text.split("/") if part]
    try:
        if (folder / text).exists():
            return folder / text
        if not (text.startswith("/") or text[1:2] == ":"):
            return _descend(folder, parts)
        tries = [_descend(Path("/"), parts)] + [_descend(folder, parts[n:]) for n in range(1, len(parts))]
        return next(filter(None, tries), None)
    except OSError:
        return None


def _descend(path: Path, parts: Sequence[str]) -> Path | None:
    for part in parts:
        if (path / part).exists():
            path = path / part
            continue
        entries = sorted(path.iterdir()) if path.is_dir() else []
        alike = [entry for entry in entries if entry.name.casefold() == part.casefold()]
        if not alike:
            return None
        path = alike[0]
    return path
