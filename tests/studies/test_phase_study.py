import json

import pandas as pd
import pytest
from pytest import approx

import feedermarket
from feedermarket.cli import main
from feedermarket.scenario.building import build_case
from feedermarket.scenario.loading import load_scenario
from feedermarket.studies import algorithms
from feedermarket.studies.phases import balanced_twin, positions_of, replay

# Phase b of the line to 645 carries more than its half, and a dear unit there can relieve it.
LOPSIDED = [
    "horizon.slots=2",
    "aggregators.households=0",
    "aggregators.fixed_load=nominal",
    "feeder.voltage_pu=[0.9, 1.1]",
    "feeder.ratings=[{between: ['632', '645'], rating_kva: 500}]",
    "generators=[{bus: '645', conventional: {p_max_kw: 300, cost_per_mwh: 200, cost_per_mw2h: 100}}]",
]


def study(name, out, *settings, more=()):
    overrides = [word for setting in settings for word in ("--set", setting)]
    with pytest.raises(SystemExit, match="0"):
        main(["study", name, "ieee13", "--out", str(out), *overrides, *more])
    return json.loads((out / "study.json").read_text("utf-8"))["findings"]


def phase_study(out, *settings):
    found = study("phases", out, *LOPSIDED, *settings, more=["--seeds", "1"])["phases"]
    return {name: figures["mean"] for name, figures in found.items()}


@pytest.fixture(scope="module")
def unbalanced():
    scenario = load_scenario("ieee13", [*LOPSIDED, "feeder.phases=unbalanced"])
    return build_case(scenario), feedermarket.run(scenario, placement="inline")


@pytest.mark.slow
def test_the_balanced_run_gets_no_credit_for_breaking_a_rating(tmp_path, unbalanced):
    found, (_, day) = phase_study(tmp_path / "one"), unbalanced
    assert (found["balanced_slots_outside"], found["unbalanced_slots_outside"]) == (2, 0)
    assert (
        found["balanced_loading_percent"] > 110 > found["unbalanced_loading_percent"] == approx(100, abs=0.1)
    )
    assert found["welfare_unbalanced"] == approx(day.summary["money"]["welfare"])
    # The unit is idle unless the true rating holds, so the rating explains the whole difference.
    assert found["cost_of_limits"] > 5
    assert abs(found["gain_at_equal_limits"]) < 0.02 * found["cost_of_limits"]
    prices = pd.read_csv(tmp_path / "one/phases-prices.csv")
    assert prices.active_per_mwh.tolist() == approx(day.phase_prices.active_per_mwh.tolist())
    assert found["congestion_error_max_per_mwh"] == approx(day.phase_prices.congestion_per_mwh.abs().max())

    assert phase_study(tmp_path / "two", "feeder.phases=unbalanced") == found


def test_a_replay_of_an_unbalanced_day_is_that_day(unbalanced):
    case, day = unbalanced
    replayed = replay(case, day, positions_of(day))
    assert replayed.voltage_pu.ravel() == approx(day.phase_prices.ac_voltage_pu.to_numpy())
    assert replayed.welfare == approx(day.summary["money"]["welfare"])


def test_the_twin_has_the_same_agents_at_the_same_buses_and_the_same_band():
    battery = "storage=[{bus: '675', connection: a, capacity_kwh: 10, power_kw: 5}]"
    scenario = load_scenario("ieee13", ["horizon.slots=2", "feeder.phases=unbalanced", battery])
    case = build_case(scenario)
    twin = balanced_twin(scenario, case).case
    assert twin.agents is case.agents
    number = twin.feeder.aliases | {name: bus for bus, name in enumerate(twin.feeder.buses.name)}
    assert twin.buses.tolist() == [number[case.feeder.buses.name[bus]] for bus in case.buses]
    assert set(twin.feeder.buses.voltage_min_pu) == set(case.feeder.buses.voltage_min_pu)


@pytest.mark.slow
def test_the_algorithms_are_compared_on_a_scaled_copy_of_an_unbalanced_scenario(tmp_path, monkeypatch):
    monkeypatch.setattr(algorithms, "FLAWED_ROUNDS", 3)
    monkeypatch.setattr(algorithms, "RANDOM_STARTS", 0)
    monkeypatch.setattr(algorithms, "MOST_HOUSEHOLDS", 15)
    settings = "feeder.phases=unbalanced", "horizon.slots=1", "aggregators.households=2"
    found = study("algorithms", tmp_path, *settings)["algorithms"]
    assert found["scaled_down"]
    assert found["attempts"][0]["price_error"] < 5e-3
