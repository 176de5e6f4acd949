"""Days of 23 and 25 hours in every layout.

The value of an interval is its number in true time, from 1000, so a file is read rightly if it counts up.
"""

import datetime as dt
import json
from collections import defaultdict
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest

from feedermarket.errors import InputError
from feedermarket.formats.series.options import SeriesOptions
from feedermarket.formats.series.reading import read_series
from feedermarket.formats.series.slots import SlotClock
from feedermarket.formats.series.uses import read_prices

SPRING, AUTUMN = dt.date(2024, 3, 31), dt.date(2024, 10, 27)


def hhmm(minutes):
    return f"{minutes // 60:02}:{minutes % 60:02}"


# From the minutes since midnight, the minutes on the clock, and the step.
LABELS = {
    "numbers": lambda passed, clock, step: passed // step + 1,
    "counted ranges": lambda passed, clock, step: f"{hhmm(passed)}-{hhmm(passed + step)}",
    "counted starts": lambda passed, clock, step: hhmm(passed),
    "counted ends": lambda passed, clock, step: hhmm(passed + step),
    "clock ranges": lambda passed, clock, step: f"{hhmm(clock)} - {hhmm(clock + step)}",
    "clock ends": lambda passed, clock, step: hhmm(clock + step),
}


def intervals(first, days, step=60, zone="Europe/Madrid", label=LABELS["numbers"]):
    """Rows of a date, a label and a value."""
    zone = ZoneInfo(zone)
    rows = []
    for date in (first + dt.timedelta(day) for day in range(days)):
        midnight = dt.datetime.combine(date, dt.time(), zone).astimezone(dt.UTC)
        for passed in range(0, 25 * 60, step):
            if (local := (midnight + dt.timedelta(minutes=passed)).astimezone(zone)).date() == date:
                rows.append(
                    [str(date), label(passed, 60 * local.hour + local.minute, step), 1000 + len(rows)]
                )
    return rows


def wide(rows):
    """A row for each day, with room for the longest."""
    days = defaultdict(dict)
    for date, label, value in rows:
        days[date][label] = value
    labels = max(days.values(), key=len)
    return [
        ["Date", *labels],
        *([date, *(own.get(label, "") for label in labels)] for date, own in days.items()),
    ]


def write(path, layout, rows):
    if layout == "json":
        days = defaultdict(list)
        for date, label, value in rows:
            days[date].append({"period": label, "price": value})
        path.write_text(json.dumps({"unit": "EUR/MWh", "days": days}))
        return path
    table = [["Date", "Period", "Price"], *rows] if layout in ("long", "excel") else wide(rows)
    if layout == "dates across":
        table = [list(column) for column in zip(*table, strict=True)]
        table[0][0] = "Period"
    if layout == "excel":
        book = openpyxl.Workbook()
        for row in table:
            book.active.append(row)
        book.save(path)
    else:
        path.write_text("\n".join(",".join(map(str, row)) for row in table))
    return path


def assert_counts_up(path, rows, date, step=60, **keys):
    """The evening of `date` begins six hours before its last row ends."""
    series = read_series(path, SeriesOptions(**keys))
    assert series.values[~np.isnan(series.values)].tolist() == [row[2] for row in rows]
    assert set(np.diff(series.timeline.starts)) == {60 * step}
    evening = [row[2] for row in rows if row[0] == str(date)][-360 // step :]
    clock = SlotClock(18 * 60, len(evening), step)
    assert read_prices(path, SeriesOptions(date=date, **keys), clock).values.tolist() == evening


@pytest.mark.quick(8)
@pytest.mark.parametrize("step", [60, 15])
@pytest.mark.parametrize("date", [SPRING, AUTUMN])
@pytest.mark.parametrize(
    ("layout", "labels"),
    [(layout, labels) for layout in ("long", "excel", "json") for labels in LABELS]
    + [(layout, labels) for layout in ("wide", "dates across") for labels in list(LABELS)[:4]],
)
def test_a_change_of_the_clock_in_every_layout(tmp_path, layout, labels, date, step):
    rows = intervals(date - dt.timedelta(1), 3, step, label=LABELS[labels])
    path = write(tmp_path / "prices", layout, rows)
    assert_counts_up(path, rows, date, step)
    assert_counts_up(path, rows, date, step, run_timezone="Europe/Madrid")


@pytest.mark.parametrize("date", [SPRING, AUTUMN])
@pytest.mark.parametrize("joint", [",", " "])
def test_a_single_day_of_counted_hours(tmp_path, date, joint):
    rows = intervals(date, 1, label=lambda passed, *_: f"{passed // 60:02}-{passed // 60 + 1:02}")
    path = tmp_path / "prices.csv"
    path.write_text("\n".join([f"Date{joint}Hour,Price", *(f"{day}{joint}{at},{n}" for day, at, n in rows)]))
    assert_counts_up(path, rows, date)


@pytest.mark.parametrize("date", [SPRING, AUTUMN])
@pytest.mark.parametrize("labels", ["counted ranges", "clock ranges"])
def test_an_undated_short_or_long_day_takes_the_date_of_the_run(tmp_path, date, labels):
    rows = intervals(date, 1, label=LABELS[labels])
    (path := tmp_path / "prices.csv").write_text("\n".join(f"{at},{value}" for _, at, value in rows))
    assert_counts_up(path, rows, date, run_date=date)


@pytest.mark.parametrize(
    ("zone", "date"),
    [("Europe/London", SPRING), ("Europe/Athens", AUTUMN), ("Asia/Jerusalem", dt.date(2024, 3, 29))],
)
def test_counted_hours_follow_the_zone_of_the_run(tmp_path, zone, date):
    rows = intervals(date, 2, zone=zone)
    assert_counts_up(write(tmp_path / "prices", "long", rows), rows, date, run_timezone=zone)


def test_hour_25_in_the_place_of_the_repeated_hour(tmp_path):
    rows = intervals(
        AUTUMN, 2, label=lambda passed, clock, _: 25 if (passed, clock) == (180, 120) else clock // 60 + 1
    )
    assert_counts_up(write(tmp_path / "prices", "long", rows), rows, AUTUMN)


def test_a_day_by_the_clock_that_stops_an_hour_early_is_not_counted(tmp_path):
    for kept in (slice(0, -1), slice(5, -1)):
        path = write(tmp_path / "prices", "long", intervals(SPRING, 1, label=LABELS["clock ranges"])[kept])
        assert read_prices(path, SeriesOptions(date=SPRING), SlotClock(18 * 60, 1, 60)).values == [1017]


@pytest.mark.parametrize("keys", [{}, {"file_timezone": "America/Los_Angeles"}])
@pytest.mark.parametrize("step", [60, 15])
@pytest.mark.parametrize(
    ("date", "hours"),
    [
        (dt.date(2024, 3, 10), [0, 1, 2, 4]),
        (dt.date(2024, 3, 10), [0, 2, 3, 4]),
        (dt.date(2024, 11, 3), [0, 1, 2, 2]),
        (dt.date(2024, 11, 3), [0, 0, 1, 2]),
    ],
)
def test_a_meter_may_skip_or_repeat_the_hour_next_to_the_legal_one(tmp_path, date, hours, step, keys):
    rows = intervals(date - dt.timedelta(1), 3, step, "America/Los_Angeles", lambda _, clock, __: hhmm(clock))
    for at, row in enumerate(rows[1440 // step :][: 240 // step]):
        row[1] = hhmm(60 * hours[at * step // 60] + at * step % 60)
    path = write(tmp_path / "usage", "long", rows)
    assert_counts_up(path, rows, date, step, **keys)
    assert "an hour off the legal one" in read_series(path, SeriesOptions(**keys)).notes[-1]


def test_equal_steps_from_a_first_time_go_on_through_a_change(tmp_path):
    rows = intervals(SPRING, 2)
    (path := tmp_path / "prices.csv").write_text("\n".join(str(row[2]) for row in rows))
    keys = {"first_time": "2024-03-31 00:00", "step_minutes": 60, "run_timezone": "Europe/Madrid"}
    assert_counts_up(path, rows, SPRING, **keys)


@pytest.mark.parametrize(("label", "from_hour"), [(10, 6), (25, 12)])
def test_an_hour_too_many_stops_only_a_run_that_needs_it(tmp_path, label, from_hour):
    rows = intervals(dt.date(2024, 6, 1), 10)
    path = write(tmp_path / "prices", "long", [*rows[:48], ["2024-06-02", label, 7], *rows[48:]])
    clock = SlotClock(60 * from_hour, 6, 60)
    day = read_prices(path, SeriesOptions(date=dt.date(2024, 6, 5)), clock)
    assert day.values[0] == 1096 + from_hour and "same time as line" in day.notes[-1]
    with pytest.raises(InputError, match=r"line 5[01].*same time as line"):
        read_prices(path, SeriesOptions(date=dt.date(2024, 6, 2)), clock)


def test_a_meter_may_list_the_skipped_hour_with_zero(tmp_path):
    rows = intervals(SPRING, 2, label=lambda _, clock, __: hhmm(clock))
    path = write(tmp_path / "usage", "long", [*rows[:2], [SPRING, "02:00", 0], *rows[2:]])
    assert_counts_up(path, rows, SPRING, file_timezone="Europe/Madrid")


def test_a_last_hour_without_a_value_still_shows_the_length_of_its_day(tmp_path):
    rows = intervals(AUTUMN, 2, label=lambda passed, *_: f"{passed // 60:02}-{passed // 60 + 1:02}")
    rows[24][2] = "n/a"
    path = write(tmp_path / "prices", "long", rows)
    assert read_prices(path, SeriesOptions(date=AUTUMN), SlotClock(18 * 60, 1, 60)).values == [1019]
