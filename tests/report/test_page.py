import json
import re

import numpy as np
import pytest
from pytest import approx

from feedermarket.cli import main
from feedermarket.report import write_report
from feedermarket.results import write_result
from feedermarket.results.phrases import number


@pytest.fixture(scope="module")
def report(day, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    write_report(day, path)
    return path


def charts_in(path):
    found = re.findall(r'<script type="application/json">(.*?)</script>', path.read_text("utf-8"))
    return [json.loads(text) for text in found]


def test_the_slider_and_the_bus_chooser_show_the_results_numbers(day, report, open_page):
    page = open_page(report)
    pictures = set()
    for slot in 0, 3:
        page.locator("#slot").fill(str(slot))
        prices = day.prices.active_per_mwh[day.prices.slot == slot]
        assert page.inner_text("#slot-label") == f"Slot {slot} · {day.slots.time[slot]}"
        assert float(page.inner_text("#scale-low")) == approx(prices.min(), abs=0.006)
        assert float(page.inner_text("#scale-high").split()[0]) == approx(prices.max(), abs=0.006)
        pictures.add(page.evaluate("document.getElementById('map').toDataURL()"))
    assert len(pictures) == 2

    bus = day.buses.bus[5]
    page.fill("#bus", bus)
    drawn = page.evaluate(
        "Object.fromEntries(document.getElementById('bus-price').data.map(t => [t.name, t.y]))"
    )
    rows = day.prices[day.prices.bus == bus]
    assert drawn["Price"] == approx(rows.active_per_mwh.tolist(), rel=1e-6)
    assert drawn["Loss"] == approx(rows.loss_per_mwh.tolist(), rel=1e-6)


def test_names_stay_text_in_every_view_and_hover_label(report, open_page, hostile):
    page = open_page(report)
    for choice in page.locator("select").all():
        choice.select_option(index=choice.locator("option").count() - 1)
    loadings = page.locator(".chart", has_text="The most loaded branches")
    loadings.locator(".plot").evaluate("plot => Plotly.Fx.hover(plot, {xval: 1})")
    loadings.locator(".hoverlayer text").first.wait_for(state="attached")
    assert hostile in loadings.locator(".hoverlayer").text_content()

    page.locator("#map").scroll_into_view_if_needed()
    box = page.locator("#map").bounding_box()
    for share in np.linspace(0.05, 0.95, 30):
        page.mouse.move(box["x"] + box["width"] / 2, box["y"] + share * box["height"])
        if page.is_visible("#tip"):
            break
    assert hostile in page.inner_text("#tip")
    assert hostile in page.inner_text("h1")
    assert page.locator("img, svg a, a:not([href^='#'])").count() == 0
    assert page.evaluate("window.ran") is None


def test_a_violation_comes_before_the_map(scarce_day, open_page, tmp_path):
    write_report(scarce_day, tmp_path / "report.html")
    page = open_page(tmp_path / "report.html")
    assert page.inner_text(".status") == "Limits violated"
    assert scarce_day.violations.message[0] in page.inner_text(".alert.fault")
    assert page.locator(".alert.fault").bounding_box()["y"] < page.locator("#map").bounding_box()["y"]


def test_every_axis_has_a_unit(report):
    titles = [
        chart["layout"][axis]["title"]["text"] for chart in charts_in(report) for axis in ("xaxis", "yaxis")
    ]
    assert len(titles) > 20
    assert [title for title in titles if not re.search(r"\(.+\)$", title)] == []


def test_supply_and_demand_cancel_in_the_chart(report):
    stack = np.array([trace["y"] for trace in charts_in(report)[0]["views"][0]])
    assert np.abs(stack.sum(axis=0)).max() < 1e-4 * np.abs(stack).max()


def test_the_command_makes_the_same_report_from_the_folder(day, report, tmp_path):
    write_result(day, tmp_path)
    with pytest.raises(SystemExit, match="0"):
        main(["report", str(tmp_path)])
    assert (tmp_path / "report.html").read_bytes() == report.read_bytes()


@pytest.mark.parametrize(
    ("value", "text"),
    [(0, "0"), (12345.6, "12,346"), (-0.012345, "-0.0123"), (3e-9, "3.0e-09"), (np.nan, "–")],
)
def test_numbers_are_readable(value, text):
    assert number(value) == text
