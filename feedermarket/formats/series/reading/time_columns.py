"""Finding a table's columns of time."""

import datetime
import re
from dataclasses import dataclass

from feedermarket.errors import InputError
from feedermarket.formats.files.numbers import is_number
from feedermarket.formats.files.table import Table
from feedermarket.formats.series.options import StampedEnd
from feedermarket.formats.series.reading import names
from feedermarket.formats.series.reading.columns import counts_up, label, sample
from feedermarket.formats.series.reading.dates import EPOCH, YEARS
from feedermarket.formats.series.reading.periods import time_number
from feedermarket.formats.series.reading.stamps import (
    DAY_S,
    NO_YEAR,
    Stamp,
    WrittenDate,
    parse_stamp,
    unix_seconds,
)
from feedermarket.formats.series.reading.units import find_unit
from feedermarket.messages.arrays import Ints

_EXCEL_EPOCH_DAY = (datetime.date(1899, 12, 30) - EPOCH).days
_EXCEL_DAYS = (2e4, 8e4)
"""The range in which a number under a name such as `time` is a date, from about 1955 to 2120."""


@dataclass(frozen=True)
class Times:
    clock: Ints
    """Seconds after the start of 1970 on the file's clock, or after midnight if not `dated`."""
    dated: bool
    columns: tuple[int, ...]
    """Those that were read."""
    offsets: Ints | None = None
    """How far the clock is ahead of UTC, if the file says."""
    stamps: StampedEnd | None = None
    """Which end of its interval a time names, if the file says."""
    numbered: bool = False
    """The times come from numbered intervals, and are their starts whatever `stamps` was set to."""
    doubt: str = ""
    """What speaks against taking them as starts, where nothing settles `stamps`."""
    typical: bool = False
    """The dates are in a stand-in year."""
    sequence: Ints | None = None
    """Of two rows in the hour that the clocks repeat, the one with the larger number is the later."""
    spans_s: Ints | None = None
    """How long each row lasts, where unevenly spaced rows state their ends."""
    days: Ints | None = None
    """The day after 1970 under which each row stands, if its time may count the hours since midnight."""


class TimeColumns:
    """The columns that have to do with time, by what they hold."""

    def __init__(self, table: Table, value_column: int | None) -> None:
        self.table = table
        self.words = [names.words(name) for name in table.header]
        if _begins_with_calendar(table):
            self.words[:3] = "year", "month", "day"
        self._unix = {index for index in range(len(table.header)) if _holds_unix_times(table, index)}
        self.kinds: dict[int, str] = {}
        for index in range(len(table.header)):
            if index != value_column and (kind := self._kind(index)):
                self.kinds[index] = kind

    def keep_those_of(self, column: int) -> None:
        """Of tables side by side, each with the same columns of time, the one that holds this column."""
        first = column
        while first and first - 1 not in self.kinds:
            first -= 1
        while first - 1 in self.kinds:
            first -= 1
        own = {self.words[index] for index in self.kinds if first <= index < column} - {""}
        self.kinds = {at: kind for at, kind in self.kinds.items() if at >= first or self.words[at] not in own}

    def of_kind(self, kind: str) -> list[int]:
        """Starts come before ends, and times at which a row was written down come last."""
        found = [index for index, other in self.kinds.items() if other == kind]

        def rank(index: int) -> tuple[bool, ...]:
            name = self.words[index]
            return (
                bool(names.CLERICAL.search(name)),
                bool(names.ENDING.search(name)),
                not names.APPLYING.search(name),
                not names.STARTING.search(name),
            )

        return sorted(found, key=rank)

    def _kind(self, index: int) -> str | None:
        name = self.words[index]
        cells = [cell for cell in sample(self.table, index) if cell]
        stamps = [stamp for cell in cells if (stamp := self.stamp(cell, index))]
        if len(stamps) > len(cells) / 2:
            if 2 * sum(stamp.date is None for stamp in stamps) > len(stamps):
                return None if "duration" in name or "dauer" in name else "clock"
            return (
                "moment" if len({stamp.second or 0 for stamp in stamps}) > 1 or stamps[0].second else "date"
            )
        if not cells or 2 * sum(time_number(cell) is not None for cell in cells) <= len(cells):
            return None
        calendar = dict(zip(("year", "month", "day"), names.CALENDAR, strict=True))
        for kind, pattern in {
            "hour": names.HOUR,
            "period": names.PERIOD,
            "minute": names.MINUTE,
            **calendar,
        }.items():
            if pattern.fullmatch(name):
                return kind
        is_index = names.ROW_NUMBER.fullmatch(name) or (not name and any(self.table.header))
        leads = (index == 0 or self.kinds.get(index - 1) in ("date", "day")) and index < len(self.words) - 1
        if leads and not find_unit(self.table.header[index]) and counts_up(self.table, index):
            return "row number" if is_index else "count"
        return None

    def stamp(self, cell: str, index: int) -> Stamp | None:
        name = self.words[index]
        if not cell[:1].isdigit() or not (len(cell) < 20 and is_number(cell)):
            return parse_stamp(cell)
        if index in self._unix:
            return _number_as_stamp(cell)
        if names.TIME_LIKE.search(name):
            return parse_stamp(cell) or _number_as_stamp(cell)
        return parse_stamp(cell) if index == 0 else None

    def stamps(self, index: int, need_date: bool) -> list[Stamp]:
        """The whole column. A date that is written once for its day, as in merged cells, carries down."""
        stamps: list[Stamp] = []
        for row, cell in enumerate(self.table.cells(index)):
            carried = not cell and stamps and self.kinds[index] == "date"
            stamp = stamps[-1] if carried else self.stamp(cell, index)
            if stamp is None or (stamp.date if need_date else stamp.second) is None:
                problem = f"{cell[:60]!r} is not a {'date' if need_date else 'time'} like the others"
                raise InputError([self.table.fault(row, index, problem, "correct it, or remove the row")])
            stamps.append(stamp)
        return stamps

    def lacks_year(self, index: int) -> bool:
        stamp = self.stamp(self.table.rows[0][index], index)
        return bool(stamp and stamp.date and NO_YEAR in stamp.date.fields)

    def is_utc(self, index: int) -> bool:
        if self.words[index] == "time" and "local time" in self.words:  # As renewables.ninja names them.
            return True
        stamps = [self.stamp(cell, index) for cell in sample(self.table, index)]
        return bool(names.UTC.search(self.words[index])) or all(
            stamp and stamp.offset_s == 0 for stamp in stamps
        )


def _begins_with_calendar(table: Table) -> bool:
    """Whether unnamed columns hold year, month and day, as those of OMIE do."""
    ranges = (YEARS, range(1, 13), range(1, 32))
    unnamed = all(label(table, index) == f"column {index + 1}" for index in range(len(table.header))[:4])
    return (
        unnamed
        and len(table.header) > len(ranges)
        and all(
            time_number(cell) in allowed
            for index, allowed in enumerate(ranges)
            for cell in sample(table, index)
        )
    )


def _holds_unix_times(table: Table, index: int) -> bool:
    """Under any name, since no measured quantity of that size is always a whole number of minutes."""
    if unix_seconds(table.rows[0][index]) is None:
        return False
    cells = set(sample(table, index))
    if len(cells) < 3 or all(map(parse_stamp, cells)):  # 2024031400 is a date and an hour.
        return False
    return all((seconds := unix_seconds(cell)) and seconds % 60 == 0 for cell in cells)


def _number_as_stamp(cell: str) -> Stamp | None:
    number = float(cell.replace(",", ".")) if re.fullmatch(r"\d+([.,]\d+)?", cell) else 0.0
    if _EXCEL_DAYS[0] < number < _EXCEL_DAYS[1]:
        seconds, offset_s = 60 * round((number + _EXCEL_EPOCH_DAY) * DAY_S / 60), None
    elif (unix := unix_seconds(cell)) is not None:
        seconds, offset_s = unix, 0
    else:
        return None
    date = EPOCH + datetime.timedelta(seconds // DAY_S)
    return Stamp(WrittenDate((date.year, date.month, date.day), ("ymd",)), seconds % DAY_S, offset_s)
