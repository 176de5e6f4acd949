"""`feedermarket run`."""

import contextlib
import logging
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from feedermarket.commands import (
    ExitStatus,
    OutOption,
    OverwriteOption,
    ScenarioArgument,
    SetOption,
    print_notes,
    progress_bar,
    stderr,
    stdout,
)
from feedermarket.options import DEFAULT_TIMEOUT_S, Placement, RunOptions
from scenarios.faults import refuse


def command(
    scenario: ScenarioArgument,
    out: OutOption = None,
    overrides: SetOption = None,
    placement: Annotated[
        Placement, typer.Option(help="An actor for each agent, about one for each core, or no Ray.")
    ] = "auto",
    address: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Join this Ray cluster. `auto` finds it.")
    ] = None,
    actors: Annotated[
        int | None, typer.Option(metavar="N", help="The number of pooled actors. Default: one a core.")
    ] = None,
    timeout: Annotated[
        float, typer.Option(metavar="SECONDS", help="Replace an actor that takes longer over one round.")
    ] = DEFAULT_TIMEOUT_S,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from the checkpoint in --out, or the latest in results/.")
    ] = False,
    overwrite: OverwriteOption = False,
    trace: Annotated[bool, typer.Option("--trace", help="Write every message to trace.csv.")] = False,
) -> None:
    """Clear a day of the market, and write its results and report."""
    from feedermarket.commands.closing import closing_summary
    from feedermarket.runner import run_case
    from scenarios.building import build_case
    from scenarios.loading import load_scenario

    if overwrite and out is None:
        raise refuse("--overwrite", "", "without --out, every run gets a new folder", "give --out")
    loaded = load_scenario(scenario, overrides or ())
    case = build_case(loaded)
    print_notes(case.notes)
    with _folder(out, case.name, resume) as folder, _log_to_stderr(), progress_bar() as bar:
        options = RunOptions(folder, placement, address, actors, timeout, resume, overwrite, trace)
        task = bar.add_task("Starting", total=case.horizon.slots)
        result = run_case(
            case, loaded, options, lambda done: bar.update(task, completed=done, description="Clearing slots")
        )
    stdout.print(closing_summary(result, folder))
    if result.status != "cleared":
        raise typer.Exit(ExitStatus.NOT_CLEARED)


@contextlib.contextmanager
def _folder(out: Path | None, name: str, resume: bool) -> Iterator[Path]:
    from feedermarket.store.folder import fresh_folder, latest_folder, run_files

    if chosen := out or (latest_folder(name) if resume else None):
        yield chosen.expanduser()
        return
    folder = fresh_folder(name)
    try:
        yield folder
    finally:
        if not run_files(folder):
            shutil.rmtree(folder, ignore_errors=True)


class _Printer(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        stderr.print(record.getMessage(), style="yellow" if record.levelno >= logging.WARNING else None)


@contextlib.contextmanager
def _log_to_stderr() -> Iterator[None]:
    logger, printer = logging.getLogger("feedermarket"), _Printer()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(printer)
    try:
        yield
    finally:
        logger.removeHandler(printer)
        logger.setLevel(level)
