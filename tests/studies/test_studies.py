import numpy as np
import pandas as pd
import pytest
from pytest import approx

from feedermarket.hosting.inline_market import InlineMarket
from feedermarket.scenario.building import build_case
from feedermarket.scenario.loading import load_scenario, scenario_yaml
from feedermarket.studies import algorithms, links, scaling
from feedermarket.studies.accounts import gross_bill, percent_change
from feedermarket.studies.algorithms import scaled_copy
from feedermarket.studies.measuring import measure
from feedermarket.studies.paired_runs import headline
from feedermarket.studies.risk import OutputDistributions
from tests.helpers.studies import SMALL, inline, read, study
from tests.helpers.village import STORED

NO_PHASES = STORED / "input/feeder"


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(algorithms, "FLAWED_ROUNDS", 20)
        patch.setattr(algorithms, "RANDOM_STARTS", 1)
        patch.setattr(algorithms, "MOST_HOUSEHOLDS", 40)
        assert study("paper", folder, "--seeds", "2") == 0
    return folder


def test_a_study_lists_its_files_and_its_runs(paper):
    found = read(paper)
    assert (found["format_version"], found["status"]) == (1, "cleared")
    assert list(found["findings"]) == ["demand-response", "risk", "foresight", "algorithms"]
    assert {path.name for path in paper.glob("[!.]*")} == {"study.json", *found["files"]}
    uncleared = [run for run in found["runs"] if run["status"] != "cleared"]
    assert uncleared
    assert all(run["may_fail"] and run["name"].startswith("gradient") for run in uncleared)
    assert "did not clear" in (paper / "report.html").read_text("utf-8")


def test_demand_response_agrees_with_separate_runs(paper):
    def peaks_and_profits(*settings):
        day = inline(*settings)
        rows = day.dispatch[day.dispatch.kind == "aggregator"].groupby("agent")
        return -rows.p_kw.min(), rows.profit.sum()

    peak_percent, own_percent, profit_change = [], [], []
    for seed in 1, 2:
        peak, profit = peaks_and_profits(f"seed={seed}", "aggregators.demand_response=false")
        new_peak, new_profit = peaks_and_profits(f"seed={seed}")
        peak_percent.append(100 * (new_peak.sum() / peak.sum() - 1))
        own_percent.append(100 * (new_peak / peak - 1).mean())
        profit_change.append((new_profit - profit).mean())
    found = read(paper)["findings"]["demand-response"]
    assert found["aggregator_peak"]["percent"] == approx(np.mean(peak_percent))
    assert found["aggregator_peak"]["percent_spread"] == approx(np.std(peak_percent, ddof=1))
    assert found["aggregator_peak"]["agent_percent"] == approx(np.mean(own_percent))
    assert found["aggregator_profit"]["change"] == approx(np.mean(profit_change))
    assert found["aggregator_peak"]["paper_percent"] == -14.5


def test_the_papers_figure_stands_beside_the_mean_of_the_generators_own_changes():
    row = {"measure": "generator_profit", "unit": "currency", "before": 100, "after": 98, "change": -2}
    row |= {"percent": -2, "agent_percent": 7.3, "percent_of_bill": np.nan}
    summary = pd.DataFrame([row | {"change_spread": np.nan, "percent_spread": np.nan}])
    (figure,) = headline(summary, "generator_profit", "the paper: +10.3%")
    assert figure.value == "-2.0%"
    assert figure.detail.endswith("mean of the generators' own changes: +7.3%; the paper: +10.3%")


def test_a_base_that_is_negative_or_near_zero_has_no_percentage():
    percents = percent_change([100.0, -10.0, 0.0, 1.0, 1e-9], [110.0, -5.0, 0.0, 30.0, 0.0], least=1e-3)
    assert percents == approx([10, np.nan, np.nan, np.nan, np.nan], nan_ok=True)


@pytest.mark.parametrize(("price", "base"), [(50, 50 * 1.2), (0.1, np.nan), (-50, np.nan)])
def test_the_bill_as_a_base_counts_exports_by_their_size_and_no_price_cap(price, base):
    """300 kW are drawn and 100 kW fed in for three hours, and the last hour is scarce."""
    loads = "aggregators={households: 0, extra: [{bus: '675', fixed_kw: 300}, {bus: '680', fixed_kw: -100}]}"
    supply = f"substation={{price_per_mwh: {price}, import_max_kw: [900, 900, 100]}}"
    day = inline(loads, supply, "generators=[]", "feeder.voltage_pu=[0.8, 1.2]")
    assert day.slots.status.tolist() == ["cleared", "cleared", "limits_violated"]
    assert gross_bill(day) == approx(base, rel=1e-3, nan_ok=True)


def test_a_gain_is_split_at_a_flat_tariff_and_told_as_a_share_of_the_bill(paper):
    def books(*settings):
        return inline(*settings).settlement.query("kind == 'aggregator'").sum(numeric_only=True)

    before, after = books("aggregators.demand_response=false"), books()
    flat = books(f"aggregators.tariff_per_mwh={1000 * after.payment / after.energy_kwh}")
    rows = pd.read_csv(paper / "demand-response-seeds.csv").query("seed == 1").set_index("measure")
    profit = rows.loc["aggregator_profit"]
    assert (8 * profit.more_use, 8 * profit.shifting) == approx(
        (flat.profit - before.profit, after.profit - flat.profit), abs=1e-4
    )
    assert profit.percent_of_bill == approx(100 * (after.profit - before.profit) / -before.payment)
    assert rows.loc[["aggregator_profit", "welfare"], ["percent", "agent_percent"]].isna().all(axis=None)


@pytest.mark.quick(1)
@pytest.mark.parametrize("settings", [[], ["horizon.look_ahead_hours=24"]])
def test_at_a_constant_price_no_gain_is_booked_to_shifting(tmp_path, settings):
    constant = ["substation={price_per_mwh: 88}", "generators=[]", "feeder.voltage_pu=[0.8, 1.2]"]
    assert study("demand-response", tmp_path, "--seeds", "1", settings=[*constant, *settings]) == 0
    found = read(tmp_path)["findings"]["demand-response"]
    for name in "aggregator_profit", "welfare":
        assert found[name]["more_use"] > 0.01
        assert found[name]["shifting"] == approx(0, abs=1e-3 * found[name]["more_use"])


def test_offers_fall_from_the_top_of_the_band_to_its_bottom_as_the_weight_rises(paper):
    table, band = pd.read_csv(paper / "risk-summary.csv"), inline().renewables
    assert table.offered_kwh.iloc[[0, -1]].tolist() == approx(
        [band.highest_kw.sum(), band.lowest_kw.sum()], abs=0.1
    )
    assert (table.offered_kwh.diff().dropna() < 0.1).all()
    assert table.voltage_at_risk_pu_h.iloc[0] > 0 == approx(table.voltage_at_risk_pu_h.iloc[-1], abs=1e-5)


def test_the_risk_study_says_what_offers_forgo_against_the_newsvendors(tmp_path):
    """By hand, for output that is even over a band of 0 to 240 kW: the best offer is 240 λ / (λ + β)."""
    unit = "{bus: '675', renewable: {capacity_kw: 240, band: {lowest_kw: 0, highest_kw: 240, actual_kw: 90}}}"
    settings = ["horizon.slots=1", "aggregators.households=1", f"generators=[{unit}]"]
    assert study("risk", tmp_path, settings=settings) == 0
    assert "not the best answer to the settlement" in (tmp_path / "report.html").read_text("utf-8")
    last = pd.read_csv(tmp_path / "risk-summary.csv").iloc[-1]
    prices = inline(*settings, f"market.risk_weight={last.risk_weight}").prices
    (price,) = prices.active_per_mwh[prices.bus == "675"]
    best_kw = 240 * price / (price + last.penalty_per_mwh)
    assert (last.offered_kwh, last.best_offered_kwh) == (approx(0, abs=0.1), approx(best_kw, abs=5))
    assert last.profit_forgone == approx(price * best_kw / 2 / 1000, rel=0.01)


def test_the_outputs_of_a_bundled_unit_span_its_band_whether_that_is_fixed_or_rolling():
    for forecast in "fixed", "rolling":
        unit = f"{{bus: '675', renewable: {{kind: wind, capacity_kw: 500, forecast: {forecast}}}}}"
        settings = [*SMALL, f"generators=[{unit}]"]
        scenario, band = load_scenario("ieee13", settings), inline(*settings).renewables.iloc[2]
        outputs_kw = OutputDistributions(scenario, build_case(scenario)).outputs_kw(band.agent, 2)
        outside = (outputs_kw < band.lowest_kw).mean(), (outputs_kw > band.highest_kw).mean()
        assert outside == approx((0.1, 0.1), abs=0.03)


def test_foresight_agrees_with_separate_runs(paper):
    found = read(paper)["findings"]["foresight"]
    welfare = [inline(f"seed={seed}", "market.foresight=true").summary["money"]["welfare"] for seed in (1, 2)]
    assert found["welfare"]["after"] == approx(np.mean(welfare))
    assert found["shortfall"]["after"] == approx(0, abs=1e-6)


def test_two_algorithms_reach_the_central_solution_from_different_starts(paper):
    found = read(paper)
    assert found["findings"]["algorithms"]["households"] == 40
    assert any("40 of the 80 households" in note for note in found["notes"])
    rounds = pd.read_csv(paper / "algorithms-rounds.csv").query("algorithm in ['newton', 'proximal']")
    attempts = rounds.groupby(["algorithm", "start"])
    assert attempts.price_error.last().max() < 5e-3 < attempts.price_error.first().max()
    first = pd.read_csv(paper / "algorithms-summary.csv").iloc[0]
    assert (first.algorithm, first.start, first.controls_differing) == ("newton", 0, 0)
    assert (rounds.messages == 2 * 11 * rounds["round"]).all()


def test_a_scaled_copy_has_the_same_prices_and_voltages():
    battery = "storage=[{bus: '675', capacity_kwh: 200, power_kw: 100, initial_kwh: 100}]"
    settings = ["horizon.slots=3", "aggregators.households=0", "aggregators.fixed_load=nominal", battery]
    case = build_case(load_scenario("ieee13", settings))
    whole, copy = (InlineMarket(each).clear(0) for each in (case, scaled_copy(case, 0.1)))
    assert copy.active_per_mwh == approx(whole.active_per_mwh, abs=0.05)
    assert copy.penalty_per_mwh == approx(whole.penalty_per_mwh)
    assert copy.voltage_pu == approx(whole.voltage_pu, abs=1e-4)
    assert copy.p_kw == approx(0.1 * whole.p_kw, abs=0.5)


def test_links_agree_with_a_separate_run(tmp_path, monkeypatch):
    monkeypatch.setattr(links, "LOSSES", (0.0, 0.2))
    monkeypatch.setattr(links, "DELAYS_MS", (20.0,))
    assert study("links", tmp_path) == 0
    clean, _, lossy = read(tmp_path)["findings"]["links"]["runs"]
    separate = inline("links.loss=0.2", "links.delay_ms=20", "links.jitter_ms=10")
    assert lossy["messages"] == separate.summary["messages"]["count"] > clean["messages"]
    assert lossy["field_seconds_max"] == approx(separate.slots.field_seconds.max())


@pytest.mark.slow
def test_scaling_measures_a_fresh_process_beside_the_central_solve(tmp_path, monkeypatch):
    monkeypatch.setattr(scaling, "PLACEMENT", "inline")
    assert study("scaling", tmp_path) == 0
    (row,) = read(tmp_path)["findings"]["scaling"]["scenarios"]
    assert row["messages"] == inline().summary["messages"]["count"]
    assert row["central_status"] == "optimal"
    assert row["price_error"] < 5e-3
    assert 20 < row["peak_mb"] < 2000


def test_a_job_is_stopped_at_its_deadline():
    stopped = measure("central", scenario_yaml(load_scenario("ieee13")), "60", deadline_s=0)
    assert (stopped.ending, stopped.answer) == ("time_limit", {})


def test_a_study_with_an_uncleared_run_says_so(tmp_path, capsys):
    assert study("demand-response", tmp_path, "--seeds", "1", settings=["market.round_limit=1"]) == 3
    assert read(tmp_path)["status"] == "not_converged"
    assert "did not clear" in capsys.readouterr().out


@pytest.mark.slow
def test_only_an_earlier_study_is_replaced_and_only_when_asked(tmp_path, capsys):
    (tmp_path / "notes.csv").write_text("mine")
    assert study("foresight", tmp_path, "--seeds", "1", settings=["generators=[]"]) == 0
    assert study("demand-response", tmp_path, "--seeds", "1") == 2
    assert "--overwrite" in capsys.readouterr().err
    assert study("demand-response", tmp_path, "--seeds", "1", "--overwrite") == 0
    assert not list(tmp_path.glob("foresight*"))
    assert (tmp_path / "notes.csv").read_text() == "mine"

    (tmp_path / "summary.json").write_text("{}")
    assert study("demand-response", tmp_path, "--overwrite") == 2


@pytest.mark.parametrize(
    ("name", "more", "settings", "cause"),
    [
        ("paper", [], ["generators=[]"], "needs a renewable generator"),
        ("demand-response", [], ["aggregators.households=0"], "households"),
        ("tariffs", [], ["aggregators.households=0"], "households"),
        ("risk", ["--seeds", "3"], [], "--seeds"),
        ("phases", [], [f"feeder.source={NO_PHASES}", "generators=[]"], "holds no phase data"),
        ("links", ["--time-limit", "3"], [], "--time-limit"),
    ],
)
def test_a_study_that_cannot_be_made_is_refused_before_it_starts(
    tmp_path, capsys, name, more, settings, cause
):
    assert study(name, tmp_path / "out", *more, settings=settings) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
