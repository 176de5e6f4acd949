"""The terminal and both reports tell the same things, and an ordinary day tells none."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import feedermarket
from feedermarket.report import write_report
from feedermarket.report.long_run import long_page
from feedermarket.report.page import PageBudget
from feedermarket.report.short_run import short_page
from feedermarket.results import load_result, saving, write_result
from feedermarket.results.alerts import alerts
from feedermarket.results.result import ResultFile
from feedermarket.results.summary import unserved_so_far_kw
from feedermarket.scenario.building import build_case
from tests.helpers.reports import printed, run_day, tiled

UNIT = {"p_max_kw": 300, "cost_per_mwh": 200}


def case_of(settings):
    """Two slots of IEEE 13 with one load of 1,000 kW."""
    load = {"buses": [], "extra": [{"bus": "671", "fixed_kw": 1000}]}
    base = {"horizon.slots": 2, "aggregators": load, "generators": [], "substation": {"price_per_mwh": 100}}
    return build_case(feedermarket.load_scenario("ieee13", base | settings))


def plant(lowest_kw, highest_kw, actual_kw, **keys):
    band = {"lowest_kw": lowest_kw, "highest_kw": highest_kw, "actual_kw": actual_kw}
    return [{"bus": "680", "renewable": {"capacity_kw": 2000, "band": band, **keys}}]


def told(day, words):
    """The one title or line with these words. The terminal and both kinds of report must have it."""

    def found(listed):
        return [text for each in listed for text in (each.title, *each.lines) if words in text]

    (line,) = found(alerts(day))
    assert line in printed(day) and found(short_page(day, PageBudget()).alerts) == [line]
    assert found(long_page(tiled(day, 26)).alerts)
    return line


def test_an_ordinary_day_is_quiet():
    idle = {"bus": "675", "conventional": UNIT | {"q_max_kvar": 200}}
    battery = {"bus": "675", "capacity_kwh": 100, "power_kw": 50, "inverter_kva": 60}
    day = run_day(case_of({"generators": [idle, *plant(100, 100, 95)], "storage": [battery]}))
    assert day.dispatch.query("kind == 'generator' and p_kw == 0").q_kvar.abs().max() > 10
    assert [each for each in alerts(day) if each.level != "note"] == []
    assert day.summary["energy_kwh"]["unserved"] == 0


@pytest.mark.quick(1)
@pytest.mark.parametrize("slots", [2, 310])
def test_the_report_and_the_summary_read_each_file_once(slots, tmp_path, monkeypatch):
    day = run_day(case_of({"feeder.phases": "unbalanced", "generators": plant(100, 100, 95)}))
    write_result(tiled(day, slots), tmp_path)
    read, files = ResultFile.read, []

    def counting(file, columns=None, slots=None):
        if slots is None or len(slots):
            files.append(file)
        return read(file, columns, slots)

    monkeypatch.setattr(saving, "LARGE_TABLE_BYTES", 0)
    monkeypatch.setattr(ResultFile, "read", counting)
    stored = load_result(tmp_path)
    write_report(stored, tmp_path / "report.html")
    alerts(stored)
    assert len(files) == len(set(files)) > 5


def test_a_battery_that_cycles_is_told():
    full = {"bus": "675", "capacity_kwh": 500, "power_kw": 500, "initial_kwh": 500}
    day = run_day(case_of({"storage": [full], "substation.price_per_mwh": -5}))
    # By hand: c + d = 500 kW, and d = 0.9 c.
    assert day.storage.p_kw.sum() == approx(-2 * 50 / 1.9, abs=0.1)
    assert "1 battery cycled 474 kWh" in told(day, "in turn within")
    assert "Losses earn" not in printed(day)


def test_losses_raised_at_a_negative_price_are_told():
    dark = plant(0, 0, 0, inverter_kva=2000)
    day = run_day(case_of({"generators": dark, "substation.price_per_mwh": [1, -1]}))
    usual_kw, raised_kw = day.slots.ac_losses_kw
    line = told(day, "Losses earn money")
    assert raised_kw > 2 * usual_kw and "in slot 1." in line
    assert f"{raised_kw:.1f} kW, against {usual_kw:.1f} kW" in line
    assert "zero output" not in printed(day)


def test_a_unit_that_is_paid_for_reactive_power_at_zero_output_is_told():
    unit = UNIT | {"p_max_kw": [300, 0], "cost_per_mwh": 50, "q_max_kvar": 100}
    settings = {"generators": [{"bus": "675", "conventional": unit}], "substation.q_max_kvar": 0}
    day = run_day(case_of(settings | {"aggregators.extra.0.fixed_kvar": 2000}))
    assert "100 kvar of reactive power at zero output in slot 1, and was paid" in told(
        day, "generator-675 sold"
    )
    assert any("p_max_kw is 0 in slot 1" in note for note in day.summary["notes"])
    assert "Raise substation.q_max_kvar" in day.violations.message[0]
    assert "went above its reactive limit q_max_kvar" in printed(day)


def test_a_shortfall_is_told():
    day = run_day(case_of({"generators": plant(700, 700, [700, 200])}))
    assert "500 kWh of the 1,400 kWh that they offered, in slot 1." in told(day, "shortfall")


@pytest.mark.quick(1)
@pytest.mark.parametrize(("actual_kw", "words"), [(300, "200 kWh less"), (450, "100 kWh more")])
def test_a_shortfall_is_set_against_the_middle_of_the_band(actual_kw, words):
    day = run_day(case_of({"generators": plant(200, 600, actual_kw)}))
    assert f"delivered {words} than the market counted on" in told(day, "shortfall")


def test_energy_that_could_not_be_supplied_is_totalled():
    settings = {"generators": [{"bus": "671", "conventional": UNIT}], "substation.import_max_kw": [5000, 0]}
    day = run_day(case_of(settings | {"horizon.slot_minutes": 30}))
    unserved_kwh = (1000 - 300 + day.slots.ac_losses_kw[1]) / 2
    assert day.summary["energy_kwh"]["unserved"] == approx(unserved_kwh, abs=0.01)
    assert told(day, "could not be supplied").startswith(f"{unserved_kwh:.0f} kWh")
    assert "Welfare does not bear" in printed(day) and "does not count" not in printed(day)


@pytest.mark.quick(1)
@pytest.mark.parametrize(
    "limit",
    [
        {"feeder.ratings": [{"between": ["rg60", "632"], "rating_kva": 500}]},
        {"feeder.voltage_pu": [1.15, 1.2]},
    ],
)
def test_demand_behind_a_broken_limit_is_said_to_be_left_out_of_unserved(limit):
    day = run_day(case_of(limit))
    assert day.status == "limits_violated" and day.summary["energy_kwh"]["unserved"] == 0
    assert told(day, "energy_kwh.unserved does not count")


def test_what_goes_unserved_follows_the_renewables_actual_output():
    settings = {"generators": plant(100, 900, [900, 200]), "market.renewables": "secure"}
    day = run_day(case_of(settings | {"substation.import_max_kw": 500}))
    assert set(day.violations.query("kind == 'shortage'").slot) == {0, 1}
    unserved_kwh = 1000 - 200 - 500 + day.slots.ac_losses_kw[1]
    assert day.summary["energy_kwh"]["unserved"] == approx(unserved_kwh, abs=0.01)


def test_unserved_energy_is_unknown_where_an_earlier_release_counted_violations():
    assert np.isnan(unserved_so_far_kw({"violations": 2})) and unserved_so_far_kw({"violations": 0}) == 0


@pytest.mark.quick(2)
@pytest.mark.parametrize(
    ("bound", "advice", "breach"),
    [
        ({"p_max_kw": 500}, "Raise the substation's import limit", "beyond its import limit"),
        ({"p_min_kw": 2000}, "least import of 2000.0 kW. Set substation.export_max_kw", "its least import"),
        ({"p_max_kw": -50}, "least export of 50.0 kW. Set substation.import_max_kw", "its least export"),
        ({"p_min_kw": -50}, "Raise the substation's export limit", "beyond its export limit"),
        ({"q_max_kvar": -3000}, "Raise substation.q_max_kvar", "above its reactive limit q_max_kvar"),
        ({"q_min_kvar": 3000}, "Lower substation.q_min_kvar", "below its reactive limit q_min_kvar"),
    ],
)
def test_the_advice_names_the_bound_that_holds_the_substation(bound, advice, breach):
    case = case_of(
        {"horizon.slots": 1, "aggregators.extra.0.fixed_kw": -500 if "beyond its ex" in breach else 1000}
    )
    substation = replace(case.substation, supply=replace(case.substation.supply, **bound))
    day = run_day(replace(case, agents=(substation, *case.agents[1:])))
    assert advice in day.violations.message[0]
    assert [breach in line for line in printed(day).splitlines() if "  The substation " in line] == [True]
