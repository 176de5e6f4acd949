"""Values that change over the day, and the files that they come from."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from feedermarket.formats.files.numbers import Decimal
from feedermarket.formats.series.options import DateOrder, SeriesOptions, StampedEnd
from feedermarket.messages.units import HOURS_A_DAY
from feedermarket.scenario.schema import limits
from feedermarket.scenario.schema.faults import Key
from feedermarket.scenario.schema.values import (
    Date,
    FilePath,
    Name,
    NotNegative,
    Number,
    Positive,
    Section,
    Whole,
    at_most,
    chosen_by,
    form,
    key,
    nearest,
    one_of,
    required,
    wrong,
)


def _option(name: str, unit: str = "") -> Any:
    return key(getattr(SeriesOptions(), name), unit, SeriesOptions.HELP[name])


def _name_blanks(value: Any) -> Any:
    return "tab" if value == "\t" else "space" if value == " " else value


class TableFile(Section):
    """A CSV or Excel file. The keys beside `file` are needed only where the file is ambiguous."""

    file: FilePath = required("data.csv", "", "Its path, relative to the scenario file.")
    sheet: Name | None = _option("sheet")
    encoding: Name | None = _option("encoding")
    separator: Annotated[Name, BeforeValidator(_name_blanks)] | None = _option("separator")
    decimal: Annotated[Decimal, one_of(Decimal)] | None = _option("decimal")


class TimedFile(TableFile):
    """A table with times, which may also be JSON or packed in an archive."""

    member: Name | None = _option("member")
    where: dict[str, Name] = _option("where")
    time_column: Name | None = _option("time_column")
    date_order: Annotated[DateOrder, one_of(DateOrder)] | None = _option("date_order")
    file_timezone: Name | None = _option("file_timezone")
    timezone: Name | None = _option("timezone")


class SeriesFile(TimedFile):
    """A column, from the first slot on. See [series](series.md)."""

    column: Name | None = _option("column")
    date: Date | None = _option("date")
    unit: Name | None = _option("unit")
    stamps: Annotated[StampedEnd, one_of(StampedEnd)] | None = _option("stamps")
    step_minutes: Positive | None = _option("step_minutes", "min")
    first_time: Name | None = _option("first_time")
    fill_gaps_minutes: NotNegative = _option("fill_gaps_minutes", "min")


class HistoryFile(SeriesFile):
    """Measured output. The band comes from the days around each date, and the actual output from that day."""

    rated_kw: Positive | None = key(None, "kW", "The capacity of the measured plant. Unset: the file's peak.")


class StartLogFile(TimedFile):
    """The times at which appliances of one kind were started."""

    logged_appliances: Annotated[Whole, Field(ge=1)] | None = key(
        None, "", "How many appliances the log covers. With it, the log also sets `uses_per_day`."
    )


def series_files(value: object, outer: Key = ()) -> Iterator[tuple[Key, SeriesFile]]:
    """The series files in a scenario or a part of it, in the order of the keys."""
    if isinstance(value, SeriesFile):
        yield outer, value
    elif isinstance(value, Section):
        for name, inner in value:
            yield from series_files(inner, (*outer, name))
    elif isinstance(value, tuple) and value and isinstance(value[0], Section):
        for index, inner in enumerate(value):
            yield from series_files(inner, (*outer, index))


def _whole_day(values: tuple[float, ...]) -> tuple[float, ...]:
    if len(values) != HOURS_A_DAY:
        raise wrong(f"there are {len(values)} values", f"give {HOURS_A_DAY}, the first for 00:00 to 01:00")
    return values


Hourly = Annotated[tuple[Number, ...], at_most(limits.STEPS), AfterValidator(_whole_day)]


class ClockSeries(Section):
    """A day by the clock, which fits any start and length of slots."""

    by_hour: Hourly = required([1] * HOURS_A_DAY, "", "24 values, the first for 00:00 to 01:00.")


def _no_file(value: Any) -> Any:
    if isinstance(value, dict) and "file" in value:
        fix = "give a number, a list or by_hour; a file goes under the key fixed_shape or history"
        raise wrong("this key is not read from a file", fix)
    return value


def _series_form(value: Any) -> str:
    if isinstance(value, dict):
        return "ClockSeries" if "file" not in value and nearest("by_hour", value) else "SeriesFile"
    return "slots" if isinstance(value, list | tuple) else "number"


def _word_or_series_form(value: Any) -> str:
    return "word" if isinstance(value, str) and value.strip().isalpha() else _series_form(value)


_Constant = Annotated[Number, form("number")]
_BySlot = Annotated[tuple[Number, ...], at_most(limits.VALUES), form("slots")]
_ByHour = Annotated[ClockSeries, form("ClockSeries")]
_FromFile = Annotated[SeriesFile, form("SeriesFile")]
_OTHER_FORMS = "a number, a list with one value a slot, {by_hour: [...]} or {file: ...}"
_TypicalPrice = Literal["typical"]
_NamedLoad = Literal["none", "nominal", "file"]

InlineValue = float | tuple[float, ...] | ClockSeries
SeriesValue = InlineValue | SeriesFile
InlineSeries = Annotated[
    _Constant | _BySlot | Annotated[ClockSeries, BeforeValidator(_no_file), form("ClockSeries")],
    chosen_by(lambda value: "ClockSeries" if isinstance(value, dict) else _series_form(value)),
]
Series = Annotated[_Constant | _BySlot | _ByHour | _FromFile, chosen_by(_series_form)]
LimitSeries = Annotated[
    Annotated[NotNegative, form("number")] | _BySlot | _ByHour | _FromFile, chosen_by(_series_form)
]
"""A series that is never negative. Forms other than a number are checked once they are on the slots."""
PriceSeries = Annotated[
    Annotated[_TypicalPrice, one_of(_TypicalPrice, _OTHER_FORMS), form("word")]
    | _Constant
    | _BySlot
    | _ByHour
    | _FromFile,
    chosen_by(_word_or_series_form),
]
LoadSeries = Annotated[
    Annotated[_NamedLoad, one_of(_NamedLoad, _OTHER_FORMS), form("word")]
    | _Constant
    | _BySlot
    | _ByHour
    | _FromFile,
    chosen_by(_word_or_series_form),
]
