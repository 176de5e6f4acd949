import pytest

from feedermarket.scenario.building import build_case
from feedermarket.scenario.loading import load_scenario

# An off-nominal transformer, shunts, line charging, a short link, a reversed branch and an open tie.
FEEDER = """function mpc = small
mpc.version = '2';
mpc.baseMVA = 1;
mpc.bus = [
  1 3 0    0    0    0    1 1 0 12.5 1 1.1 0.9;
  2 1 0.30 0.10 0.01 0    1 1 0 12.5 1 1.1 0.9;
  3 1 0.20 0.10 0    0.08 1 1 0 12.5 1 1.1 0.9;
  4 1 0.25 0.12 0    0    1 1 0 12.5 1 1.1 0.9;
  5 1 0.15 0.05 0    0    1 1 0 12.5 1 1.1 0.9;
  6 1 0.10 0.06 0    0    1 1 0 12.5 1 1.1 0.9;
];
mpc.gen = [
  1 0 0 10 -10 1.01 1 1 10 0 0 0 0 0 0 0 0 0 0 0 0;
];
mpc.branch = [
  1 2 0.005 0.020 0.01 0 0 0 0.98 0 1 -360 360;
  2 3 0.030 0.025 0.02 0 0 0 0    0 1 -360 360;
  4 3 0.040 0.020 0.01 0 0 0 0    0 1 -360 360;
  2 5 0.020 0.030 0    0 0 0 0    0 1 -360 360;
  5 6 1e-4  1e-4  0    0 0 0 0    0 1 -360 360;
  4 6 0.020 0.080 0    0 0 0 0    0 0 -360 360;
];
"""

SCENARIO = """
horizon: {slots: 1}
feeder: {source: small.m, voltage_pu: [0.9, 1.1]}
substation: {price_per_mwh: 50}
aggregators: {households: 0, fixed_load: nominal}
generators:
  - bus: 4
    conventional: {p_max_kw: 400, q_max_kvar: 30, cost_per_mwh: 60, cost_per_mw2h: 50}
"""


@pytest.fixture
def small_feeder(tmp_path):
    (tmp_path / "small.m").write_text(FEEDER)
    return tmp_path / "small.m"


@pytest.fixture
def small_case(small_feeder):
    """Builds the case, with some dotted keys replaced."""
    (path := small_feeder.with_name("scenario.yaml")).write_text(SCENARIO)
    return lambda overrides: build_case(load_scenario(path, overrides))
