from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from feedermarket.report import is_long, write_report
from feedermarket.report.long_run import long_page
from feedermarket.report.page import PageBudget
from feedermarket.report.short_run import short_page
from feedermarket.results import load_result
from tests.helpers.reports import tiled
from tests.helpers.village import FORMAT_1


def block(page, section, title):
    (blocks,) = (each.blocks for each in page.sections if each.title == section)
    return next(each for each in blocks if each.title.startswith(title))


def trace(traces, name):
    return next(each for each in traces if each["name"] == name)


def at(result, stamp):
    (slot,) = result.slots.slot[result.slots.timestamp.str.startswith(stamp)]
    return slot


@pytest.fixture(scope="module")
def autumn(day, hostile):
    """Forty days of hours from 18:00 on 1 October, with a day of each kind of trouble."""
    run = tiled(day, 960, start="2025-10-01 18:00")
    slots, prices = run.slots, run.prices
    slots["delivered_outside"], slots["status"] = False, "cleared"
    prices[["voltage_per_mwh", "congestion_per_mwh"]] = 0.0
    for stamp in "2025-10-05T03", "2025-10-05T04", "2025-10-06T03":
        slots.loc[at(run, stamp), "status"] = "not_converged"
    slots.loc[at(run, "2025-10-09T12"), ["delivered_outside", "substation_excess_kw"]] = True, 40.0
    slots.loc[at(run, "2025-10-09T12"), "controls_hunting"] = True
    prices.loc[prices.slot == at(run, "2025-10-26T02:00:00+01"), "voltage_per_mwh"] = -30.0
    slots.loc[at(run, "2025-11-02T07"), "ac_loading_max_percent"] = 99.0
    prices.loc[prices.slot == at(run, "2025-11-04T19"), "active_per_mwh"] = 900.0
    violations = run.violations.reindex([0]).assign(
        slot=at(run, "2025-10-05T03"), kind="line", message=hostile
    )
    return replace(run, violations=violations, summary=run.summary | {"slots_cleared": 957})


@pytest.fixture(scope="module")
def page(autumn):
    return long_page(autumn)


def test_the_switch_goes_by_size(day):
    assert not is_long(tiled(day, 168))
    assert not is_long(tiled(day, 1500, minutes=1))
    assert is_long(tiled(day, 672, minutes=15))
    two_days = tiled(day, 48)
    assert is_long(replace(two_days, prices=two_days.prices[["slot"]].sample(300_000, replace=True)))


def test_each_kind_of_trouble_gets_its_worst_day(page):
    assert [(each.title, each.subtitle) for each in page.days] == [
        ("Sun 5 Oct 2025", "Worst for slots not cleared"),
        ("Thu 9 Oct 2025", "Worst for slots outside a limit"),
        ("Sun 26 Oct 2025", "Worst for price of limits"),
        ("Sun 2 Nov 2025", "Worst for loading"),
        ("Tue 4 Nov 2025", "Worst for price"),
    ]


def test_headlines_and_alerts_are_of_the_whole_run(autumn, page):
    figures = {each.label: each.value.replace(",", "") for each in page.figures}
    demand_mwh = -autumn.dispatch.query("kind == 'aggregator'").delivered_p_kw.sum() / 1000
    assert figures["Slots cleared"] == "957 of 960"
    assert float(figures["Demand"]) == approx(demand_mwh, rel=5e-3)
    assert float(figures["Mean price"]) == approx(autumn.prices.active_per_mwh.mean(), rel=5e-3)
    text = " ".join(line for alert in page.alerts for line in (alert.title, *alert.lines))
    assert "3 slots on 2 days, first at 03:00 on Sun 5 Oct 2025" in text
    assert "in 1 slot, at 12:00 on Thu 9 Oct 2025, by up to 40.0 kW" in text
    assert "was held, in 1 slot, at 12:00 on Thu 9 Oct 2025" in text


def test_the_calendar_keeps_to_the_clock(autumn, page):
    views = block(page, "Calendar", "Active price").views
    (cells,) = views["Mean price"]

    def cell(of, date, time):
        return of["z"][of["y"].index(time)][of["x"].index(date)]

    assert np.isnan(cell(cells, "2025-10-01", "17:00"))
    assert cell(cells, "2025-11-04", "19:00") == 900
    assert cells["zmax"] < 900
    twice = autumn.slots.slot[autumn.slots.timestamp.str.startswith("2025-10-26T02")]
    mean = autumn.prices.active_per_mwh[autumn.prices.slot.isin(twice)].mean()
    assert len(twice) == 2 and cell(cells, "2025-10-26", "02:00") == approx(mean, rel=1e-5)
    assert cell(views["Highest price of a limit"][0], "2025-10-26", "02:00") == 30

    views = block(page, "Calendar", "Loading").views
    assert cell(views["Highest loading"][0], "2025-11-02", "07:00") == 99
    rows = autumn.prices.query("slot == 0").merge(autumn.buses, on="bus")
    margin = min(
        (rows.ac_voltage_pu - rows.voltage_min_pu).min(), (rows.voltage_max_pu - rows.ac_voltage_pu).min()
    )
    assert cell(views["Least voltage margin"][0], "2025-10-01", "18:00") == approx(margin, rel=1e-5)


def test_a_duration_curve_counts_the_hours_at_or_above(day):
    run = tiled(day, 2000, minutes=15)
    run.dispatch.loc[run.dispatch.kind == "substation", "delivered_p_kw"] = np.random.default_rng(
        0
    ).permutation(2000)
    page = long_page(run)
    curve = trace(block(page, "Duration curves", "Substation power").views, "Substation")
    assert len(curve["x"]) <= 500 and (curve["y"][0], curve["y"][-1]) == (1999, 0)
    assert curve["x"] == approx([(2000 - kw) / 4 for kw in curve["y"]])
    limited = run.prices[~run.prices.bus.isin(run.buses.bus[run.buses.slack])].ac_voltage_pu
    lowest = trace(block(page, "Duration curves", "Voltage").views, "Lowest bus")
    assert lowest["y"][-1] == approx(limited.min(), abs=1e-5)


def test_months_add_up_to_the_run(autumn, page):
    table = block(page, "Totals", "By month").frame.set_index("Month")
    assert table.Slots.to_dict() == {"Oct 2025": 6 + 30 * 24 + 1, "Nov 2025": 233, "Whole run": 960}
    october = autumn.dispatch.query("slot < 727 and kind == 'substation'").delivered_p_kw
    assert table["Import (MWh)"]["Oct 2025"] == approx(october.clip(lower=0).sum() / 1000)
    assert table.Surplus["Whole run"] == approx(autumn.surplus.surplus.sum())
    stack = np.array([each["y"] for each in block(page, "Totals", "Delivered energy").views])
    assert np.abs(stack.sum(axis=0)).max() < 1e-4 * np.abs(stack).max()


def test_a_day_has_its_own_slots_and_accounts(autumn, page):
    day, first = page.days[2], at(autumn, "2025-10-26T00")
    assert day.feeder_map["slots"] == list(range(first, first + 25))
    assert day.feeder_map["times"][1:5] == ["01:00", "02:00 +02:00", "02:00 +01:00", "03:00"]
    paid = autumn.dispatch[autumn.dispatch.slot.between(first, first + 24)].groupby("kind").payment.sum()
    accounts = block(day, "Settlement", "The day's accounts").frame.set_index("Kind")
    assert accounts.Payment.to_dict() == approx(paid.to_dict())


@pytest.mark.quick(1)
@pytest.mark.parametrize(
    ("count", "minutes", "start", "days", "rows"),
    [
        (400, 1440, "2024-01-01", 400, 1),
        (310, 1000, None, 215, 1),
        (500, 7, None, 3, 144),
        (1510, 1, "2025-03-29 23:00", 3, 288),
    ],
)
def test_any_slot_length_makes_a_calendar(unbalanced_day, count, minutes, start, days, rows):
    # Messages and rounds are not read, where every slot converged.
    page = long_page(replace(tiled(unbalanced_day, count, minutes, start), messages=None, rounds=None))
    (cells,) = block(page, "Calendar", "Active price").views["Mean price"]
    assert np.shape(cells["z"]) == (rows, days)
    assert len(page.days) == min(days, 5)


def test_an_old_result_without_ratings_shows_substation_power(tmp_path):
    run = tiled(load_result(FORMAT_1), 360)
    run.slots["ac_loading_max_percent"] = np.nan
    page = long_page(run)
    assert next(iter(block(page, "Calendar", "Loading").views)) == "Mean substation power"
    assert block(page, "Totals", "By day").frame.Day[0] == "Day 1"
    write_report(run, tmp_path / "report.html")


def test_a_page_keeps_to_its_room_and_to_the_worst_slots(day):
    run = tiled(day, 288, minutes=5)
    run.slots.loc[101, "status"] = "not_converged"
    run.households["indoor_c"] = 20.0
    page = short_page(run, PageBudget(map_rows=24 * len(run.buses), chart_values=2000))
    assert [slot // 12 for slot in page.feeder_map["slots"]] == list(range(24))
    assert page.feeder_map["slots"][page.feeder_map["firstSlot"]] == 101
    assert len(block(page, "Supply and demand", "Delivered power").views[0]["y"]) == 288
    houses, distance = block(page, "Devices", "Heat pumps"), block(page, "Convergence", "Distance")
    assert len(houses.views) == 1 + 2000 // 288 and "the first 6 of" in houses.caption
    assert len(distance.views) < 288 and "with the most rounds" in distance.caption


@pytest.mark.quick(1)
@pytest.mark.parametrize("value", [0.0, np.nan, 2.0])
def test_curtailment_parts_of_the_penalty_and_hunting_show_unless_zero(day, value):
    units = day.renewables.assign(curtailed_kw=value, risk_per_mwh=value, security_per_mwh=value)
    run = replace(day, renewables=units, slots=day.slots.assign(controls_hunting=value > 0))
    for page in short_page(run, PageBudget()), long_page(tiled(run, 320)):
        charts = [each for section in page.sections for each in section.blocks if hasattr(each, "views")]
        names = {each.get("name") for chart in charts for view in chart.named_views.values() for each in view}
        assert len(names & {"Curtailed", "β from risk", "β from security"}) == 3 * (value > 0)
        assert any("hunting" in alert.title for alert in page.alerts) == (value > 0)


def test_a_long_report_opens_and_changes_its_day(autumn, open_page, hostile, tmp_path):
    write_report(autumn, tmp_path / "report.html")
    page = open_page(tmp_path / "report.html", "body[data-charts]")
    assert hostile in page.inner_text("h1") and hostile in page.locator("main > .fault").last.inner_text()
    page.locator(".tabs").scroll_into_view_if_needed()
    page.wait_for_selector("body[data-map]")
    assert page.inner_text("#slot-label") == f"Slot {at(autumn, '2025-10-05T03')} · 03:00 · not converged"

    page.click("#play")
    page.get_by_role("button", name="Tue 4 Nov").click()
    page.wait_for_selector("body[data-charts][data-map] .day-title:has-text('Tue 4 Nov')")
    assert page.evaluate("document.getElementById('bus-price').data.at(-1).y[19]") == 900
    assert page.locator(".plot:not(.js-plotly-plot)").count() == 0
    assert page.locator("img, svg a, a:not([href^='#'])").count() == 0
    assert page.evaluate("window.ran") is None
