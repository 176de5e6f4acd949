"""`feedermarket verify`."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer
from rich.table import Table

from feedermarket.commands import (
    ExitStatus,
    JsonOption,
    ScenarioArgument,
    SetOption,
    print_json,
    print_notes,
    stderr,
    stdout,
)
from feedermarket.errors import refuse

if TYPE_CHECKING:
    from feedermarket.central.verify import SlotCheck

SCOPE = (
    "This checks that the market solves its problem, and not that the problem is the right one. Both sides "
    "share the scenario as it was read, the forecasts and the calibration of utilities, so a fault in those "
    "would pass."
)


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
        print_json(plain({"slots": [asdict(check) for check in checks]}))
    else:
        stdout.print(_table(checks))
    print_notes((f"slot {check.slot}: {check.note}" for check in checks if check.note), words)
    print_notes([SCOPE], words)
    if any(check.market_status != "cleared" for check in checks):
        raise typer.Exit(ExitStatus.NOT_CLEARED)
    if any(check.welfare_gap is None for check in checks):
        raise typer.Exit(ExitStatus.FAILED)


def _parse_slots(text: str) -> list[int]:
    try:
        return sorted({int(part) for part in text.split(",")})
    except ValueError:
        raise refuse("--slots", "", f"{text!r} is not a list of slots", "write it as 0,12") from None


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
