"""`feedermarket feeder`: what a feeder file holds, and its power flow."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from feedermarket.commands import JsonOption, print_json, print_notes, stderr, stdout
from feedermarket.errors import refuse

if TYPE_CHECKING:
    from feedermarket.formats.feeders import Imported


def feeder_command(
    source: Annotated[
        str,
        typer.Argument(
            metavar="SOURCE",
            help="A bundled name, a .dss, .m or pandapower .json file, or a folder of tables.",
        ),
    ],
    as_json: JsonOption = False,
    save: Annotated[
        Path | None, typer.Option("--save", metavar="DIR", help="Write the feeder there as CSV tables.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the tables that are in --save.")
    ] = False,
    coordinates: Annotated[
        Path | None,
        typer.Option("--coordinates", metavar="FILE", help="Place the buses by a file of bus, x and y."),
    ] = None,
    lump_secondaries: Annotated[
        bool, typer.Option("--lump-secondaries", help="Move the load below 1 kV to the primary.")
    ] = False,
    buses: Annotated[
        int | None,
        typer.Option(
            "--buses", min=2, metavar="N", help="Keep N connected buses, and lump the rest at the cuts."
        ),
    ] = None,
    whole_circuit: Annotated[
        bool, typer.Option("--whole-circuit", help="Lump the balanced feeder alone, not its phases.")
    ] = False,
    phases: Annotated[
        Literal["balanced", "unbalanced"],
        typer.Option("--phases", help="Solve the balanced equivalent, or every phase."),
    ] = "balanced",
) -> None:
    """Read a feeder, say what was read and left out, and solve it at nominal load."""
    from feedermarket.formats.feeders import lumping, phase_summary, read_feeder, summary
    from feedermarket.formats.feeders.agreement import CHECK_UNITS, solve, solve_by_phase
    from feedermarket.formats.feeders.coordinates import add_coordinates
    from feedermarket.formats.feeders.devices import device_records

    if whole_circuit and not lump_secondaries and buses is None:
        raise refuse(source, "--whole-circuit", "nothing is lumped", "add --lump-secondaries or --buses")
    imported = read_feeder(source)
    if coordinates is not None:
        imported = add_coordinates(imported, coordinates)
    if lump_secondaries:
        imported = lumping.lump_secondaries(imported, whole_circuit)
    if buses is not None:
        imported = lumping.keep_buses(imported, buses, whole_circuit)
    feeder = imported.feeder
    if phases == "unbalanced":
        by_phase = solve_by_phase(feeder, source)
        solved, lines = by_phase.solved, phase_summary.describe(feeder, by_phase)
        figures = phase_summary.figures(by_phase)
    else:
        flow = solve(feeder)
        solved, lines, figures = flow.solved, summary.describe(feeder, flow), summary.figures(feeder, flow)
    console = stderr if as_json else stdout
    if not as_json:
        console.print("\n".join(lines))
        if imported.history:
            console.print("\n  ".join(["When these tables were made", *imported.history]))
    print_notes(imported.notes_for(phases), console)
    if save is not None:
        _save(imported, save, overwrite)
        console.print(f"Saved the tables in {save}")
    if not solved:
        problem = "the feeder cannot carry its nominal load: the AC power flow has no solution"
        raise refuse(source, "", problem, CHECK_UNITS)
    if as_json:
        print_json(figures | {"devices": device_records(feeder)})


def _save(imported: "Imported", folder: Path, overwrite: bool) -> None:
    from feedermarket.formats.feeders import write_tables
    from feedermarket.formats.feeders.tables.columns import BALANCED, PHASES_FOLDER
    from feedermarket.formats.feeders.tables.finding import table_files
    from feedermarket.formats.feeders.tables.phases.columns import WITH_PHASES

    if folder.exists() and not folder.is_dir():
        raise refuse(folder, "--save", "this is a file", "name a folder")
    for place, layout in ((folder, BALANCED), (folder / PHASES_FOLDER, WITH_PHASES)):
        if place.is_dir() and not overwrite and any(table_files(place, layout).values()):
            raise refuse(
                place, "--save", "the folder already holds tables", "name another, or add --overwrite"
            )
    write_tables(imported.feeder, folder, (*imported.history, *imported.notes))
