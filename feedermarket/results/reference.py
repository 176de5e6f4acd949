"""Prints the tables that end docs/reference/results.md: `python -m feedermarket.results.reference`."""

from feedermarket.results.tables import TABLES, Table


def reference() -> str:
    return "\n".join(["## Tables\n", *map(_section, TABLES)])


def _section(table: Table) -> str:
    rows = "".join(f"| `{column.name}` | {column.meaning} |\n" for column in table.columns)
    return f"### {table.file}\n\nA row for each {table.row}.\n\n| Column | Meaning |\n| --- | --- |\n{rows}"


if __name__ == "__main__":
    print(reference(), end="")
