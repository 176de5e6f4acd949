"""The text of docs/reference/fields.md, from the table of each format."""

from importlib import import_module
from pathlib import Path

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


def reference() -> str:
    formats = sorted(path.parent.name for path in Path(__file__).parent.glob("*/fields.py"))
    tables = [import_module(f"{__package__}.{name}.fields").TABLE for name in formats]
    return "\n\n".join([_OPENING, *("\n".join(table.markdown()) for table in tables)]) + "\n"


if __name__ == "__main__":
    print(reference(), end="")
