"""A balanced run on the phases, with regulators and capacitors where the run had them."""

import numpy as np
import pytest
from opendssdirect import dss
from pytest import approx

import feedermarket
from feedermarket.scenario.loading import with_overrides
from feedermarket.studies.context import StudyContext
from feedermarket.studies.phases import compare, measures
from tests.helpers.village import assert_same_day, interrupt

pytestmark = pytest.mark.usefixtures("opendss_in_process")

FEEDER = """
clear
new circuit.test basekv=12.47 pu=1.0 bus1=src mvasc3=1e6 mvasc1=1e6
{regulators}
new line.main bus1=out bus2=end phases=3 r1=0.3 x1=0.6 r0=0.6 x0=1.5 c1=0 c0=0 length=6 units=km
new load.town bus1=end phases=3 kv=12.47 kw=4500 kvar=1800 vminpu=0.5 vmaxpu=2
set voltagebases=[12.47]
calcvoltagebases
"""
WINDING = "xhl=0.01 %loadloss=0.0001"
GANGED = f"""
new transformer.reg phases=3 buses=[src out] kvs=[12.47 12.47] kvas=[10000 10000] {WINDING}
new regcontrol.reg transformer=reg winding=2 vreg=120 band=2 ptratio=60 ctprim=300 r=3 x=4
"""
BANK = "".join(
    f"""
new transformer.r{node} phases=1 {WINDING} buses=[src.{node} out.{node}] kvs=[7.2 7.2] kvas=[4000 4000]
new regcontrol.r{node} transformer=r{node} winding=2 vreg=120 band=2 ptratio=60 ctprim=300 r=3 x=4
"""
    for node in (1, 2, 3)
)
CAPACITOR = """
new capacitor.{0} bus1=end kv=12.47 {1}
new capcontrol.{0} capacitor={0} element=line.main type=current ctratio=1 onsetting={2} offsetting={3}
"""
REGULATORS = {
    "ganged": GANGED,
    "bank": BANK,
    "tap on the primary": GANGED + "edit regcontrol.reg tapwinding=1",
    "uneven range": GANGED + "edit transformer.reg wdg=2 mintap=0.93 maxtap=1.13",
    "facing the source": GANGED
    + "edit transformer.reg wdg=2 tap=1.05\nedit regcontrol.reg winding=1 r=0 x=0",
    "on a loop": GANGED + "new line.back bus1=src bus2=end r1=9 x1=18 r0=9 x0=18 c1=0 c0=0",
}
CAPACITORS = {
    "none": "",
    "switched": CAPACITOR.format("c", "kvar=600", 150, 120),
    "always and never on": CAPACITOR.format("never", "kvar=500 states=[0]", 9000, 8000)
    + CAPACITOR.format("always", "kvar=300", 2, 1),
    "steps": "new capacitor.c bus1=end kv=12.47 numsteps=4 kvar=[300 300 300 300]\n"
    "new capcontrol.c capacitor=c element=line.main type=kvar onsetting=250 offsetting=-200",
}
LOADS = [1.0, 0.3, 0.7, 1.1]


def scenario(folder, regulators, extra="", **settings):
    (folder / "feeder.dss").write_text(
        FEEDER.format(regulators=regulators).replace("set v", f"{extra}\nset v")
    )
    base = {
        "horizon": {"slots": len(LOADS)},
        "feeder": {"source": str(folder / "feeder.dss"), "voltage_pu": [0.95, 1.05]},
        "substation": {"price_per_mwh": 50},
        "aggregators": {"households": 0, "fixed_load": LOADS},
        "generators": [{"bus": "end", "conventional": {"p_max_kw": 4000, "cost_per_mwh": 200}}],
    }
    changes = {f"feeder.{key}": value for key, value in settings.items()}
    return feedermarket.load_scenario("ieee13", base | changes)


@pytest.mark.quick(2)
@pytest.mark.parametrize(
    ("regulators", "capacitors"),
    [*((name, "none") for name in REGULATORS), *(("bank", name) for name in list(CAPACITORS)[1:])],
)
def test_identical_phases_have_the_balanced_voltages(tmp_path, regulators, capacitors):
    day = feedermarket.run(
        scenario(tmp_path, REGULATORS[regulators], CAPACITORS[capacitors]), placement="inline"
    )
    limited = day.prices[day.prices.bus != "src"].groupby("slot").ac_voltage_pu
    assert day.slots.phase_voltage_min_pu.tolist() == approx(limited.min().tolist(), abs=1e-4)
    assert day.slots.phase_voltage_max_pu.tolist() == approx(limited.max().tolist(), abs=1e-4)
    assert (day.status, day.summary["slots_delivered_outside"]) == ("cleared", 0)


@pytest.mark.parametrize("rule", ["local", "coordinated"])
def test_the_check_is_opendss_at_the_runs_own_positions(tmp_path, rule):
    farm = "new load.farm bus1=end.1 phases=1 kv=7.2 kw=450 kvar=180 vminpu=0.5 vmaxpu=2"
    day = feedermarket.run(
        scenario(tmp_path, BANK, CAPACITORS["switched"] + farm, controls=rule), placement="inline"
    )
    taps, closed = day.controls.position.to_numpy().reshape(-1, 2).T
    unit = day.dispatch[day.dispatch.kind == "generator"]
    assert len(set(taps)) > 1 and set(closed) == {0, 1}

    dss.Commands((tmp_path / "feeder.dss").read_text())
    dss.Commands(
        ["new load.unit bus1=end kv=12.47 vminpu=0.5 status=fixed", "set controlmode=off tolerance=1e-9"]
    )
    for slot, kw in enumerate(unit.delivered_p_kw):
        dss.Commands([f"edit transformer.r{node} wdg=2 tap={1 + 0.00625 * taps[slot]}" for node in (1, 2, 3)])
        dss.Commands([f"edit capacitor.c states=[{closed[slot]}]", f"edit load.unit kw={-kw} kvar=0"])
        dss.Commands([f"set loadmult={LOADS[slot]}", "solve"])
        voltage_pu = np.array(dss.Circuit.AllBusMagPu())[3:]
        found = day.slots.iloc[slot]
        assert (found.phase_voltage_min_pu, found.phase_voltage_max_pu) == approx(
            (voltage_pu.min(), voltage_pu.max()), abs=1e-5
        )
        assert found.phases_outside == (np.abs(voltage_pu - 1) > 0.0501).sum()
    assert day.summary["slots_phase_outside"] > 0


@pytest.mark.slow
def test_the_check_is_the_same_after_a_resume(tmp_path):
    case = scenario(tmp_path, BANK, CAPACITORS["switched"])
    interrupt(case, tmp_path / "run", slots=2)
    resumed = feedermarket.run(case, tmp_path / "run", placement="inline", resume=True)
    assert_same_day(resumed, feedermarket.run(case, placement="inline"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("regulators", "capacitors", "rule"),
    [
        ("ganged", "none", "local"),
        ("bank", "switched", "coordinated"),
        ("tap on the primary", "none", "local"),
    ],
)
def test_pricing_identical_phases_gains_nothing(tmp_path, regulators, capacitors, rule):
    case = scenario(
        tmp_path, REGULATORS[regulators], CAPACITORS[capacitors], phases="unbalanced", controls=rule
    )
    windy = with_overrides(case, {"generators.0.renewable": {"kind": "wind", "capacity_kw": 300}})
    compared = compare(StudyContext([windy], 1, 1.0, lambda *_: None), 1)
    found = measures(compared)
    assert compared.balanced.prices.voltage_per_mwh.max() > 10
    for name in ("balanced_slots_outside", "gain_at_equal_limits", "cost_of_limits", "hidden_losses"):
        assert found[name] == 0
    assert found["welfare_claimed"] + found["gain_from_own_taps"] == approx(
        found["welfare_unbalanced"], abs=0.5
    )
