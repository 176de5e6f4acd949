import numpy as np
import pandas as pd
import pytest
from pytest import approx

from feedermarket import load_scenario
from feedermarket.scenario.building import build_case
from feedermarket.studies.accounts import PricesPaid
from tests.helpers.studies import PRICES, SMALL, WHOLESALE, compared, inline, read

RUNS = ["no_response", "flat", "time_of_use", "wholesale", "nodal"]


def demand(day):
    """In MWh by slot, and all that it paid."""
    rows = day.dispatch[day.dispatch.kind == "aggregator"]
    return -rows.groupby("slot").delivered_p_kw.sum() / 1000, -rows.payment.sum()


def test_each_tariff_collects_on_the_nodal_load_what_nodal_prices_did_and_agrees_with_its_own_run(tmp_path):
    summary, tariffs = compared(tmp_path, WHOLESALE)
    assert summary.index.tolist() == RUNS
    energy_mwh, paid = demand(inline(WHOLESALE))
    assert (energy_mwh @ tariffs[RUNS[:4]]).tolist() == approx([paid] * 4)
    assert np.ptp(tariffs["flat"]) == 0 == approx(np.ptp(tariffs.wholesale - PRICES), abs=1e-4)
    assert tariffs.time_of_use[0] > tariffs.time_of_use[1] == tariffs.time_of_use[2]

    day, row = inline(WHOLESALE, f"aggregators.tariff_per_mwh={tariffs.wholesale.tolist()}"), summary.iloc[3]
    energy_mwh, paid = demand(day)
    assert (row.peak_kw, row.bill) == approx((1000 * energy_mwh.max(), energy_mwh @ tariffs.wholesale))
    assert (row.margin, row.welfare) == approx((row.bill - paid, day.summary["money"]["welfare"]), abs=1e-4)
    assert summary.gain.tolist() == approx((summary.more_use + summary.shifting).tolist())
    assert summary.shifting["flat"] == 0 < summary.shifting["nodal"]


def test_time_of_use_ranks_the_hours_after_the_run_by_their_wholesale_price(tmp_path):
    by_hour = [200.0 if hour >= 16 else 50.0 for hour in range(24)]
    settings = [f"substation.price_per_mwh={{by_hour: {by_hour}}}", "horizon.look_ahead_hours=24"]
    case = build_case(load_scenario("ieee13", [*SMALL, *settings]))
    paid = PricesPaid.of(case, inline(*settings))
    assert paid.peak_hours().tolist() == list(range(16, 24))
    assert np.ptp(paid.time_of_use()) == approx(150)


def test_a_broken_limit_is_a_finding_whose_welfare_and_money_are_kept_apart(tmp_path, capsys):
    """The limit lies below what unscheduled households draw, and above the least that they accept."""
    settings = [WHOLESALE, "generators=[]"]
    most_kw = 900 * demand(inline(*settings, "aggregators.demand_response=false"))[0].max()
    summary, _ = compared(tmp_path, *settings, f"substation.import_max_kw={most_kw}")
    flat = summary.loc["flat"]
    assert summary.keeps_limits["nodal"] and not flat.keeps_limits and flat.slots_violated > 0
    assert flat.scarce_margin < -10 * flat.bill < flat.margin
    (told,) = (line for line in capsys.readouterr().out.splitlines() if "against a flat tariff" in line)
    assert ("Not comparable" if flat.nodal_lead < 0 else "≥") in told


@pytest.mark.slow
def test_a_scenarios_own_tariff_is_one_more_run_and_leaves_the_others_alone(tmp_path):
    summary, tariffs = compared(tmp_path, WHOLESALE, "aggregators.tariff_per_mwh=300")
    assert (tariffs.scenario == 300).all() and tariffs.nodal.isna().all()
    assert summary.welfare["nodal"] == approx(inline(WHOLESALE).summary["money"]["welfare"])


@pytest.mark.slow
@pytest.mark.parametrize("setting", ["horizon.look_ahead_hours=4", "feeder.phases=unbalanced"])
def test_a_feeder_that_buys_nothing_passes_on_its_own_price(tmp_path, setting):
    unit = (
        "{bus: '671', conventional: {p_max_kw: 900, q_max_kvar: 900, cost_per_mwh: 60, cost_per_mw2h: 300}}"
    )
    closed = ["substation={import_max_kw: 0, export_max_kw: 0}", f"generators=[{unit}]", "feeder.model=ac"]
    summary, tariffs = compared(tmp_path, *closed, setting)
    assert any("no wholesale price to pass through" in note for note in read(tmp_path)["notes"])
    nodal = pd.read_csv(tmp_path / "tariffs-slots.csv").query("tariff == 'nodal'").mean_nodal_per_mwh
    assert tariffs.wholesale.tolist() == approx(nodal.tolist(), rel=0.01)
    assert summary.keeps_limits.all() and not summary.slots_outside.any()
    assert summary.bill["flat"] == approx(summary.energy_kwh["flat"] * tariffs["flat"][0] / 1000)
