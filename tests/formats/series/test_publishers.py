"""Files in the layouts of market operators and weather services.

In each, the value of an interval is its number in true time, so a day is read rightly if it counts up.
"""

import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from feedermarket.errors import InputError
from feedermarket.formats.series.options import SeriesOptions
from feedermarket.formats.series.reading import read_series
from feedermarket.formats.series.slots import SlotClock
from feedermarket.formats.series.uses import figures, read_prices, read_weather

HOUR = dt.timedelta(hours=1)


class Row:
    def __init__(self, number, utc, zone, minutes):
        step = dt.timedelta(minutes=minutes)
        self.value, self.utc = number, utc
        self.start, self.end = utc.astimezone(zone), (utc + step).astimezone(zone)
        midnight = dt.datetime.combine(self.start.date(), dt.time(), zone)
        self.period = (utc - midnight.astimezone(dt.UTC)) // step + 1
        self.repeated = "NY"[self.start.fold]


def us_time(time):
    return f"{time.month}/{time.day}/{time.year} {(time.hour - 1) % 12 + 1}:{time:%M:%S %p}"


def entsoe_time(time):
    return f"{time:%d/%m/%Y %H:%M:%S}" + (f" ({time:%Z})" if time.hour == 2 else "")


# ruff: noqa: E501
# Name: zone, minutes, options, header, and the lines of one interval.
LAYOUTS = {
    "entsoe": (
        "Europe/Berlin", 15, {},
        '"MTU (CET/CEST)","Area","Sequence","Day-ahead Price (EUR/MWh)","Intraday Price (EUR/MWh)"',
        lambda r: f'"{entsoe_time(r.start)} - {entsoe_time(r.end)}","BZN|NL","Without Sequence","{r.value}",""',
    ),
    "entsoe before 2025": (
        "Europe/Berlin", 60, {},
        '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|DE-LU"',
        lambda r: f'"{r.start:%d.%m.%Y %H:%M} - {r.start + HOUR:%d.%m.%Y %H:%M}","{r.value}.00","EUR"'
        + (f'\n"{r.start:%d.%m.%Y} 02:00 - {r.start:%d.%m.%Y} 03:00","",""' if r.end.hour - r.start.hour == 2 else ""),
    ),
    "nord pool": (
        "Europe/Oslo", 60, {"column": "NO1"},
        "Delivery Start (CET);Delivery End (CET);NO1 Price (EUR);NO2 Price (EUR)",
        lambda r: f"{r.start:%d.%m.%Y %H:%M:%S};{r.end:%d.%m.%Y %H:%M:%S};{r.value},00;7,5",
    ),
    "elspot": (
        "Europe/Oslo", 60, {"column": "SE1"},
        "Elspot Prices in EUR/MWh;;;\nData was last updated 31-12-2024;;;\n;Hours;SYS;SE1",
        lambda r: f"{r.start:%d-%m-%Y};{r.start:%H}\u00a0-\u00a0{r.start + HOUR:%H};1,5;{r.value},00",
    ),
    "energy charts": (
        "Europe/Berlin", 60, {},
        'Date (GMT+1),Day Ahead Auction\n,"Price (EUR/MWh, EUR/tCO2)"',
        lambda r: f"{r.start.isoformat(timespec='minutes')},{r.value}",
    ),
    "counted hours": (
        "Europe/Rome", 60, {}, "Data;Ora;PUN", lambda r: f"{r.start:%Y%m%d};{r.period};{r.value},000000",
    ),
    "pjm": (
        "America/New_York", 60, {"column": "total_lmp_da"},
        "datetime_beginning_utc,datetime_beginning_ept,pnode_id,pnode_name,system_energy_price_da,total_lmp_da",
        lambda r: f"{us_time(r.utc)},{us_time(r.start)},1,PJM-RTO,20.5,{r.value}",
    ),
    "ercot day ahead": (
        "America/Chicago", 60, {"where": {"SettlementPoint": "HB_WEST"}},
        "DeliveryDate,HourEnding,SettlementPoint,SettlementPointPrice,DSTFlag",
        lambda r: "\n".join(
            f"{r.start:%m/%d/%Y},{r.start.hour + 1:02}:00,{hub}, {value},{r.repeated}"
            for hub, value in (("HB_NORTH", 9.5), ("HB_WEST", r.value))
        ),
    ),
    "ercot real time": (
        "America/Chicago", 15, {},
        "DeliveryDate,DeliveryHour,DeliveryInterval,SettlementPointName,SettlementPointPrice,DSTFlag",
        lambda r: f"{r.start:%m/%d/%Y},{r.start.hour + 1},{r.start.minute // 15 + 1},HB_WEST,{r.value},{r.repeated}",
    ),
    "nyiso day ahead": (
        "America/New_York", 60, {"where": {"Name": "N.Y.C."}},
        '"Time Stamp","Name","PTID","LBMP ($/MWHr)","Marginal Cost Losses ($/MWHr)"',
        lambda r: f'"{r.start:%m/%d/%Y %H:%M}","WEST",61752,3,0.1\n"{r.start:%m/%d/%Y %H:%M}","N.Y.C.",61761,{r.value},0.2',
    ),
    "nyiso real time": (
        "America/New_York", 5, {}, '"Time Stamp","Name","PTID","LBMP ($/MWHr)"',
        lambda r: f'"{r.end:%m/%d/%Y %H:%M:%S}","N.Y.C.",61761,{r.value}',
    ),
    "iso new england": (
        "America/New_York", 60, {},
        '"C","Day-Ahead Energy Market Hourly LMP Report"\n"H","Date","Hour Ending","Locational Marginal Price"\n'
        '"H","Date","HE","Number"',
        lambda r: f'"D","{r.start:%m/%d/%Y}","{r.start.hour + 1:02}{"X" * r.start.fold}",{r.value}',
    ),
    "caiso": (
        "America/Los_Angeles", 60, {"unit": "$/MWh"},
        "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,OPR_DT,OPR_HR,OPR_INTERVAL,NODE_ID,MW",
        lambda r: f"{r.utc:%Y-%m-%dT%H:%M:%S}-00:00,{r.utc + HOUR:%Y-%m-%dT%H:%M:%S}-00:00,{r.start:%Y-%m-%d},"
        f"{25 if r.start.fold else r.start.hour + 1},0,TH_NP15,{r.value}",
    ),
    "aemo": (
        "Australia/Brisbane", 5, {}, "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE",
        lambda r: f"NSW1,{r.end:%Y/%m/%d %H:%M:%S},7000.5,{r.value},TRADE",
    ),
    "elexon": (
        "Europe/London", 30, {"column": "SystemSellPrice"},
        "SettlementDate,SettlementPeriod,StartTime,CreatedDateTime,SystemSellPrice,SystemBuyPrice",
        lambda r: f"{r.start:%Y-%m-%d},{r.period},{r.utc:%Y-%m-%dT%H:%M:%SZ},{r.utc + HOUR:%Y-%m-%dT%H:%M:%SZ},{r.value},1",
    ),
    "renewables ninja": (
        "Europe/Berlin", 60, {"unit": "EUR/MWh"},
        '# Renewables.ninja Solar PV (Point API) - 52.5, 13.4\n# Units: time in UTC, electricity in kW\n'
        '# {"params": {"lat": "52.5", "lon": "13.4", "capacity": "1000"}}\ntime,local_time,electricity',
        lambda r: f"{r.utc:%Y-%m-%d %H:%M},{r.start:%Y-%m-%d %H:%M},{r.value}",
    ),
    "utc converted": (
        "America/Denver", 60, {"timezone": "america/denver"}, "time,price", lambda r: f"{r.utc:%Y-%m-%dT%H:%MZ},{r.value}",
    ),
    "zone stated": (
        "Europe/Lisbon", 30, {"file_timezone": "Europe/Lisbon"}, "time,price", lambda r: f"{r.start:%d %b %Y %H:%M},{r.value}",
    ),
    "unix time": (
        "Europe/Vienna", 60, {"timezone": "Europe/Vienna"}, "start_timestamp,marketprice",
        lambda r: f"{r.utc.timestamp() * 1000:.0f},{r.value}",
    ),
    "calendar columns": (
        "UTC", 30, {}, "Source,Latitude,Longitude,Elevation,Version,Zone\nNSRDB,39.7,-105.2,1820,3,-7\nYear,Month,Day,Hour,Minute,Price",
        lambda r: f"{r.start.year},{r.start.month},{r.start.day},{r.start.hour},{r.start.minute},{r.value}",
    ),
}  # fmt: skip


def write(tmp_path, name, date, newest_first=False):
    """Four days from the day before `date`."""
    zone, minutes, options, header, line = LAYOUTS[name]
    zone = ZoneInfo(zone)
    first, last = (
        dt.datetime.combine(date + dt.timedelta(days), dt.time(), zone).astimezone(dt.UTC) for days in (-1, 3)
    )
    step = dt.timedelta(minutes=minutes)
    lines = [
        line(Row(number, first + number * step, zone, minutes)) for number in range((last - first) // step)
    ]
    path = tmp_path / "series.csv"
    path.write_text("\n".join([header, *lines[:: -1 if newest_first else 1]]) + "\n", encoding="utf-8")
    return path, minutes, SeriesOptions(date=date, **options)


@pytest.mark.quick(20)
@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("change", ["none", "spring", "autumn"])
@pytest.mark.parametrize("name", LAYOUTS)
def test_a_market_day_holds_the_right_intervals(tmp_path, name, change, newest_first):
    american = LAYOUTS[name][0].startswith("America")
    month, day = {
        "none": (6, 4),
        "spring": (3, 9 if american else 30),
        "autumn": (11, 2) if american else (10, 26),
    }[change]
    path, minutes, options = write(tmp_path, name, dt.date(2024, month, day), newest_first)
    per_hour = 60 // minutes
    day = read_prices(path, options, SlotClock(360, 24 * per_hour, minutes))
    assert day.values.tolist() == list(range(30 * per_hour, 54 * per_hour))


@pytest.mark.parametrize("name", ["entsoe", "elspot", "counted hours", "elexon"])
def test_the_day_after_a_repeated_hour_starts_at_six_on_the_new_clock(tmp_path, name):
    path, minutes, options = write(tmp_path, name, dt.date(2024, 10, 27))
    assert read_prices(path, options, SlotClock(360, 1, minutes)).values[0] == 31 * 60 // minutes


def test_several_zones_in_one_column_are_named(tmp_path):
    path, *_ = write(tmp_path, "nyiso day ahead", dt.date(2024, 11, 2))
    with pytest.raises(InputError, match=r"line 3.*`where`.*Name: WEST.*'N\.Y\.C\.'"):
        read_series(path, SeriesOptions(column="LBMP"))


def test_the_title_of_renewables_ninja_gives_unit_and_capacity(tmp_path):
    path, _, options = write(tmp_path, "renewables ninja", dt.date(2024, 6, 4))
    weather = read_weather(path, SeriesOptions(date=options.date), SlotClock(360, 24, 60))
    np.testing.assert_allclose(weather.actual, np.arange(30, 54) / 1000)


@pytest.mark.parametrize(
    ("pattern", "column", "unit", "minutes", "start", "count", "total"),
    [
        ("ieso_*", "HOEP", None, 60, "2016-01-01T00:00:00", 6576, 97123.54),
        ("smard_Real*", "Wind Onshore", "MWh", 15, "2024-10-21T00:00:00", 1348, 2817895.75),
        (
            "smard_Real*",
            "Photovoltaik [MWh] Originalauflösungen",
            "MWh",
            15,
            "2024-10-21T00:00:00",
            1348,
            1339602.5,
        ),
        ("smard_Gro*", "Deutschland/Luxemburg", "per MWh", 60, "2024-03-01T00:00:00", 1463, 92973.37),
        ("pvgis_*", "Gb(i)", "W/m²", 60, "2016-01-01T00:10:00+00:00", 14, 49.95),
    ],
)
def test_downloads_give_their_published_readings(shared, pattern, column, unit, minutes, start, count, total):
    series = read_series(next((shared / "data/asdownloaded").glob(pattern)), SeriesOptions(column=column))
    read = figures(series)
    assert (read["step_minutes"], read["start"], read["count"], read["sum"]) == (minutes, start, count, total)
    assert (series.unit and series.unit.name) == unit
    assert (np.diff(series.timeline.starts) == 60 * minutes).all()


def test_a_quoted_thousand_in_the_ontario_report(shared):
    path = next((shared / "data/asdownloaded").glob("ieso_*"))
    options = SeriesOptions(column="Hour 1 Predispatch", date=dt.date(2016, 5, 30))
    assert read_prices(path, options, SlotClock(16 * 60, 1, 60)).values.tolist() == [1500]


def test_downloads_agree_with_their_tidy_copies_across_changes_of_the_clock(shared):
    clock, data = SlotClock(360, 24, 60), shared / "data"
    spring, autumn = dt.date(2024, 3, 30), dt.date(2024, 10, 26)
    raw = read_prices(next(data.glob("asdownloaded/smard_Gro*")), SeriesOptions("Deutschland", spring), clock)
    tidy = read_prices(
        next(data.glob("prices/germany*")), SeriesOptions(date=spring, timezone="Europe/Berlin"), clock
    )
    assert raw.values.tolist() == tidy.values.tolist()
    wind = read_weather(
        next(data.glob("asdownloaded/smard_Real*")), SeriesOptions("Onshore", autumn), clock, 59_841e3
    )
    options = SeriesOptions("wind_per_capacity", autumn, timezone="Europe/Berlin")
    np.testing.assert_allclose(
        wind.actual, read_weather(next(data.glob("renewables/germany*")), options, clock).actual, atol=6e-5
    )


def test_fourteen_hours_of_irradiance_are_not_a_day_of_output(shared):
    path = next((shared / "data/asdownloaded").glob("pvgis_*"))
    with pytest.raises(InputError, match=r"(?s)irradiance.*14 hours, less than a day"):
        read_weather(path, SeriesOptions(column="Gb(i)"), SlotClock(360, 24, 60))
