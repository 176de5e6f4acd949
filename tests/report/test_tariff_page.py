from pytest import approx

from tests.helpers.studies import WHOLESALE, compared


def test_the_page_of_the_tariffs_study_shows_its_tables_figures(tmp_path, open_page):
    summary, _ = compared(tmp_path, WHOLESALE)
    page = open_page(tmp_path / "report.html", ready="body[data-charts]")
    assert page.locator(".chart .plot.js-plotly-plot").count() == page.locator(".chart").count() == 5

    loads = page.locator(".chart", has_text="Load of all aggregators").locator(".plot")
    drawn = loads.evaluate("plot => Object.fromEntries(plot.data.map(t => [t.name, Math.max(...t.y)]))")
    assert list(drawn) == ["No response", "Flat", "Time of use", "Wholesale passed through", "Nodal prices"]
    assert list(drawn.values()) == approx(summary.peak_kw.tolist(), rel=1e-5)
    bills = page.locator("figure", has_text="Who pays").locator("tbody td:nth-child(2)").all_inner_texts()
    assert list(map(float, bills)) == approx(summary.bill.tolist(), rel=0.005)
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
