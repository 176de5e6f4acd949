"""The keys that choose a series from a file and settle what the file leaves open."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar, Literal

from feedermarket.formats.files.numbers import Decimal

DateOrder = Literal["dmy", "mdy", "ymd"]
StampedEnd = Literal["start", "end"]


@dataclass(frozen=True)
class SeriesOptions:
    """None leaves a matter to the file."""

    column: str | None = None
    date: datetime.date | None = None
    unit: str | None = None
    where: Mapping[str, str] = field(default_factory=dict, hash=False)
    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: Decimal | None = None
    time_column: str | None = None
    date_order: DateOrder | None = None
    stamps: StampedEnd | None = None
    file_timezone: str | None = None
    timezone: str | None = None
    step_minutes: float | None = None
    first_time: str | None = None
    fill_gaps_minutes: float = 0.0
    member: str | None = None
    run_date: datetime.date | None = None
    """The horizon's date, which stands in for `date` in a file with dates."""
    run_timezone: str | None = None
    """The horizon's zone, which stands in for `timezone` in a file with dates."""
    lenient: bool = False
    """Reads as release 1.0 did where later ones ask for a key, and takes no dates from headings."""

    HELP: ClassVar[Mapping[str, str]] = {
        "column": "The column of values: its name, a part of it that no other has, or its number from 1.",
        "date": "The date on which the first slot starts. Unset: `horizon.date`.",
        "unit": "Overrules the header's unit: EUR/MWh, ct/kWh, kW, MWh (in each interval), share, %, C, F.",
        "where": "Keeps the rows in which these columns hold these texts, such as one zone of many.",
        "sheet": "The sheet of a workbook.",
        "member": "The files of an archive, or the list in JSON: a name or a part of it. * is any text.",
        "encoding": "The encoding of a text file that is neither Unicode nor cp1252.",
        "separator": "What separates cells: a character, or tab, comma, semicolon, bar, space or none.",
        "decimal": "The decimal mark, a point or a comma.",
        "time_column": "The column of times, if the file has several.",
        "date_order": "The order of day, month and year in dates such as 01/02/2024.",
        "stamps": "Whether a time names the start or the end of its interval.",
        "file_timezone": "The zone of times that state none, such as Europe/Berlin, UTC or UTC-5.",
        "timezone": "The zone to which times are converted. Unset: a series takes the horizon's, if any.",
        "step_minutes": "The length of each value's interval, in a file without clock times.",
        "first_time": "When the first value starts, in a file without times: 00:00 or 2024-01-01 00:00.",
        "fill_gaps_minutes": "Gaps up to this length are filled by a straight line. Longer ones are faults.",
    }
