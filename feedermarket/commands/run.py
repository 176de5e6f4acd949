"""`feedermarket run`."""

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
    stdout,
)
from feedermarket.errors import refuse
from feedermarket.options import DEFAULT_TIMEOUT_S, Placement, RunOptions


def run_command(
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
    """Clear the market slot by slot, and write its results and report."""
    from feedermarket.hosting.session import ray_session

    if overwrite and out is None:
        raise refuse("--overwrite", "", "without --out, every run gets a new folder", "give --out")
    # Ray starts on another core while this process imports the rest and builds the case.
    with ray_session(placement, address) as session:
        from feedermarket.commands.run_progress import RunProgress
        from feedermarket.commands.run_summary import closing_summary
        from feedermarket.runner import run_case
        from feedermarket.scenario.building import build_case
        from feedermarket.scenario.loading import load_scenario
        from feedermarket.store.resuming import resumption
        from feedermarket.store.run_folder import latest_folder, output_folder

        loaded = load_scenario(scenario, overrides or ())
        if resume and out is None:
            out = latest_folder(loaded.name or build_case(loaded).name)
        loaded, note = resumption(loaded, out.expanduser() if resume and out else None)
        case = build_case(loaded)
        print_notes(case.notes)
        with output_folder(out, case.name) as folder, progress_bar() as bar:
            options = RunOptions(folder, placement, address, actors, timeout, resume, overwrite, trace)
            result = run_case(case, loaded, options, session, RunProgress(bar, case), note)
    stdout.print(closing_summary(result, folder))
    if result.status != "cleared":
        raise typer.Exit(ExitStatus.NOT_CLEARED)
