"""`feedermarket series`: what is understood of a file of prices, output, load or temperatures."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from feedermarket.commands import JsonOption, print_json, print_notes, stdout
from feedermarket.errors import refuse
from feedermarket.formats.series.options import DateOrder, SeriesOptions, StampedEnd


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
    from feedermarket.formats.series.reading.series import read_series
    from feedermarket.formats.series.summary import describe, figures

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
