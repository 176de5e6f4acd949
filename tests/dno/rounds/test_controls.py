"""Controls come to rest, and under `coordinated` leave no voltage price that a step would remove."""

import numpy as np
import pytest
from pytest import approx

import feedermarket
from feedermarket.central.verify import verify
from feedermarket.scenario.building import build_case

FIXED = {"aggregators": {"households": 0, "fixed_load": "nominal"}, "substation": {"price_per_mwh": 70}}
DEAR = {"p_max_kw": 1500, "cost_per_mwh": 150, "cost_per_mw2h": 20}
CHEAP = {"p_max_kw": 3200, "cost_per_mwh": 10}


def scenario(feeder, bus, unit, algorithm, slots=1):
    generators = [{"bus": bus, "conventional": unit}]
    settings = {"feeder": feeder, "generators": generators, "horizon": {"slots": slots}}
    return feedermarket.load_scenario("ieee13", FIXED | settings | {"market.algorithm": algorithm})


def run(scenario):
    day = feedermarket.run(scenario, placement="inline")
    assert set(day.slots.status) == {"cleared"} and not day.slots.controls_hunting.any()
    return day


def output_kw(day):
    return day.dispatch.query("kind == 'generator'").p_kw.to_numpy()


@pytest.fixture
def chain(tmp_path, phases):
    """Two lines of 0.02 + 0.03j p.u. to 1.5 MW, each behind a transformer that may be regulated to 1 p.u."""

    def feeder(regulated, capacitor=False, **keys):
        tables = {
            "buses": "bus,base_kv\n" + "".join(f"{bus},10\n" for bus in ("sub", "r1", "mid", "r2", "end")),
            "lines": "line,from_bus,to_bus,phases,r1_ohm,x1_ohm\none,r1,mid,abc,2,3\ntwo,r2,end,abc,2,3\n",
            "loads": "bus,connection,kw,kvar\nend,a,550,150\nend,b,500,150\nend,c,450,150\n",
            "transformers": "transformer,from_bus,to_bus,from_connection,to_connection,from_kv,to_kv,kva,"
            "r_percent,x_percent\nt1,sub,r1,wye,wye,10,10,5000,0.01,0.1\nt2,mid,r2,wye,wye,10,10,5000,0.01,0.1\n",
        }
        if regulated:
            rows = "".join(f"{name},120,{taps}\n" for name, taps in regulated.items())
            tables["regulators"] = "transformer,set_point_v,highest_tap\n" + rows
        if capacitor:
            tables["capacitors"] = "capacitor,bus,kvar\nbank,end,600\n"
            tables["capacitor_controls"] = (
                "capacitor,senses,on_setting,off_setting,ct_element,starts_on\nbank,kvar,900,700,two,false\n"
            )
        for name, text in tables.items():
            (tmp_path / f"{name}.csv").write_text(text)
        return {"source": str(tmp_path), "phases": phases, **keys}

    return feeder


def assert_one_dispatch(feeder, bus, algorithm, limits_kw):
    small, large = (
        run(scenario(feeder, bus, CHEAP | {"p_max_kw": most_kw}, algorithm, slots))
        for most_kw, slots in zip(limits_kw, (2, 1), strict=True)
    )
    assert 500 < output_kw(large)[0] < min(limits_kw) - 1
    assert output_kw(small) == approx(output_kw(large)[0], abs=0.5)
    assert (small.controls.groupby("device").position.nunique() == 1).all()


@pytest.mark.quick("^balanced-local-newton")
@pytest.mark.parametrize("algorithm", ["newton", "proximal"])
@pytest.mark.parametrize("controls", ["local", "coordinated"])
def test_identical_slots_and_a_limit_that_never_binds_leave_one_dispatch(chain, algorithm, controls):
    feeder = chain({"t2": 16}, voltage_pu=[0.93, 1.012], controls=controls)
    assert_one_dispatch(feeder, "end", algorithm, (4000, 10_000))


@pytest.mark.slow
@pytest.mark.parametrize("controls", ["local", "coordinated"])
def test_they_do_behind_the_regulators_of_ieee34(controls):
    assert_one_dispatch({"source": "ieee34", "controls": controls}, "890", "newton", (3000, 10_000))


@pytest.mark.quick("^balanced-newton-(tap.up|capacitor)")
@pytest.mark.parametrize(
    ("regulated", "capacitor", "band", "unit", "free_kw"),
    [
        pytest.param({"t1": 16}, False, [0.94, 1.05], DEAR, 0, id="tap up"),
        pytest.param({"t1": 16}, False, [0.85, 1.012], CHEAP, 3200, id="tap down"),
        pytest.param({"t1": 16, "t2": 2}, False, [0.96, 1.06], DEAR, 0, id="cascade"),
        pytest.param({}, True, [0.925, 1.05], DEAR, 0, id="capacitor"),
    ],
)
def test_a_step_removes_the_price_of_a_voltage_limit(
    chain, algorithm, regulated, capacitor, band, unit, free_kw
):
    scenarios = [
        scenario(chain(regulated, capacitor, voltage_pu=band, controls=controls), "end", unit, algorithm)
        for controls in ("local", "coordinated")
    ]
    local, coordinated = map(run, scenarios)
    assert np.abs(local.prices.voltage_per_mwh).max() > 10
    assert coordinated.prices.voltage_per_mwh.to_numpy() == approx(0, abs=1e-3)
    assert output_kw(coordinated) == approx(free_kw, abs=0.01)
    assert coordinated.dispatch.cost.sum() < local.dispatch.cost.sum()
    if algorithm == "newton":
        (check,) = verify(build_case(scenarios[1]), [0])
        assert check.welfare_gap < 1e-3 and check.price_error < 1e-3


@pytest.mark.quick(1)
@pytest.mark.parametrize("load_kw", [100, 30])
def test_taps_leave_a_scarce_low_state_that_a_lower_offer_would_mend(tmp_path, load_kw):
    """The opening offer draws the taps down. Nearer neutral, a lower offer keeps both ends of the band."""
    tables = {
        "buses": "bus,base_kv\nsub,0.4\nhead,0.4\nmid,0.4\nend,0.4\n",
        "lines": "line,from_bus,to_bus,phases,r1_ohm,x1_ohm,r0_ohm,x0_ohm\n"
        "one,head,mid,abc,0.02,0.015,0.04,0.03\ntwo,mid,end,abc,0.02,0.015,0.04,0.03\n",
        "loads": f"bus,connection,kw,kvar\nend,a+b+c,{load_kw},0\n",
        "transformers": "transformer,from_bus,to_bus,from_connection,to_connection,from_kv,to_kv,kva,"
        "r_percent,x_percent\n"
        + "".join(f"{p},sub,head,{p},{p},0.23094,0.23094,200,0.1,0.5\n" for p in "abc"),
        "regulators": "transformer,set_point_v\na,123\nb,123\nc,123\n",
    }
    for name, text in tables.items():
        (tmp_path / f"{name}.csv").write_text(text)
    plant = {"capacity_kw": 300, "band": {"lowest_kw": 0, "highest_kw": 300, "actual_kw": 100}}
    settings = FIXED | {"generators": [{"bus": "end", "renewable": plant}], "horizon": {"slots": 1}}
    feeder = {"source": str(tmp_path), "voltage_pu": [0.97, 1.03]}
    one, three = (
        run(feedermarket.load_scenario("ieee13", settings | {"feeder": feeder | {"phases": phases}}))
        for phases in ("balanced", "unbalanced")
    )
    assert output_kw(three) == approx(output_kw(one), abs=0.5)
    assert three.prices.active_per_mwh.to_numpy() == approx(one.prices.active_per_mwh.to_numpy(), rel=8e-3)


def test_an_opening_plan_outside_the_band_does_not_strand_the_taps(chain):
    day = run(scenario(chain({"t1": 16}, voltage_pu=[0.95, 1.012]), "end", CHEAP, "newton"))
    assert output_kw(day)[0] > 2000
