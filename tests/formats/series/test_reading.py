"""Ways of writing a series, and the files that cannot be read without a key."""

import datetime as dt
import json

import numpy as np
import openpyxl
import pytest

from feedermarket.cli import main
from feedermarket.errors import InputError
from feedermarket.formats.series.options import SeriesOptions
from feedermarket.formats.series.reading import read_series
from feedermarket.formats.series.slots import SlotClock
from feedermarket.formats.series.uses import (
    figures,
    read_load_shape,
    read_prices,
    read_temperatures,
    read_weather,
)

DAY = SlotClock(360, 24, 60)
PRICES = [round(40 + 3.07 * (hour * 7 % 24), 2) for hour in range(24)]
FROM_SIX = PRICES[6:] + PRICES[:6]
MARCH_14 = dt.date(2024, 3, 14)


@pytest.fixture
def save(tmp_path):
    def save(*lines):
        path = tmp_path / f"series{len(list(tmp_path.iterdir()))}.csv"
        path.write_text("\n".join(lines) + "\n", encoding="utf-8")
        return path

    return save


def rows(values, form="%Y-%m-%d %H:%M", minutes=60, first=dt.datetime(2024, 3, 14)):
    return [f"{first + dt.timedelta(minutes=minutes * n):{form}},{value}" for n, value in enumerate(values)]


def prices(path, clock=DAY, **options):
    return read_prices(path, SeriesOptions(**options), clock).values.tolist()


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S.000", "%Y-%m-%dT%H:%M+05:30", "%Y/%m/%d %H:%M", "%d.%m.%Y %H:%M", "%d.%m.%y %H.%M",
        "%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%Y%m%d:%H%M", "%Y%m%d%H", "%Y%m%d%H%M", "%d-%b-%y %H:%M",
        "%d%b%Y:%H:%M:%S", '"%A, %B %d, %Y %I %p"', "%d. März %Y %H:%M Uhr", "%Y年%m月%d日 %H:%M",
        "%Y-%m-%d %H:%M:%S UTC", "%Y-%m-%d %H:%M EST",
    ],
)  # fmt: skip
def test_forms_of_a_time(save, form):
    path = save("time,price", *rows(PRICES + [hour + 0.5 for hour in range(24)], form))
    assert prices(path, date=MARCH_14) == PRICES[6:] + [hour + 0.5 for hour in range(6)]


@pytest.mark.parametrize(
    ("header", "label"),
    [
        ("hour", lambda h: h),
        ("Hour", lambda h: h + 1),
        ("Uhrzeit", lambda h: f"{h}:00"),
        ("time", lambda h: f"{h + 1:02}:00"),
        ("time", lambda h: f"{(h + 1) % 24:02}:00"),
        ("time", lambda h: f"{h:02}:00-{h + 1:02}:00"),
        ("time", lambda h: f"2024-03-14 {h:02}:00-{h + 1:02}:00"),
        ("time", lambda h: f"{(h - 1) % 12 + 1} {'AP'[h // 12]}M"),
        ("time", lambda h: 45365 + h / 24),
        ("date,time", lambda h: f"14.03.2024,{(h + 1) % 24:02}:00"),
        ("Date,Hour,Minute", lambda h: f"2024-03-14,{h + 1},60"),
        ("minute", lambda h: 60 * h),
        ("Vrijeme", lambda h: h + 1),
        ("date,HE", lambda h: f"14.03.2024,HE{h + 1:02}"),
        ("date,hour", lambda h: f"{'' if h else '2024-03-14'},{h}"),
        ("date,time", lambda h: f"2024-03-14,{100 * (h + 1)}"),
    ],
)
def test_a_single_day_by_the_clock_wraps_round_midnight(save, header, label):
    path = save(f"{header},price", *(f"{label(hour)},{price}" for hour, price in enumerate(PRICES)))
    assert prices(path) == FROM_SIX


def test_hours_may_start_with_the_market_day(save):
    assert (
        prices(save("hour,price", *(f"{(6 + n) % 24},{price}" for n, price in enumerate(PRICES)))) == PRICES
    )


@pytest.mark.parametrize(
    "lines",
    [
        [str(price) for price in PRICES],
        ["Prices of a weekday, 2024", "", "price", *map(str, PRICES), "Source: our own"],
        ["Preis", *(f"{price:.2f}".replace(".", ",") for price in PRICES)],
        [f"{price:g}".replace(".", ",") for price in PRICES],
        [",".join(map(str, PRICES))],
        [",price", *(f"{n},{price}" for n, price in enumerate(PRICES))],
        ["slot  price", *(f"{n:4}  {price}" for n, price in enumerate(PRICES))],
    ],
)
def test_a_bare_list_starts_with_the_first_slot_and_says_so(save, lines):
    path = save(*lines)
    day = read_prices(path, SeriesOptions(), DAY)
    assert day.values.tolist() == PRICES
    assert any("first_time" in note for note in day.notes)
    assert prices(path, first_time="00:00") == FROM_SIX
    assert prices(path, SlotClock(360, 96, 15)) == np.repeat(PRICES, 4).tolist()


def test_a_tariff_holds_each_price_until_the_next(save):
    path = save("from,price", "00:00,40", "07:00,90", "17:00,140", "21:00,60")
    assert prices(path) == [40] + [90] * 10 + [140] * 4 + [60] * 3 + [40] * 6


def test_unnamed_columns_of_year_month_day_and_hour(save):
    path = save("MARGINALPDBC;", *(f"2024;03;14;{n + 1};7.5;{price};" for n, price in enumerate(PRICES)), "*")
    assert prices(path, column="6", date=MARCH_14) == FROM_SIX


@pytest.mark.parametrize("row", [0, 5, 23])
@pytest.mark.parametrize("damage", ["#DIV/0!", "about 9.5"])
def test_a_damaged_value_in_a_bare_list_is_no_title_or_footer(save, row, damage):
    lines = list(map(str, PRICES))
    lines[row] = damage
    with pytest.raises(InputError, match=f"line {row + 2}.*not a number"):
        prices(save("price", *lines))


def test_a_bare_year_starts_on_the_first_of_january(save):
    path = save(*map(str, range(8760)))
    assert prices(path, date=dt.date(2024, 3, 1))[0] == (31 + 28) * 24 + 6


def test_a_row_for_each_day(save):
    header = "Date," + ",".join(str(hour) for hour in range(1, 25)) + ",Total"
    days = [
        f"2024-03-{14 + day}," + ",".join(str(p + 100 * day) for p in PRICES) + ",999" for day in range(2)
    ]
    expected = PRICES[6:] + [price + 100 for price in PRICES[:6]]
    assert prices(save(header, *days), column="values", date=MARCH_14) == expected


def test_titles_unit_rows_totals_and_joined_exports(save):
    title = ["Exported,2024-05-01", "2024-05-01", "time,price", ",ct/kWh"]
    lines = rows(PRICES)
    path = save(
        *title, *lines[:12], "Subtotal,1", *title[2:], *lines[11:], "Total,1807.3", "2024-05-01 09:13"
    )
    np.testing.assert_allclose(prices(path), 10 * np.array(FROM_SIX))


def test_a_workbook_with_a_cover_sheet_and_drifting_times(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Made on", dt.date(2024, 5, 1)])
    sheet = book.create_sheet("Data")
    sheet["B2"] = "Day-ahead prices"
    sheet.append([None, "Date", "Time", "Price"])
    for hour, price in enumerate(PRICES):
        sheet.append([None, MARCH_14, dt.timedelta(hours=hour + 1, milliseconds=-3), price + 0.001])
    book.save(tmp_path / "prices.xlsx")
    assert prices(tmp_path / "prices.xlsx") == pytest.approx([price + 0.001 for price in FROM_SIX])
    book.copy_worksheet(sheet)
    book.save(tmp_path / "two.xlsx")
    with pytest.raises(InputError, match="`sheet`"):
        prices(tmp_path / "two.xlsx")
    assert len(prices(tmp_path / "two.xlsx", sheet="data")) == 24


def test_a_step_that_changes_within_the_file(save):
    quarters = rows(
        np.repeat(PRICES, 4) + np.tile([-3, -1, 1, 3], 24), minutes=15, first=dt.datetime(2024, 3, 15)
    )
    assert prices(save("time,price", *rows(PRICES), *quarters), date=MARCH_14) == pytest.approx(FROM_SIX)


def test_slots_that_straddle_intervals_take_their_mean(save):
    path = save("time,price", *rows(PRICES))
    assert prices(path, SlotClock(30, 1, 90)) == pytest.approx([(PRICES[0] + 2 * PRICES[1]) / 3])


@pytest.mark.parametrize(
    ("lines", "message", "key"),
    [
        (
            ["t,p", *rows(PRICES, "%d/%m/%Y %H:%M", first=dt.datetime(2024, 2, 1))],
            "ambiguous",
            {"date_order": "dmy"},
        ),
        (["t,a,b", *(f"{row},7" for row in rows(PRICES))], "several columns", {"column": "a"}),
        (["t,p", *rows(PRICES, first=dt.datetime(2024, 3, 14, 1))], "end of its hour", {"stamps": "end"}),
        (
            ["t;p", *(f"{hour}:00;{hour + 3}.250" for hour in range(24))],
            "may be 3.25 or 3250",
            {"decimal": "."},
        ),
        (["t,p", *rows(PRICES * 3)], "more than one market day", {"date": MARCH_14}),
        (["t,p", *rows([price / 1000 + 1e-5 for price in PRICES])], "per kWh", {"unit": "€/kWh"}),
        (["p", *map(str, PRICES * 2 + [5])], "49 values", {"step_minutes": 60}),
        (
            ["t,p", *rows([*PRICES[:9], "", *PRICES[10:]])],
            "09:00 to 2024-03-14 10:00",
            {"fill_gaps_minutes": 60},
        ),
        (["t,p", *rows(PRICES, "day %j at %H:%M")], "looks like a time", {"first_time": "00:00"}),
    ],
)
def test_what_is_ambiguous_names_the_key_that_settles_it(save, lines, message, key):
    path = save(*lines)
    with pytest.raises(InputError, match=f"{message}.*`{next(iter(key))}`"):
        prices(path)
    assert len(prices(path, **key)) == 24


@pytest.mark.parametrize(
    ("row", "damage", "message"),
    [
        (0, "2024-03-41 00:00,5", "line 2.*not a date"),
        (0, "2024-03-14 00:00,abc", "line 2.*not a number"),
        (1, "2024-03-14 01:00,inf", "line 3.*not a number"),
        (5, "2024-03-14 5 o'clock,5", "line 7.*not a date"),
        (5, "2024-03-14 05:00,55,3", "line 7.*3 cells"),
        (5, '2024-03-14 05:00,"55,3"', "line 7.*decimal mark"),
        (5, '2024-03-14 05:00,"55', "line 7.*quotation"),
        (5, "2024-03-14 04:00,5", "line 7.*same time as line 6"),
        (23, "2024-03-14 2x:00,5", "line 25.*not a date"),
    ],
)
def test_a_damaged_row_is_refused_by_its_line(save, row, damage, message):
    lines = rows(PRICES)
    lines[row] = damage
    with pytest.raises(InputError, match=message):
        prices(save("time,price", *lines))


def test_a_market_day_needs_the_next_morning(save):
    with pytest.raises(InputError, match=r"to 2024-03-16 06:00, but the file .* to 2024-03-16 00:00"):
        prices(save("time,price", *rows(PRICES * 2)), date=dt.date(2024, 3, 15))
    with pytest.raises(InputError, match="another `date`"):
        prices(save("time,price", *rows(PRICES)), date=dt.date(2024, 3, 15))


def test_a_gap_is_filled_by_a_straight_line_only_up_to_the_stated_length(save):
    lines = rows([10 * hour for hour in range(24)])
    path = save("time,price", *lines[:8], *lines[10:])
    assert prices(path, fill_gaps_minutes=120)[:5] == pytest.approx([60, 70, 80, 90, 100])
    with pytest.raises(InputError, match="to 120"):
        prices(path, fill_gaps_minutes=60)


def test_a_file_in_standard_time_does_not_fit_a_zone_with_daylight_saving(save):
    path = save("time,price", *rows(range(72), first=dt.datetime(2024, 3, 30)))
    date = dt.date(2024, 3, 31)
    assert prices(
        path, SlotClock(360, 1, 60), date=date, file_timezone="UTC+1", timezone="Europe/Berlin"
    ) == [29]
    with pytest.raises(InputError, match=r"line 28.*skip"):
        prices(path, date=date, file_timezone="Europe/Berlin")
    with pytest.raises(InputError, match="`file_timezone`"):
        prices(path, date=date, timezone="Europe/Berlin")


@pytest.mark.parametrize(
    ("name", "factor"),
    [("Price ($/MWHr)", 1), ("price_eur_per_kwh", 1000), ("Preis [ct/kWh]", 10), ("Unit rate (p/kWh)", 10),
     ("Zone C €/MWh", 1), ("öre/kWh", 10), ("SpotPriceEUR", 1), ("EUR_per_kWh", 1000), ("price_mwh", 1),
     ("Price ct incl. VAT/kWh", 10), ("Price per kWh (cents)", 10), ("priceCentsPerKwh", 10),
     ("CT price per kWh", 1000), ("LMP ct $/MWh", 1)],
)  # fmt: skip
def test_units_of_price(save, name, factor):
    assert prices(save(f"time,{name}", *rows(PRICES)))[0] == pytest.approx(factor * PRICES[6])


@pytest.mark.parametrize(
    ("name", "value"), [("Wind [kW]", 120), ("wind_mw", 0.12), ("Wind (kWh)", 30), ("Wh", 30000)]
)
def test_energy_in_a_quarter_hour_is_four_times_that_power(save, name, value):
    path = save(f"time,{name}", *rows([value] * 96, minutes=15))
    np.testing.assert_allclose(read_weather(path, SeriesOptions(), DAY, rated_kw=300).actual, 0.4)
    with pytest.raises(InputError, match=r"1\.2 times the capacity"):
        read_weather(path, SeriesOptions(), DAY, rated_kw=100)


def test_a_band_comes_from_the_other_days_of_the_season(save):
    by_day = [10 * day for day in range(5)] + [200] + [10 * day for day in range(5, 11)]
    summer = rows([150] * 72, first=dt.datetime(2024, 7, 1))
    path = save("time,output_kw", *rows(np.repeat(by_day, 24)), *summer)
    weather = read_weather(path, SeriesOptions(date=dt.date(2024, 3, 19)), SlotClock(0, 24, 60))
    np.testing.assert_allclose(
        [weather.lowest, weather.highest, weather.actual], [[0.05], [0.45], [1]] * np.ones(24)
    )


def test_load_shapes_and_temperatures(save):
    options = SeriesOptions()
    assert read_load_shape(save("t,load_kw", *rows(PRICES)), options, DAY).values[0] == PRICES[6] / max(
        PRICES
    )
    assert read_load_shape(save("t,shape", *rows([0.8] * 24)), options, DAY).values[0] == 0.8
    assert read_load_shape(save("t,load [%]", *rows([80] * 24)), options, DAY).values[0] == 0.8
    assert read_temperatures(save("t,temp_f", *rows([50] * 24)), options, DAY).values[0] == pytest.approx(10)
    with pytest.raises(InputError, match="not outdoor temperatures"):
        read_temperatures(save("t,temperature", *rows([283.2] * 24)), options, DAY)
    with pytest.raises(InputError, match="register"):
        read_load_shape(save("t,meter_kwh", *rows(np.cumsum(PRICES))), options, DAY)
    assert read_load_shape(save("t,use_kwh", *rows(range(1, 25))), options, DAY).values[0] == 7 / 24
    with pytest.raises(InputError, match="holds power"):
        prices(save("t,load_kw", *rows(PRICES)))


def test_a_changed_file_is_read_again(save):
    path = save("time,price", *rows([5] * 24))
    assert figures(read_series(path, SeriesOptions()))["sum"] == 120
    path.write_text(path.read_text().replace(",5", ",50"))
    assert figures(read_series(path, SeriesOptions()))["sum"] == 1200


def test_the_command(save, capsys):
    path = save("time,[b]price,load", *(f"{row},1" for row in rows(PRICES)))

    def run(*arguments):
        with pytest.raises(SystemExit) as exit:
            main(["series", str(path), *arguments])
        return exit.value.code, capsys.readouterr()

    status, printed = run("--column", "2", "--json", "--file-timezone", "UTC-5")
    expected = {"column": "[b]price", "step_minutes": 60, "start": "2024-03-14T00:00:00-05:00", "count": 24}
    reading = "24 rows (line 2 to 25); unit not stated; stamps in 'time' are starts (assumed); step 60 min"
    assert (status, json.loads(printed.out)) == (
        0,
        expected | {"sum": pytest.approx(sum(PRICES)), "reading": reading, "notes": []},
    )
    assert "[b]price" in run("--column", "price")[1].out
    status, printed = run("--json")
    assert (status, printed.out) == (2, "")
    assert "`column`" in printed.err


def test_sheets_are_joined_only_if_they_are_named_for_months(tmp_path):
    def workbook(*titles):
        book = openpyxl.Workbook()
        for title, day in zip(titles, ("04/30/2024", "05/01/2024"), strict=True):
            sheet = book.create_sheet(title)
            sheet.append(["Delivery Date", "Hour Ending", "Price"])
            for hour in range(1, 25):
                sheet.append([day, f"{hour:02}:00", 100 * int(day[3:5]) + hour])
        book.save(path := tmp_path / f"{titles[0]}.xlsx")
        return path

    values = read_series(workbook("Apr", "May"), SeriesOptions()).values
    assert values[22:26].tolist() == [3023, 3024, 101, 102]
    with pytest.raises(InputError, match="set `sheet`"):
        read_series(workbook("Maine", "Market"), SeriesOptions())


@pytest.mark.parametrize("header", ["H{}", "{}"])
@pytest.mark.parametrize("first", [0, 1, 21])
def test_a_row_of_values_that_count_up_is_no_header(save, header, first):
    days = [f"2024-12-0{2 + day}," + ",".join(str(first + day + n) for n in range(24)) for day in range(3)]
    read = figures(
        read_series(save("Day," + ",".join(map(header.format, range(1, 25))), *days), SeriesOptions())
    )
    assert (read["start"], read["count"], read["sum"]) == ("2024-12-02T00:00:00", 72, 72 * (first + 12.5))


@pytest.mark.parametrize(
    ("name", "minutes", "stamp", "number", "start"),
    [
        ("Settlement_Period", 30, "2025-01-14 05:30", 11, "2025-01-14T05:00:00"),
        ("Settlement_Period", 30, "2025-01-14 05:00", 11, "2025-01-14T05:00:00"),
        ("Settlement_Period", 30, "2025-03-30 06:30", 11, "2025-03-30T06:00:00"),
        ("Period", 60, "2025-01-14 05:00", 5, "2025-01-14T04:00:00"),
        ("Period", 60, "2025-03-30 05:00", 5, "2025-03-30T05:00:00"),
        ("Hour", 60, "2025-01-14 05:00", 5, "2025-01-14T05:00:00"),
    ],
)
def test_periods_tell_starts_from_ends_in_a_part_of_a_day(save, name, minutes, stamp, number, start):
    lines = rows(
        [f"{number + n},{PRICES[n]}" for n in range(10)],
        minutes=minutes,
        first=dt.datetime.fromisoformat(stamp),
    )
    assert figures(read_series(save(f"Datetime,{name},Demand", *lines), SeriesOptions()))["start"] == start


@pytest.mark.parametrize(
    "beside", [{}, {"updated": "2025-05-08 07:00"}, {"types": ["Wind"]}, {"most": {"Wind": 9}}]
)
@pytest.mark.parametrize("key", ["{day} {hour:02}:00:00", "{hour:02}:00", "{hour}"])
def test_json_keyed_by_day_and_then_by_time(save, beside, key):
    data = {
        day: {key.format(day=day, hour=n): {"Wind": {"gen": PRICES[n] + more}, "Sun": 0} for n in range(24)}
        for day, more in (("2025-05-06", 0), ("2025-05-07", 100))
    }
    series = read_series(save(json.dumps(beside | {"data": data})), SeriesOptions("Wind"))
    assert figures(series)["start"] == "2025-05-06T00:00:00"
    assert series.values.tolist() == PRICES + [price + 100 for price in PRICES]


def test_a_title_gives_the_unit_of_a_load_or_asks_for_it(save):
    def load(title):
        return read_load_shape(save(title, "time,use", *rows([0.1, 0.4] * 12)), SeriesOptions(), DAY).values[
            0
        ]

    assert load("UOM,kWh") == load("Unit of measure: kW") == load("Reading units = [Wh]") == 0.25
    assert load("House with 5 kW of PV") == load("Total (kWh),6") == load("Temperature unit,°C") == 0.1
    with pytest.raises(InputError, match=r"Energy in kWh.*`unit`"):
        load("Energy in kWh")
    assert prices(save("UOM,kWh", "time,price", *rows(PRICES))) == FROM_SIX


def test_a_unit_in_one_comment_is_not_that_of_the_prices(save):
    lines = rows(PRICES * 2)
    path = save("time,price", *lines[:24], "# volumes in kWh are left out", *lines[24:])
    assert prices(path, date=MARCH_14) == FROM_SIX
