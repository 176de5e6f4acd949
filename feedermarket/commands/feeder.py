"""`feedermarket feeder`: what a feeder file holds, and its power flow."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from feedermarket.commands import JsonOption, print_json, print_notes, stderr, stdout
from feedermarket.errors import refuse

if TYPE_CHECKING:
    from feedermarket.formats.feeders import Imported


def command(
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
) -> None:
    """Read a feeder, say what was read and left out, and solve it at nominal load."""
    from feedermarket.formats.feeders import lumping, read_feeder
    from feedermarket.formats.feeders.agreement import CHECK_UNITS, solve
    from feedermarket.formats.feeders.coordinates import add_coordinates
    from feedermarket.formats.feeders.summary import describe, figures

    imported = read_feeder(source)
    if coordinates is not None:
        imported = add_coordinates(imported, coordinates)
    if lump_secondaries:
        imported = lumping.lump_secondaries(imported)
    if buses is not None:
        imported = lumping.keep_buses(imported, buses)
    flow = solve(imported.feeder)
    console = stderr if as_json else stdout
    if not as_json:
        console.print("\n".join(describe(imported.feeder, flow)))
        if imported.history:
            console.print("\n  ".join(["When these tables were made", *imported.history]))
    print_notes(imported.notes, console)
    if save is not None:
        _save(imported, save, overwrite)
        console.print(f"Saved the tables in {save}")
    if not flow.solved:
        problem = "the feeder cannot carry its nominal load: the AC power flow has no solution"
        raise refuse(source, "", problem, CHECK_UNITS)
    if as_json:
        print_json(figures(imported.feeder, flow))


def _save(imported: "Imported", folder: Path, overwrite: bool) -> None:
    from feedermarket.formats.feeders import write_tables
    from feedermarket.formats.feeders.tables.finding import table_files

    if folder.exists() and not folder.is_dir():
        raise refuse(folder, "--save", "this is a file", "name a folder")
    if folder.exists() and not overwrite and any(table_files(folder).values()):
        raise refuse(folder, "--save", "the folder already holds tables", "name another, or add --overwrite")
    write_tables(imported.feeder, folder, (*imported.history, *imported.notes))
