"""The commands, and the options and printing that they share.

A command imports what is heavy only when it runs, so that `--help` answers at once.
"""

import json
from collections.abc import Iterable
from enum import IntEnum
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)


class ExitStatus(IntEnum):
    FAILED = 1
    BAD_INPUT = 2
    NOT_CLEARED = 3
    """The work finished, but a slot did not converge or broke a limit."""
    INTERRUPTED = 130


# Markup and emoji codes are off, so that users' names stay text; long paths are never broken.
stdout = Console(markup=False, emoji=False, highlight=False, soft_wrap=True)
stderr = Console(markup=False, emoji=False, highlight=False, soft_wrap=True, stderr=True)

ScenarioArgument = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A scenario file, or a bundled name such as ieee123.")
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Replace a dotted key by a YAML value. May be repeated."),
]
OutOption = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", help="The folder for the results. Default: a new one in results/."),
]
OverwriteOption = Annotated[bool, typer.Option("--overwrite", help="Replace the results that are in --out.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else, on standard output.")]


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


def print_notes(notes: Iterable[str], console: Console = stdout) -> None:
    for note in notes:
        console.print(f"Note: {note}")


def progress_bar() -> Progress:
    """A bar on standard error that leaves no trace, and shows nothing where that is no terminal."""
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TextColumn("so far,"),
        TimeRemainingColumn(),
        TextColumn("left"),
        console=stderr,
        transient=True,
        redirect_stdout=False,
        disable=not stderr.is_terminal,
    )
