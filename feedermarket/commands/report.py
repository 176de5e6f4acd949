"""`feedermarket report`."""

from pathlib import Path
from typing import Annotated

import typer

from feedermarket.commands import stdout


def report_command(
    folder: Annotated[Path, typer.Argument(metavar="RUN_DIR", help="The folder that a run wrote.")],
) -> None:
    """Write report.html again from the results in a folder."""
    from feedermarket.report import write_report
    from feedermarket.results import load_result

    path = folder / "report.html"
    write_report(load_result(folder), path)
    stdout.print(f"Wrote {path}")
