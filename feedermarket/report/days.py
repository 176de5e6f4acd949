"""The days of a long run: its calendar, the choice of days to show in full, and one day as a Result."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

from feedermarket.messages.arrays import Ints
from feedermarket.messages.units import MINUTES_A_DAY
from feedermarket.report.page import ReportSection, Sheet
from feedermarket.results import Result
from feedermarket.results.delivered import phase_outside
from feedermarket.results.phrases import counted
from feedermarket.results.result import is_unbalanced
from feedermarket.results.summary import MONEY, worst_status
from feedermarket.results.tables import TABLES, frame_of

_MOST_DAYS_LISTED = 35
_UNDATED_MONTH_DAYS = 30


_MEASURES = {
    "uncleared": ("slots not cleared", "Slots not cleared"),
    "outside": ("slots outside a limit", "Slots delivered outside a limit"),
    "limit_price": ("price of limits", "Highest price of a limit (per MWh)"),
    "loading_percent": ("loading", "Highest loading (%)"),
    "substation_kw": ("substation power", "Most power through the substation (kW)"),
    "highest_price": ("price", "Highest price (per MWh)"),
}
"""The measures of stress in the order of their turns, each with its name as a reason and as a heading."""
_RANKS = ("Worst", "Second worst", "Third worst", "Fourth worst", "Fifth worst")
MOST_DAYS = len(_RANKS)
_LEAST_LIMIT_PRICE = 0.01
"""A limit's price per MWh below this is left over from the rounds, and no sign that the limit binds."""


_OF_THE_RUN = (
    "name",
    "seed",
    "model",
    "phases",
    "algorithm",
    "renewables",
    "slot_hours",
    "buses",
    "agents",
    "placement",
    "versions",
)
"""The keys of the summary that hold for any of its days."""


@dataclass(frozen=True, eq=False)
class Calendar:
    """The day and the time of day in which each slot starts, and their names.

    Days are the dates of `timestamp`. Without any, they are 24 hours each from slot 0, as in `time`.
    """

    day: Ints
    """The day of each slot, from 0."""
    minute: Ints
    """The start of each slot, in minutes on the clock since its day began."""
    first_minute: int
    """The minute after midnight at which days begin."""
    slot_minutes: float
    dates: list[date]
    """The date of each day. The list is empty where the run has no dates."""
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
        """A `SlotNaming` that counts the slots, since a year's list would fill the page."""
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


def by_day(measures: pd.DataFrame, calendar: Calendar) -> pd.DataFrame:
    """Each day's measures of stress. The substation's power stands in for loading where nothing is rated."""
    slots = measures.assign(
        substation_kw=measures.substation_kw.abs(),
        limit_price=measures.limit_price.where(measures.limit_price >= _LEAST_LIMIT_PRICE, 0.0),
    )
    days = slots.groupby(calendar.day).agg(
        dict.fromkeys(_MEASURES, "max") | {"uncleared": "sum", "outside": "sum"}
    )
    return days.drop(columns="substation_kw" if days.loading_percent.notna().any() else "loading_percent")


def choose_days(days: pd.DataFrame, count: int, calendar: Calendar) -> dict[int, str]:
    """The days to show, each with its reason. The measures take turns, so that none hides another."""
    # Or the day of 25 hours would win wherever whole days are in trouble.
    full = math.ceil(MINUTES_A_DAY / calendar.slot_minutes)
    days = days.assign(uncleared=days.uncleared.clip(upper=full), outside=days.outside.clip(upper=full))
    queues = {}
    for name in days:
        ranked = days.sort_values([name, *days.columns.drop(name)], ascending=False, kind="stable")
        queues[name] = ranked.index if name == "highest_price" else ranked.index[ranked[name] > 0]
    chosen: dict[int, str] = {}
    for place, rank in enumerate(_RANKS):
        turns: dict[int, list[str]] = {}
        for name, queue in queues.items():
            if place < len(queue):
                turns.setdefault(int(queue[place]), []).append(_MEASURES[name][0])
        for day, reasons in turns.items():
            if len(chosen) < count:
                chosen.setdefault(day, f"{rank} for {', '.join(reasons)}")
    return chosen


def stressed_days(days: pd.DataFrame, chosen: dict[int, str], calendar: Calendar) -> ReportSection:
    frame = days.loc[list(chosen)].rename(columns={name: heading for name, (_, heading) in _MEASURES.items()})
    frame.insert(0, "Day", np.array(calendar.names)[list(chosen)])
    frame.insert(1, "Chosen for", list(chosen.values()))
    return ReportSection(
        "Stressed days",
        [
            Sheet(
                f"{len(chosen)} of the {len(days):,} days, in full below",
                frame,
                "The price of a limit is the voltage or congestion part of a price, whatever its sign.",
            )
        ],
        "Each measure in this table, from the left, names its worst day, then each its second worst, and so "
        "on. All that follows the table is of the chosen day alone.",
    )


def excerpt(result: Result, calendar: Calendar, day: int) -> Result:
    """One day as a Result. Slots keep their numbers, and tables that its page can spare are left empty."""
    bounds = np.searchsorted(calendar.day, [day, day + 1])
    slots = result.slots.iloc[slice(*bounds)]
    unread = {"messages", "settlement"}
    if not (slots.status == "not_converged").any():
        unread.add("rounds")
    if not is_unbalanced(result):
        unread |= {"phase_prices", "unbalance"}

    def rows(table: pd.DataFrame) -> pd.DataFrame:
        return table.iloc[slice(*table.slot.searchsorted(bounds))] if "slot" in table else table

    tables = {t.name: frame_of(t, {}) if t.name in unread else rows(getattr(result, t.name)) for t in TABLES}
    tables["slots"] = slots.assign(time=_times(slots, calendar))
    tables["settlement"] = _settlement(tables["dispatch"], tables["households"], result.summary["slot_hours"])
    summary = {key: result.summary[key] for key in _OF_THE_RUN if key in result.summary} | {
        "status": worst_status(slots.status),
        "slots": len(slots),
        "slots_cleared": (slots.status == "cleared").sum(),
        "slots_phase_outside": phase_outside(slots).sum(),
        "notes": [],
    }
    return Result(summary, "", **tables)


def _times(slots: pd.DataFrame, calendar: Calendar) -> pd.Series:
    """Each slot's time of day. One that the clocks repeat gets its offset, or a chart would join the two."""
    times = pd.Series(calendar.minute[slots.slot], slots.index).map(calendar.clock)
    return times.mask(times.duplicated(keep=False), times + " " + slots.timestamp.str[-6:])


def _settlement(dispatch: pd.DataFrame, households: pd.DataFrame, slot_hours: float) -> pd.DataFrame:
    rows = dispatch.assign(energy_kwh=dispatch.delivered_p_kw * slot_hours)
    books = rows.groupby(["agent", "kind"], sort=False)[["energy_kwh", *MONEY]].sum().reset_index()
    return books.join(households.groupby("agent")[["bill", "margin"]].sum(), on="agent")
