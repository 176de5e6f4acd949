"""The documented example, on Ray, under every algorithm and against the central solve."""

import runpy
import subprocess
import sys

import pytest

import feedermarket
from feedermarket.agents.specs import CustomSpec
from feedermarket.central.verify import verify
from feedermarket.scenario.building import build_case
from tests.helpers import ROOT

EXAMPLE = ROOT / "examples" / "custom_agent.py"
SHORT_DAY = {"horizon.slots": 3, "horizon.slot_minutes": 240, "aggregators.households": 2}


@pytest.fixture(scope="module")
def pump():
    return runpy.run_path(str(EXAMPLE))["PUMP"]


def pumped_kw(result):
    return -result.dispatch.query("agent == 'pump'").p_kw.to_numpy()


@pytest.mark.slow
def test_the_example_runs_on_ray_as_a_script(tmp_path):
    printed = subprocess.run([sys.executable, EXAMPLE], cwd=tmp_path, capture_output=True, text=True)
    assert printed.returncode == 0, printed.stderr
    powers_kw = [float(line.split()[2]) for line in printed.stdout.splitlines()[-24:]]
    assert sum(powers_kw) == pytest.approx(-24 * 40, abs=1.2)  # Each is printed to 0.1 kW.


@pytest.mark.quick(1)
@pytest.mark.parametrize("algorithm", ["newton", "proximal", "gradient"])
def test_the_pump_meets_its_constraints_under_every_algorithm(pump, algorithm):
    scenario = feedermarket.load_scenario("ieee13", SHORT_DAY | {"market.algorithm": algorithm})
    result = feedermarket.run(scenario, placement="inline", agents=[pump])
    level_kwh = 100 + 4 * (pumped_kw(result) - 40).cumsum()
    assert level_kwh.min() >= -1e-4 and level_kwh.max() <= 200 + 1e-4
    assert level_kwh[-1] == pytest.approx(100, abs=1e-3)
    assert result.status == "cleared"


def test_the_market_with_the_pump_reaches_the_central_optimum(pump):
    extra = [(pump.bus, CustomSpec(pump.name, pump.rated_kw, pump.problem))]
    for check in verify(build_case(feedermarket.load_scenario("ieee13", SHORT_DAY), extra)):
        assert check.welfare_gap <= 1e-4 and check.price_error <= 5e-3
