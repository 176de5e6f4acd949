"""What a reader does with each element and field of its format: one table, which it obeys and the docs print.

A format keeps its table as `TABLE` in the `fields.py` of its own folder. Run as a program, this module prints
docs/reference/fields.md.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from importlib import import_module
from pathlib import Path

from feedermarket.errors import refuse
from feedermarket.formats.feeders.imported import listed

ANY = "*"
"""Every element, or every field, that no other row names."""
WHOLE = ""
"""The field that stands for the element itself."""
_OPENING = """\
# What is read from a feeder file

Each reader obeys its table below. An element or field that a table lacks gets a note.

| Use | Meaning |
| --- | --- |
| Used | It enters the feeder |
| Noted | It could change a flow, a limit or a cost, and is not used. A note names it when the file sets it |
| Refused | The import stops with an error that names it |
| No effect | It changes no flow, limit or cost, and is passed over |

This page is generated from the tables that the readers use."""


class Use(StrEnum):
    USED = "Used"
    NOTED = "Noted"
    REFUSED = "Refused"
    NO_EFFECT = "No effect"


@dataclass(frozen=True)
class FieldRule:
    elements: str
    """Names with spaces between them, as the format's documentation spells them."""
    fields: str
    use: Use
    text: str
    """What is done, or why not. It follows the names in a note or a refusal, so it starts in lower case."""
    fix: str = ""
    """The advice that goes with a refusal."""


@dataclass(frozen=True)
class FieldTable:
    title: str
    preface: str
    rows: tuple[FieldRule, ...]

    def row(self, element: str, field: str = WHOLE) -> FieldRule | None:
        """The row that names both; or else this field of any element; or else any field of this one."""
        element, field = element.lower(), field.lower()
        keys = [(element, field), (ANY, field), (element, ANY)]
        return next((self._index[key] for key in keys if key in self._index), None)

    @cached_property
    def _index(self) -> dict[tuple[str, str], FieldRule]:
        index: dict[tuple[str, str], FieldRule] = {}
        for row in self.rows:
            for element in row.elements.lower().split():
                for field in row.fields.lower().split() or [WHOLE]:
                    if index.setdefault((element, field), row) is not row:
                        raise ValueError(f"{self.title} has two rows for {element} {field}")
        return index

    def markdown(self) -> Iterator[str]:
        yield from (f"## {self.title}", "", self.preface, "")
        yield from ("| Element | Fields | Use | |", "| --- | --- | --- | --- |")
        for row in self.rows:
            elements, fields = (
                "Any other" if names == ANY else ", ".join(f"`{name}`" for name in names.split())
                for names in (row.elements, row.fields)
            )
            yield f"| {elements} | {fields} | {row.use} | {row.text[:1].upper()}{row.text[1:]} |"


class Audit:
    """Holds one file to a table. The reader tells it all that the file sets, and it keeps the notes."""

    def __init__(self, table: FieldTable) -> None:
        self._table = table
        self._unused: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))

    def reports(self, element: str, field: str) -> bool:
        """Whether setting it brings a note or a refusal. If not, a reader need not look for who sets it."""
        row = self._table.row(element, field)
        return row is None or row.use in (Use.NOTED, Use.REFUSED)

    def meet(
        self, element: str, field: str = WHOLE, *, names: list[str], file: object, place: str = ""
    ) -> bool:
        """Whether to use a field that the file sets for the elements of these `names`. It may refuse."""
        row = self._table.row(element, field)
        subject = f"{element} {field}".strip()
        if row is not None and row.use is Use.REFUSED:
            raise refuse(file, place, f"{_naming(subject, names)} cannot be read: {row.text}", row.fix)
        if row is None or row.use is Use.NOTED:
            self._unused[row.text if row else "unknown to this reader"][subject] += names
        return row is not None and row.use is Use.USED

    def notes(self) -> list[str]:
        """A note for each reason why fields were not used."""
        return [
            f"Not used: {', '.join(_naming(*each) for each in subjects.items())}: {reason}."
            for reason, subjects in self._unused.items()
        ]


def _naming(subject: str, names: list[str]) -> str:
    return f"{subject} ({listed(names)})" if names else subject


def reference() -> str:
    formats = sorted(path.parent.name for path in Path(__file__).parent.glob("*/fields.py"))
    tables = [import_module(f"{__package__}.{name}.fields").TABLE for name in formats]
    return "\n\n".join([_OPENING, *("\n".join(table.markdown()) for table in tables)]) + "\n"


if __name__ == "__main__":
    print(reference(), end="")
