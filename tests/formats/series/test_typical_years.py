"""Years whose months come from different years. A temperature is its month, day and hour in digits."""

import datetime as dt
from zoneinfo import ZoneInfo

import pytest

from feedermarket.formats.series.options import SeriesOptions
from feedermarket.formats.series.reading import read_series
from feedermarket.formats.series.slots import LocalTime, SlotClock
from feedermarket.formats.series.uses import read_temperatures

HOUR = dt.timedelta(hours=1)
YEARS = (1991, 1996, 1987, 2005, 2005, 1979, 1999, 1984, 2001, 1993, 1988, 1990)
EPW_TITLES = (
    "LOCATION,Elm,CO,USA,TMY3,999999,39.7,-105.0,-7.0,1609\nDESIGN CONDITIONS,0\nTYPICAL/EXTREME PERIODS,0\n"
    "GROUND TEMPERATURES,1,.5,,,,1,2,3,4,5,6,7,8,9,10,11,12\nHOLIDAYS/DAYLIGHT SAVINGS,No,0,0,0\n"
    "COMMENTS 1,none\nCOMMENTS 2,none\nDATA PERIODS,1,1,Data,Sunday, 1/ 1,12/31"
)
LAYOUTS = {
    "tmy3": (
        '999999,"ELM",CO,-7.0,39.7,-105.0,1609\n'
        "Date (MM/DD/YYYY),Time (HH:MM),Dry-bulb (C),Dry-bulb source,Dry-bulb uncert (code),Dew-point (C)",
        "{0:%m/%d/%Y},{2:02}:00,{3},A,7,-3.0",
    ),
    "epw": (EPW_TITLES, "{0.year},{0.month},{0.day},{2},60,?9?9E0,{3},-3.0,80"),
    "pvgis": ("Elevation (m): 250\nmonth,year\n1,1991\n2,1996\ntime(UTC),T2m,RH", "{0:%Y%m%d:%H%M},{3},80.1"),
    "ends": ("period_end,temp_air", "{1:%Y-%m-%d %H:%M}-07:00,{3}"),
    "no year": ("Month,Day,Hour,Temperature", "{0.month},{0.day},{0.hour},{3}"),
}


def digits(time):
    return round(time.month + time.day / 100 + time.hour / 10_000, 4)


def write(tmp_path, layout, months=range(1, 13), year_of=lambda month: YEARS[month - 1]):
    header, row = LAYOUTS[layout]
    hours = (dt.datetime(2001, 1, 1) + number * HOUR for number in range(8760))
    starts = [hour.replace(year=year_of(hour.month)) for hour in hours if hour.month in months]
    path = tmp_path / "weather.csv"
    path.write_text("\n".join([header, *(row.format(t, t + HOUR, t.hour + 1, digits(t)) for t in starts)]))
    return path


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_long_run_takes_each_day_by_its_name_through_new_year_and_a_leap_day(tmp_path, layout):
    first = dt.datetime(2023, 12, 30, 6)
    clock = SlotClock(360, 24 * 70, 60, local=LocalTime(first.date()))
    day = read_temperatures(
        write(tmp_path, layout, (1, 2, 3, 12)), SeriesOptions(run_date=first.date()), clock
    )
    times = (first + slot * HOUR for slot in range(clock.slots))
    expected = [digits(time.replace(day=28) if f"{time:%m%d}" == "0229" else time) for time in times]
    assert day.values.tolist() == pytest.approx(expected)


def test_a_typical_year_in_utc_is_converted_by_the_clocks_of_the_run(tmp_path):
    zone, date = ZoneInfo("Europe/Berlin"), dt.date(2023, 1, 1)
    clock = SlotClock(0, 8760, 60, local=LocalTime.in_zone(zone, date, 0, 8760 * 3600))
    options = SeriesOptions(run_date=date, run_timezone="Europe/Berlin")
    values = read_temperatures(write(tmp_path, "pvgis"), options, clock).values
    expected = [digits(dt.datetime(2022, 12, 31, 23) + slot * HOUR) for slot in range(8760)]
    assert values.tolist() == pytest.approx(expected)


def test_twelve_real_months_keep_their_dates(tmp_path):
    path = write(tmp_path, "pvgis", year_of=lambda month: 2022 + (month < 7))
    assert read_series(path, SeriesOptions("T2m")).calendar == "dates"
