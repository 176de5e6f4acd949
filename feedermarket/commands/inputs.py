"""The commands that write and inspect inputs: `init`, `schema`, `check`, `feeder` and `series`."""

import shlex
from collections import Counter
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from feedermarket.commands import (
    JsonOption,
    ScenarioArgument,
    SetOption,
    print_json,
    print_notes,
    stderr,
    stdout,
)
from feedermarket.errors import refuse
from feedermarket.formats.series.options import DateOrder, SeriesOptions, StampedEnd

if TYPE_CHECKING:
    from feedermarket.formats.feeders import Imported


def init_command(
    name: Annotated[
        str, typer.Argument(metavar="[NAME]", help="The file to write; .yaml is added.")
    ] = "scenario",
) -> None:
    """Write a commented scenario to start from. An existing file is never replaced."""
    path = Path(name if name.lower().endswith((".yaml", ".yml")) else f"{name}.yaml")
    if not Path(name).name or name.endswith(("/", "\\")):
        path = Path(name) / "scenario.yaml"
    template = files("feedermarket.scenario.schema").joinpath("template.yaml").read_bytes()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(template)
    except FileExistsError as error:
        raise refuse(
            error.filename, "", "this file exists, and was left as it is", "give another name"
        ) from None
    except OSError as error:
        raise refuse(path, "", f"this cannot be written ({error.strerror})", "give another path") from None
    stdout.print(f"Wrote {path}. Run it with: feedermarket run {shlex.quote(str(path))}")


def schema_command() -> None:
    """Print the JSON Schema of a scenario, for editors."""
    from feedermarket.scenario.schema.reference import json_schema

    print_json(json_schema())


def check_command(
    scenario: ScenarioArgument,
    overrides: SetOption = None,
    agents: Annotated[
        bool,
        typer.Option("--agents", help="List every agent with its kind, bus and, if unbalanced, connection."),
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Report every fault of a scenario and of the files that it names, without running it."""
    from feedermarket.formats.feeders.devices import device_records
    from feedermarket.scenario.building import build_case
    from feedermarket.scenario.loading import load_scenario

    loaded = load_scenario(scenario, overrides or ())
    case = build_case(loaded)
    feeder, horizon = case.feeder, loaded.horizon
    rows = [
        {"name": agent.name, "kind": agent.kind, "bus": feeder.buses.name[bus]}
        | ({"connection": case.phases.connection_name(case.connections[address])} if case.phases else {})
        for address, (agent, bus) in enumerate(zip(case.agents, case.buses, strict=True))
    ]
    if as_json:
        print_json({"agents": rows, "devices": device_records(feeder), "notes": case.notes})
        return
    kinds = ", ".join(
        f"{kind} {count:,}" for kind, count in Counter(each.kind for each in case.agents).items()
    )
    households = sum(each.households for each in case.agents)
    band = f"{feeder.buses.voltage_min_pu.min():g} to {feeder.buses.voltage_max_pu.max():g} p.u."
    size, model, phases = f"{feeder.size:,} buses", str(case.rules.model), case.phases
    if phases:
        size, model = f"{size} with {sum(map(len, phases.of_bus)):,} phases", f"unbalanced {model}"
    stdout.print(f"{case.name}: no faults.")
    stdout.print(f"  Feeder      {feeder.name}, {size}, {case.rules.nominal_kw:,.0f} kW, {band}")
    start = case.timestamp(0) or horizon.start
    stdout.print(f"  Slots       {horizon.slots:,} of {horizon.slot_minutes} min from {start}")
    if horizon.look_ahead_hours is not None:
        stdout.print(f"  Look-ahead  {horizon.look_ahead_hours:g} h, in at most {horizon.steps} steps")
    stdout.print(f"  Agents      {kinds}")
    stdout.print(f"  Households  {households:,}")
    stdout.print(f"  Market      {case.rules.algorithm} on the {model} model")
    print_notes(case.notes)
    for row in rows if agents else ():
        print(*row.values(), sep="\t")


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
    from feedermarket.formats.feeders import lumping, nominal, read_feeder
    from feedermarket.formats.feeders.coordinates import add_coordinates
    from feedermarket.formats.feeders.devices import device_records
    from feedermarket.formats.feeders.nominal import CHECK_UNITS, solve, solve_by_phase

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
        solved, lines = by_phase.solved, nominal.describe_by_phase(feeder, by_phase)
        figures = nominal.figures_by_phase(by_phase)
    else:
        flow = solve(feeder)
        solved, lines, figures = flow.solved, nominal.describe(feeder, flow), nominal.figures(feeder, flow)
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
    from feedermarket.formats.feeders.tables.folder import BALANCED, PHASES_FOLDER, WITH_PHASES, table_files

    if folder.exists() and not folder.is_dir():
        raise refuse(folder, "--save", "this is a file", "name a folder")
    for place, layout in ((folder, BALANCED), (folder / PHASES_FOLDER, WITH_PHASES)):
        if place.is_dir() and not overwrite and any(table_files(place, layout).values()):
            raise refuse(
                place, "--save", "the folder already holds tables", "name another, or add --overwrite"
            )
    write_tables(imported.feeder, folder, (*imported.history, *imported.notes))


def _key(name: str, metavar: str | None = None, **limits: Any) -> Any:
    """The flag for a scenario key."""
    return typer.Option(
        f"--{name.replace('_', '-')}", metavar=metavar, help=SeriesOptions.HELP[name], **limits
    )


def series_command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="CSV, Excel, JSON or a zip.", readable=False)],
    column: Annotated[str | None, _key("column", "NAME")] = None,
    as_json: JsonOption = False,
    unit: Annotated[str | None, _key("unit", "UNIT")] = None,
    where: Annotated[list[str] | None, _key("where", "COLUMN=TEXT")] = None,
    sheet: Annotated[str | None, _key("sheet", "NAME")] = None,
    member: Annotated[str | None, _key("member", "NAME")] = None,
    encoding: Annotated[str | None, _key("encoding", "NAME")] = None,
    separator: Annotated[str | None, _key("separator", "CHARACTER")] = None,
    decimal: Annotated[Literal[".", ","] | None, _key("decimal")] = None,
    time_column: Annotated[str | None, _key("time_column", "NAME")] = None,
    date_order: Annotated[DateOrder | None, _key("date_order")] = None,
    stamps: Annotated[StampedEnd | None, _key("stamps")] = None,
    file_timezone: Annotated[str | None, _key("file_timezone", "ZONE")] = None,
    timezone: Annotated[str | None, _key("timezone", "ZONE")] = None,
    step_minutes: Annotated[float | None, _key("step_minutes", "MINUTES")] = None,
    first_time: Annotated[str | None, _key("first_time", "TIME")] = None,
) -> None:
    """Show how a time series is read. Each option is also a key beside `file` in a scenario."""
    from feedermarket.formats.series.reading import read_series
    from feedermarket.formats.series.uses import describe, figures

    if any("=" not in condition for condition in where or ()):
        raise refuse(file, "--where", "a condition has no equals sign", "write COLUMN=TEXT")
    options = SeriesOptions(
        column=column,
        unit=unit,
        where=dict(condition.split("=", 1) for condition in where or ()),
        sheet=sheet,
        member=member,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        time_column=time_column,
        date_order=date_order,
        stamps=stamps,
        file_timezone=file_timezone,
        timezone=timezone,
        step_minutes=step_minutes,
        first_time=first_time,
    )
    series = read_series(file, options)
    if as_json:
        print_json(figures(series))
    else:
        stdout.print("\n".join(describe(series)))
        print_notes(series.notes)
