"""The market and the central solve agree on rated currents, beside rated powers and behind a tap."""

import pytest

import feedermarket
from feedermarket.central.verify import verify
from feedermarket.scenario.building import build_case

BUSES = """bus,base_kv,source_voltage_pu,load_kw,load_kvar
s,10,0.94,0,0
a,10,,500,200
b,10,,900,300
c,10,,900,300
"""
DAY = """horizon: {slots: 2}
feeder: {source: ., voltage_pu: [0.85, 1.1]}
aggregators: {households: 0, fixed_load: nominal}
"""
BRANCHES = """branch,from_bus,to_bus,r_ohm,x_ohm,charging_kvar,ratio,rating_kva,rating_is_current
sa,s,a,1,1,0,1,,
ab,a,b,2,2,30,0.99,600,true
sc,s,c,2,2,0,1,650,false
"""


@pytest.mark.quick(1)
@pytest.mark.parametrize("loop", ["", "bc,b,c,30,30,0,1,,\n"], ids=["radial", "meshed"])
def test_prices_and_welfare_agree(tmp_path, loop):
    (tmp_path / "buses.csv").write_text(BUSES)
    (tmp_path / "branches.csv").write_text(BRANCHES + loop)
    unit = {"p_max_kw": 900, "q_max_kvar": 100, "cost_per_mwh": 120, "cost_per_mw2h": 200}
    (tmp_path / "day.yaml").write_text(DAY)
    generators = [{"bus": bus, "conventional": unit} for bus in "bc"]
    scenario = feedermarket.load_scenario(tmp_path / "day.yaml", {"generators": generators})
    loading = feedermarket.run(scenario, placement="inline").flows.groupby("branch").ac_loading_percent.max()
    assert loading[["ab", "sc"]].tolist() == pytest.approx([100, 100], abs=0.02)
    (check,) = verify(build_case(scenario), [0])
    assert check.welfare_gap < 1e-4 and check.price_error < 1e-3
