import json
import re
from dataclasses import replace

import numpy as np
from pytest import approx

from feedermarket.report import short_run, write_report
from feedermarket.report.feeder_map import map_data
from feedermarket.results import load_result
from feedermarket.results.alerts import alerts, phase_breaches
from feedermarket.results.result import with_own_price
from tests.helpers.reports import printed
from tests.helpers.village import FORMAT_1


def without_supply(day, bus):
    prices = day.prices.copy()
    prices.loc[prices.bus == bus, prices.columns.drop(["slot", "bus"])] = np.nan
    return replace(day, prices=prices, phase_prices=day.phase_prices[day.phase_prices.bus != bus])


def test_the_map_and_the_bus_charts_show_each_phase(unbalanced_day, open_page, tmp_path, hostile):
    dead, bus, lateral = (name + hostile for name in ("652", "675", "611"))
    day = without_supply(unbalanced_day, dead)
    # As on a delta secondary, which has no earth.
    phases = day.phase_prices.phase.mask(
        day.phase_prices.bus == "634" + hostile, day.phase_prices.phase.map({"a": "ab", "b": "bc", "c": "ca"})
    )
    day = replace(day, phase_prices=day.phase_prices.assign(phase=phases))
    write_report(day, tmp_path / "report.html")
    page = open_page(tmp_path / "report.html")
    page.evaluate(
        """() => {
          const draw = FeederCanvas.prototype.draw;
          FeederCanvas.prototype.draw = function (paint) {
            draw.call(this, paint);
            window.shares = this.data.buses.name.map((_, bus) => this.paint.bus(bus));
          };
        }"""
    )
    page.locator("#slot").fill("2")
    rows = day.phase_prices[day.phase_prices.slot == 2]
    low, high = rows.active_per_mwh.min(), rows.active_per_mwh.max()
    by_bus = rows.pivot(index="bus", columns="phase", values="active_per_mwh").reindex(day.buses.bus)
    choices = {"lowest": by_bus.min(axis=1), "mean": by_bus.mean(axis=1), "ca": by_bus.ca, "b": by_bus.b}
    for choice, prices in choices.items():
        page.select_option("#phase", choice)
        assert page.evaluate("shares") == approx(list((prices - low) / (high - low)), abs=1e-4, nan_ok=True)
    assert page.inner_text("#without") == "No phase b"
    page.select_option("#quantity", "unbalance_percent")
    highest = float(page.inner_text("#scale-high").split()[0])
    assert highest == approx(day.slots.unbalance_max_percent[2], abs=0.006)
    assert page.is_disabled("#phase")

    def drawn(chart):
        return page.evaluate("id => document.getElementById(id).data.map(t => [t.name, t.y])", chart)

    page.fill("#bus", bus)
    own = day.phase_prices[day.phase_prices.bus == bus]
    losses = [values for name, values in drawn("bus-parts") if name == "Loss"]
    for (phase, rows), loss in zip(own.groupby("phase"), losses, strict=True):
        assert dict(drawn("bus-price"))[f"Phase {phase}"] == approx(rows.active_per_mwh.tolist())
        assert dict(drawn("bus-voltage"))[f"Phase {phase}"] == approx(rows.voltage_pu.tolist())
        assert loss == approx(rows.loss_per_mwh.tolist())
    assert drawn("bus-unbalance")[0][1] == approx(
        day.unbalance.query("bus == @bus").unbalance_percent.tolist()
    )
    page.fill("#bus", lateral)
    assert [name for name, _ in drawn("bus-price")] == ["Phase c"]
    page.fill("#bus", dead)
    assert "No phase of this bus has a supply" in page.text_content("#bus-voltage")
    assert page.locator("img, svg a, a:not([href^='#'])").count() == 0
    assert page.evaluate("window.ran") is None


def test_voltages_and_headlines_speak_of_the_extreme_phases(unbalanced_day):
    day = unbalanced_day
    traces = {
        each["name"]: each["y"] for each in short_run.voltages_and_lines(day).blocks[0].views["All phases"]
    }
    assert traces["Delivered, lowest"] == approx(day.slots.phase_voltage_min_pu.tolist(), abs=1e-5)
    assert traces["Delivered, highest"] == approx(day.slots.phase_voltage_max_pu.tolist(), abs=1e-5)
    phases = day.phase_prices
    assert phases.active_per_mwh.min() < day.prices.active_per_mwh.min() - 0.01
    figures = {figure.label: figure.value for figure in short_run.figures(day)}
    assert figures["Delivered phase voltages"].endswith(f"{phases.ac_voltage_pu.max():.3f}")
    assert "unbalanced ac model" in printed(day)
    assert f"{phases.active_per_mwh.min():.2f} to {phases.active_per_mwh.max():.2f} per" in printed(day)


def test_a_unit_on_one_phase_is_shown_that_phases_price(unbalanced_day, hostile):
    rows = unbalanced_day.phase_prices
    own = rows.active_per_mwh[(rows.bus == "675" + hostile) & (rows.phase == "b")]
    assert with_own_price(unbalanced_day, unbalanced_day.renewables).active_per_mwh.tolist() == own.tolist()


def test_a_balanced_run_says_what_it_does_to_the_phases(lopsided_day):
    day = lopsided_day
    assert (day.status, day.slots.ac_buses_outside.sum()) == ("cleared", 0)
    (alert,) = (each for each in alerts(day) if each.level == "warning")
    assert "2 of 2 slots" in alert.title
    voltage, current, remedy = alert.lines
    assert f"{0.98 - day.slots.phase_voltage_min_pu.min():.4f} p.u. in slots 0-1" in voltage
    assert f"{day.slots.phase_loading_max_percent.max():.1f}%" in current
    assert "feeder.phases: unbalanced" in remedy
    assert all(line in printed(day) for line in (alert.title, *alert.lines))


def test_a_result_without_phases_has_a_report_that_names_none(tmp_path):
    stored = load_result(FORMAT_1)
    write_report(stored, tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text("utf-8")
    assert json.loads(re.search(r'id="map-data">(.*?)</script>', text)[1])["phases"] == []
    assert 'id="phase"' not in text
    assert "unbalance_percent" not in map_data(stored)["series"]
    assert phase_breaches(stored) == []
    assert "phase" not in printed(stored)
