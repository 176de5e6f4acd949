"""Which day and time of day each slot starts in, and what they are called."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

from feedermarket.messages.arrays import Ints
from feedermarket.messages.units import MINUTES_A_DAY
from feedermarket.results import Result
from feedermarket.results.phrases import counted

_MOST_DAYS_LISTED = 35
_UNDATED_MONTH_DAYS = 30


@dataclass(frozen=True, eq=False)
class Calendar:
    """Days are the dates of `timestamp`. Without any, they are 24 hours each from slot 0, as in `time`."""

    day: Ints
    """Of each slot, from 0."""
    minute: Ints
    """Of each slot, on the clock since its day began."""
    first_minute: int
    """When days begin, after midnight."""
    slot_minutes: float
    dates: list[date]
    """Of each day; empty where the run has none."""
    names: list[str]

    @classmethod
    def of(cls, result: Result) -> "Calendar":
        slots, slot_minutes = result.slots, round(result.summary["slot_hours"] * 60, 6)
        if not slots.timestamp.iloc[0]:
            elapsed = np.rint(np.arange(len(slots)) * slot_minutes).astype(int)
            day, minute = np.divmod(elapsed, MINUTES_A_DAY)
            names = [f"Day {each + 1}" for each in range(day[-1] + 1)]
            return cls(day, minute, _minute(slots.time.iloc[0]), slot_minutes, [], names)
        stamps = slots.timestamp.tolist()
        texts, day = np.unique([stamp[:10] for stamp in stamps], return_inverse=True)
        dates = [date.fromisoformat(text) for text in texts]
        minute = np.array([_minute(stamp[11:]) for stamp in stamps])
        names = [f"{each:%a} {each.day} {each:%b %Y}" for each in dates]
        # Clocks that go back across midnight must not split a day.
        return cls(np.maximum.accumulate(day), minute, 0, slot_minutes, dates, names)

    @property
    def span(self) -> str:
        return f"{self.names[0]} to {self.names[-1]}" if self.dates else counted(len(self.names), "day")

    def clock(self, minute: int) -> str:
        return "{:02d}:{:02d}".format(*divmod((self.first_minute + minute) % MINUTES_A_DAY, 60))

    def moment(self, slot: int) -> str:
        name = self.names[self.day[slot]]
        return f"{self.clock(self.minute[slot])} on {name if self.dates else name.lower()}"

    def slots_named(self, slots: Iterable[int], sizes: pd.Series | None = None) -> str:
        """A `Naming` that counts them, since a year's list would fill the page."""
        distinct = np.unique(np.asarray(slots))
        if len(distinct) == 1:
            return f"1 slot, at {self.moment(distinct[0])}"
        days = counted(len(np.unique(self.day[distinct])), "day")
        text = f"{counted(len(distinct), 'slot')} on {days}, first at {self.moment(distinct[0])}"
        return (
            text if sizes is None else f"{text} and worst at {self.moment(np.asarray(slots)[sizes.argmax()])}"
        )

    def periods(self) -> tuple[str, Ints, list[str]]:
        """What totals are summed over: its name, the period of each slot, and the name of each period."""
        count = len(self.names)
        if count <= _MOST_DAYS_LISTED:
            return "Day", self.day, [f"{each:%a} {each.day} {each:%b}" for each in self.dates] or self.names
        if self.dates:
            of_day, months = pd.factorize(np.array([f"{each:%b %Y}" for each in self.dates]))
            return "Month", of_day[self.day], months.tolist()
        spans = [
            (day + 1, min(day + _UNDATED_MONTH_DAYS, count)) for day in range(0, count, _UNDATED_MONTH_DAYS)
        ]
        names = [f"Days {first}–{last}" if first < last else f"Day {first}" for first, last in spans]
        return "Period", self.day // _UNDATED_MONTH_DAYS, names


def _minute(clock: str) -> int:
    return int(clock[:2]) * 60 + int(clock[3:5])
