"""Every kind of device in one market with graded steps."""

import runpy
from dataclasses import replace

import pytest

import feedermarket
from feedermarket.agents.devices import custom_agent
from feedermarket.central.verify import verify
from feedermarket.scenario.building import build_case
from tests.helpers import ROOT

EXAMPLES = ROOT / "examples"
ROLLING = runpy.run_path(str(EXAMPLES / "rolling_agent.py"))["PUMP"]
WHOLE_RUN = replace(runpy.run_path(str(EXAMPLES / "custom_agent.py"))["PUMP"], name="old pump")
BATTERY = {"bus": "675", "capacity_kwh": 400, "power_kw": 100, "initial_kwh": 200}
SETTINGS = {
    "horizon.slots": 3,
    "horizon.slot_minutes": 30,
    "horizon.look_ahead_hours": 4,
    "aggregators.households": 2,
    "aggregators.fixed_load": "nominal",
    "aggregators.heat_pumps": {"ownership": 1},
    "aggregators.outdoor_c": 0,
    "storage": [BATTERY, BATTERY | {"inverter_kva": 110}],
}


@pytest.fixture(scope="module")
def scenario():
    return feedermarket.load_scenario("ieee13", SETTINGS)


def test_the_market_reaches_the_central_optimum(scenario):
    own = [(agent.bus, custom_agent.spec_of(agent)) for agent in (ROLLING, WHOLE_RUN)]
    for check in verify(build_case(scenario, own)):
        assert check.welfare_gap <= 1e-4 and check.price_error <= 5e-3


@pytest.mark.slow
def test_a_rolling_agent_resumes_with_its_state(scenario, tmp_path):
    def failing(p_kw, state, start_hours, step_hours):
        assert start_hours[0] < 1
        return ROLLING.problem(p_kw, state, start_hours, step_hours)

    def run(agent, out=tmp_path, **options):
        return feedermarket.run(scenario, out, agents=[agent], placement="inline", **options)

    with pytest.raises(feedermarket.RunError, match="slot 2"):
        run(replace(ROLLING, problem=failing))
    with pytest.raises(feedermarket.InputError, match="agents passed from Python"):
        run(replace(ROLLING, initial_state=[0]), resume=True)
    assert run(ROLLING, resume=True).dispatch.equals(run(ROLLING, None).dispatch)


def test_a_run_too_long_for_a_custom_agent_is_refused(scenario, monkeypatch):
    monkeypatch.setattr(custom_agent, "MOST_CUSTOM_SLOTS", 2)
    with pytest.raises(feedermarket.InputError, match=r"(?s)plans all 3 slots.*RollingAgent"):
        feedermarket.run(scenario, agents=[WHOLE_RUN], placement="inline")
