"""`feedermarket study`."""

from typing import Annotated

import typer

from feedermarket.commands import (
    ExitStatus,
    OutOption,
    OverwriteOption,
    SetOption,
    progress_bar,
    stderr,
    stdout,
)
from feedermarket.errors import refuse
from feedermarket.studies import catalogue
from feedermarket.studies.catalogue import DEFAULT_SEEDS, DEFAULT_TIME_LIMIT_S, TARIFF_SEEDS, StudyName


def study_command(
    name: Annotated[StudyName, typer.Argument(help="The study. `paper` is the four that follow it.")],
    scenario: Annotated[
        str | None,
        typer.Argument(
            metavar="SCENARIO", help="A file or a bundled name. Without it, `scaling` takes six feeders."
        ),
    ] = None,
    out: OutOption = None,
    overrides: SetOption = None,
    overwrite: OverwriteOption = False,
    seeds: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=1,
            max=1000,
            help=f"Seeds for demand-response, foresight and phases ({DEFAULT_SEEDS} by default), "
            f"and for tariffs ({TARIFF_SEEDS}).",
        ),
    ] = None,
    time_limit: Annotated[
        int | None,
        typer.Option(
            metavar="SECONDS", min=1, help=f"For each central solve. Default: {DEFAULT_TIME_LIMIT_S}."
        ),
    ] = None,
) -> None:
    """Compare many runs of a scenario, and write study.json, tables and a report."""
    from feedermarket.scenario.loading import load_scenario
    from feedermarket.store.run_folder import REPORT_FILE, locked, output_folder
    from feedermarket.studies.context import StudyContext
    from feedermarket.studies.running import check_folder, check_scenarios, run_study

    topics = catalogue.topics_of(name)
    if scenario is None and name != "scaling":
        raise refuse("SCENARIO", "", f"the {name} study needs one", f"try `feedermarket study {name} paper`")
    if seeds and catalogue.SEEDED_TOPICS.isdisjoint(topics):
        raise refuse("--seeds", "", f"the {name} study uses the scenario's one seed", "use --set seed=N")
    if time_limit and catalogue.CENTRAL_TOPICS.isdisjoint(topics):
        raise refuse("--time-limit", "", f"the {name} study has no central solve", "leave it out")
    if overwrite and out is None:
        raise refuse("--overwrite", "", "without --out, every study gets a new folder", "give --out")
    sources = catalogue.SCALING_SCENARIOS if scenario is None else [scenario]
    scenarios = [load_scenario(source, overrides or ()) for source in sources]

    bar = progress_bar()
    task = bar.add_task("Starting")

    def show(what: str, done: int, steps: int) -> None:
        (bar.update if done else bar.reset)(task, description=what, completed=done, total=steps)
        if done == steps:
            stderr.print(f"Finished {what}")

    seeds = seeds or (TARIFF_SEEDS if name == "tariffs" else DEFAULT_SEEDS)
    context = StudyContext(scenarios, seeds, time_limit or DEFAULT_TIME_LIMIT_S, show)
    check_scenarios(name, context)
    with output_folder(out, f"study-{name}") as folder, locked(folder), bar:
        check_folder(name, folder, overwrite)
        page = run_study(name, context, folder)

    for figure in page.figures:
        stdout.print(
            f"{figure.label}: {' '.join(filter(None, [figure.value, figure.unit]))} ({figure.detail})"
        )
    for alert in page.alerts:
        stdout.print("\n  ".join([f"{alert.title}:", *alert.lines]))
    stdout.print(f"Report: {folder / REPORT_FILE}")
    if page.status != "cleared":
        raise typer.Exit(ExitStatus.NOT_CLEARED)
