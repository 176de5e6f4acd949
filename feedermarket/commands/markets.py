"""The commands that clear markets and report on them: `run`, `report`, `verify` and `study`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.table import Table

from feedermarket import studies
from feedermarket.commands import (
    ExitStatus,
    JsonOption,
    OutOption,
    OverwriteOption,
    ScenarioArgument,
    SetOption,
    print_json,
    print_notes,
    progress_bar,
    stderr,
    stdout,
)
from feedermarket.errors import refuse
from feedermarket.options import DEFAULT_TIMEOUT_S, Placement, RunOptions
from feedermarket.studies import DEFAULT_SEEDS, DEFAULT_TIME_LIMIT_S, TARIFF_SEEDS, StudyName

if TYPE_CHECKING:
    from feedermarket.central.verify import SlotCheck


_SCOPE = (
    "This checks that the market solves its problem, and not that the problem is the right one. Both sides "
    "share the scenario as it was read, the forecasts and the calibration of utilities, so a fault in those "
    "would pass."
)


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
        from feedermarket.commands.run_output import RunProgress, closing_summary
        from feedermarket.runner import run_case
        from feedermarket.scenario.building import build_case
        from feedermarket.scenario.loading import load_scenario
        from feedermarket.store.checkpoint import resumption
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


def report_command(
    folder: Annotated[Path, typer.Argument(metavar="RUN_DIR", help="The folder that a run wrote.")],
) -> None:
    """Write report.html again from the results in a folder."""
    from feedermarket.report import write_report
    from feedermarket.results import load_result

    path = folder / "report.html"
    write_report(load_result(folder), path)
    stdout.print(f"Wrote {path}")


def verify_command(
    scenario: ScenarioArgument,
    slots: Annotated[
        str | None,
        typer.Option(metavar="0,12", help="The slots to compare. Default: the first and the middle one."),
    ] = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Compare the market with a central solution of the same slots, from the same state."""
    from feedermarket.central.verify import verify
    from feedermarket.results.summary import plain
    from feedermarket.scenario.building import build_case
    from feedermarket.scenario.loading import load_scenario

    wanted = None if slots is None else _parse_slots(slots)
    case = build_case(load_scenario(scenario, overrides or ()))
    words = stderr if as_json else stdout
    print_notes(case.notes, words)
    with stderr.status("Solving"):
        checks = verify(case, wanted)
    if as_json:
        print_json(plain({"slots": [_json_record(check) for check in checks]}))
    else:
        stdout.print(_table(checks))
    print_notes((f"slot {check.slot}: {check.note}" for check in checks if check.note), words)
    print_notes([_SCOPE], words)
    if any(check.market_status != "cleared" for check in checks):
        raise typer.Exit(ExitStatus.NOT_CLEARED)
    if any(check.welfare_gap is None for check in checks):
        raise typer.Exit(ExitStatus.FAILED)


def _parse_slots(text: str) -> list[int]:
    try:
        return sorted({int(part) for part in text.split(",")})
    except ValueError:
        raise refuse("--slots", "", f"{text!r} is not a list of slots", "write it as 0,12") from None


def _json_record(check: "SlotCheck") -> dict[str, Any]:
    """One slot of `verify --json`. Users' programs read these keys."""
    return {
        "slot": check.slot,
        "welfare_gap": check.welfare_gap,
        "price_error": check.price_error,
        "market_seconds": check.market_seconds,
        "central_seconds": check.central_seconds,
        "central_solver_seconds": check.central_solver_seconds,
        "rounds": check.rounds,
        "market_status": check.market_status,
        "central_status": check.central_status,
        "note": check.note,
    }


def _table(checks: "list[SlotCheck]") -> Table:
    headings = ("Slot", "Market", "Rounds", "Seconds", "Central", "Seconds", "Welfare gap", "Price error")
    table = Table(*headings, box=None, padding=(0, 1, 0, 0))
    for column in table.columns:
        column.justify = "right"
    for check in checks:
        table.add_row(
            str(check.slot),
            check.market_status,
            str(check.rounds),
            f"{check.market_seconds:.3f}",
            check.central_status,
            "-" if check.central_seconds is None else f"{check.central_seconds:.2f}",
            "-" if check.welfare_gap is None else f"{check.welfare_gap:.1e}",
            "-" if check.price_error is None else f"{check.price_error:.3%}",
        )
    return table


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

    topics = studies.topics_of(name)
    if scenario is None and name != "scaling":
        raise refuse("SCENARIO", "", f"the {name} study needs one", f"try `feedermarket study {name} paper`")
    if seeds and studies.SEEDED_TOPICS.isdisjoint(topics):
        raise refuse("--seeds", "", f"the {name} study uses the scenario's one seed", "use --set seed=N")
    if time_limit and studies.CENTRAL_TOPICS.isdisjoint(topics):
        raise refuse("--time-limit", "", f"the {name} study has no central solve", "leave it out")
    if overwrite and out is None:
        raise refuse("--overwrite", "", "without --out, every study gets a new folder", "give --out")
    sources = studies.SCALING_SCENARIOS if scenario is None else [scenario]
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
