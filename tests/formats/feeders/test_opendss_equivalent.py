"""The balanced equivalent against OpenDSS's own solution, and against hand calculations."""

import json

import numpy as np
import pytest
from opendssdirect import dss

from feedermarket.dno.network.nominal import nominal_flow
from feedermarket.formats.feeders import read_feeder
from feedermarket.formats.feeders.nominal import by_name, losses_kw

pytestmark = pytest.mark.usefixtures("opendss_in_process")

HEAD = """
new circuit.t basekv=12.47 pu=1.02 bus1=s r1=0 x1=0.0001 r0=0 x0=0.0001
new linecode.c3 nphases=3 r1=0.3 x1=0.6 r0=0.7 x0=1.8 c1=10 c0=5 units=km
new linecode.c1 nphases=1 r1=0.5 x1=0.8 r0=0.5 x0=0.8 c1=0 c0=0 units=km
new line.head bus1=s bus2=a linecode=c3 length=4 units=km
"""
TAIL = """
new line.tail bus1=b bus2=c linecode=c3 length=3 units=km
new load.c bus1=c kv=12.47 kw=3000 kvar=1000 vminpu=0.7 vmaxpu=1.3
"""
BASES = "set voltagebases=[115 12.47 4.16 0.48 0.208]\ncalcvoltagebases\n"
JOIN = "new line.ab bus1=a bus2=b linecode=c3 length=1 units=km\n"


def regulator(name, start, end, kv=7.2, control="vreg=123 ptratio=60", connection="wye"):
    return (
        f"new transformer.{name} phases=1 buses=[{start} {end}] conns=[{connection} {connection}] "
        f"kvs=[{kv} {kv}] kvas=[5000 5000] xhl=0.1 %loadloss=0.01\n"
        f"new regcontrol.{name} transformer={name} winding=2 band=1 {control}\n"
    )


def jumper(name, start, end):
    return f"new line.{name} phases=1 bus1={start} bus2={end} switch=yes\n"


def load(bus, kv, kw, more="phases=3"):
    name = bus.replace(".", "_")
    return f"new load.{name} bus1={bus} {more} kv={kv} kw={kw} pf=0.95 vminpu=0.7 vmaxpu=1.3\n"


COMPENSATED = "vreg=121 ptratio=60 ctprim=200 r=3 x=6"
DELTA = {"kv": 12.47, "connection": "delta", "control": "vreg=123 ptratio=103.92"}
MODELS = {
    "mesh": JOIN + "new line.tie bus1=s bus2=c linecode=c3 length=9 units=km",
    "parallel lines": JOIN + JOIN.replace("line.ab", "line.ab2"),
    "centre tap": JOIN
    + "".join(
        f"new transformer.ct{n} phases=1 windings=3 buses=[c.{n} x{n}.1.0 x{n}.0.2] kvs=[7.2 .12 .12] "
        "kvas=[25 25 25] %rs=[.6 1.2 1.2] xhl=2 xht=2 xlt=1.4 %noloadloss=.2 %imag=.5\n"
        + load(f"x{n}.1.2", 0.24, 25, "phases=1")
        for n in (1, 2, 3)
    ),
    "delta-wye": JOIN
    + "new transformer.t buses=[c x] conns=[delta wye] kvs=[12.47 .48] kvas=[500 500] xhl=5 taps=[1 1.025]\n"
    + load("x", 0.48, 400),
    "wye-delta": JOIN
    + "new transformer.t buses=[c x] conns=[wye delta] kvs=[12.47 4.16] kvas=[500 500] xhl=5\n"
    + load("x", 4.16, 400, "conn=delta"),
    "three windings": JOIN
    + "new transformer.t windings=3 buses=[c x y] conns=[delta wye wye] kvs=[12.47 4.16 .48] "
    "kvas=[900 900 900] xhl=6 xht=9 xlt=4\n"
    "new regcontrol.t transformer=t winding=2 vreg=122 band=1 ptratio=20\n"
    + load("x", 4.16, 500)
    + load("y", 0.48, 200),
    "four windings": JOIN
    + "new transformer.t windings=4 buses=[c x y z] kvs=[12.47 4.16 4.16 .48] kvas=[900 900 900 900] "
    "xscarray=[6 7 8 9 10 11]\n" + load("x", 4.16, 500) + load("z", 0.48, 200),
    "tap on the primary": "new transformer.t buses=[a b] kvs=[12.47 12.47] kvas=[9000 9000] xhl=4\n"
    "new regcontrol.t transformer=t winding=2 tapwinding=1 vreg=123 band=1 ptratio=60",
    "wye bank": "".join(regulator(f"r{n}", f"a.{n}", f"b.{n}", control=COMPENSATED) for n in (1, 2, 3)),
    "open delta": regulator("r1", "a.1.2", "b.1.2", **DELTA)
    + regulator("r3", "a.3.2", "b.3.2", **DELTA)
    + jumper("j", "a.2", "b.2"),
    "one phase regulated": regulator("r1", "a.1", "b.1")
    + jumper("j2", "a.2", "b.2")
    + jumper("j3", "a.3", "b.3"),
    "a bus for each phase": "".join(
        jumper(f"i{n}", f"a.{n}", f"in{n}.{n}")
        + regulator(f"r{n}", f"in{n}.{n}", f"out{n}.{n}", control=COMPENSATED)
        + jumper(f"o{n}", f"out{n}.{n}", f"b.{n}")
        for n in (1, 2, 3)
    ),
    "remote sensing": "new transformer.t buses=[a b] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1\n"
    "new regcontrol.t transformer=t winding=2 bus=c.1 vreg=121 band=1 ptratio=60",
    "regulator on a loop": "".join(regulator(f"r{n}", f"a.{n}", f"b.{n}") for n in (1, 2, 3))
    + "new line.tie bus1=s bus2=c linecode=c3 length=9 units=km",
    "controls off": "".join(regulator(f"r{n}", f"a.{n}", f"b.{n}") for n in (1, 2, 3))
    + "transformer.r1.taps=[1 1.05]\nset controlmode=off\n"
    + "new line.lateral phases=1 bus1=b.1 bus2=x.1 linecode=c1 length=1 units=km",
    "series capacitor": "new capacitor.s bus1=a bus2=b cuf=1500",
    "shunts": JOIN
    + "new capacitor.d bus1=c conn=delta kv=12.47 kvar=600\n"
    + "new capacitor.floating bus1=b bus2=b.4.4.4 kv=12.47 kvar=300\n"
    + "new reactor.r bus1=a kv=12.47 kvar=200",
    "switched capacitor": JOIN
    + "new capacitor.k bus1=c kv=12.47 kvar=900\n"
    + "new capcontrol.k capacitor=k element=line.tail type=current ctratio=1 onsetting=80 offsetting=70",
    "generators": JOIN
    + "new pvsystem.roof bus1=c kv=12.47 kva=900 pmpp=800 irradiance=0.5\n"
    + "new generator.chp bus1=b kv=12.47 kw=500 pf=0.9\n"
    + "new storage.bank bus1=a kv=12.47 kwrated=200 kwhrated=800 state=discharging dispmode=external",
    "second source": "new vsource.two bus1=b basekv=12.47 pu=1.04 r1=0.2 x1=1 r0=0.2 x0=1\n"
    + load("a", 12.47, 900),
    "weak source": JOIN + "edit vsource.source r1=0.5 x1=2 r0=0.5 x0=2",
    "four wires": JOIN
    + "new transformer.t buses=[c x.1.2.3.4] conns=[delta wye] kvs=[12.47 .48] kvas=[500 500] xhl=4\n"
    + "new reactor.earth phases=1 bus1=x.4 bus2=x.0 r=5 x=0\n"
    + "new line.lv phases=4 bus1=x.1.2.3.4 bus2=y.1.2.3.4 r1=.2 x1=.08 r0=.4 x0=.9 length=.1\n"
    + load("y.1.2.3.4", 0.48, 200),
    "open switch": JOIN
    + "new line.sw bus1=c bus2=x switch=yes\nnew line.dead bus1=x bus2=y linecode=c3 length=1\n"
    + load("y", 12.47, 50)
    + "new line.tie bus1=s bus2=c switch=yes\nopen line.sw 1\n"
    + "new swtcontrol.tie switchedobj=line.tie normal=open state=open action=open lock=yes",
}


def write(tmp_path, text):
    path = tmp_path / "master.dss"
    path.write_text(text)
    return path


def opendss_voltages(path, load_level):
    engine = dss.NewContext()
    engine.Commands(f'redirect "{path}"\nset maxiterations=99 maxcontroliter=99 tolerance=1e-7\nsolve')
    engine.Commands(f"set loadmult={load_level}\nsolve")
    found = {}
    for bus in engine.Circuit.AllBusNames():
        engine.Circuit.SetActiveBus(bus)
        phases = [
            pu for pu, node in zip(engine.Bus.puVmagAngle()[::2], engine.Bus.Nodes(), strict=True) if node < 4
        ]
        found[bus] = np.mean(phases)
    return {bus: pu for bus, pu in found.items() if pu > 0.1}


@pytest.mark.quick(3)
@pytest.mark.parametrize("name", MODELS)
def test_equivalent_follows_opendss_as_load_falls(tmp_path, name):
    path = write(tmp_path, f"{HEAD}{TAIL}{MODELS[name]}\n{BASES}")
    feeder = read_feeder(path).feeder
    # A tap is 0.00625, and OpenDSS may stop anywhere in a dead band of 0.0083.
    tolerance = 0.009 if feeder.regulators else 0.002
    for level in (1.0,) if name == "regulator on a loop" else (1.0, 0.6, 0.3):
        ours, theirs = by_name(feeder, nominal_flow(feeder, level).voltage_pu), opendss_voltages(path, level)
        assert {bus: ours[bus] for bus in theirs} == pytest.approx(theirs, abs=tolerance), level


@pytest.mark.parametrize(
    ("name", "step"),
    [
        ("wye bank", 0.00625),
        ("open delta", 0.00625),
        ("one phase regulated", 0.00625 / 3),
        ("a bus for each phase", 0.00625),
    ],
)
def test_a_bank_is_one_regulator(tmp_path, name, step):
    feeder = read_feeder(write(tmp_path, f"{HEAD}{TAIL}{MODELS[name]}\n{BASES}")).feeder
    (bank,) = feeder.regulators
    assert feeder.buses.name[feeder.branches.end[bank.branch]] == "b"
    assert (bank.step, bank.lowest, bank.highest) == (pytest.approx(step, rel=0.02), -16, 16)


def source(angle_deg, kv=12.47, impedance="r1=0 x1=0.0001 r0=0 x0=0.0001"):
    return f"new vsource.two bus1=s2 basekv={kv} pu=1.02 angle={angle_deg} {impedance}\n"


def step(buses, connections, kvs="12.47 4.16"):
    name = buses.replace(" ", "_")
    return (
        f"new transformer.{name} buses=[{buses}] conns=[{connections}] kvs=[{kvs}] kvas=[5000 5000] xhl=6\n"
    )


def spur(nodes):
    """Three wires, of which only these are fed."""
    return (
        f"new line.spur phases={nodes.count('.')} bus1=c{nodes} bus2=p{nodes} length=0.1\n"
        "new line.on bus1=p bus2=q r1=0.1 x1=0.1 r0=0.1 x0=0.1 c1=0 c0=0\n"
    )


TIE = "new line.tie bus1=c bus2=s2 linecode=c3 length=2 units=km\n"
FLOWS = {
    "sources at one angle": "vsource.source.angle=30\n" + source(30) + TIE,
    "a weak source that lags": source(-5, impedance="r1=.5 x1=2 r0=.5 x0=2") + TIE,
    "a source that leads a delta-wye": source(27, 115) + step("s2 c", "delta wye", "115 12.47"),
    "a tie that rolls the phases": source(-122) + TIE.replace("bus1=c", "bus1=c.2.3.1"),
    "unlike windings on a loop": step("a x", "delta wye")
    + step("c y", "wye wye")
    + "new line.xy bus1=x bus2=y linecode=c3 length=20 units=km\n",
    "delta on one phase": spur(".1") + step("q x", "delta wye") + load("x", 4.16, 60),
    "wye on two phases": spur(".1.2") + step("q x", "wye wye") + load("x", 4.16, 60),
    "wires that only a load earths": spur(".1") + load("q", 12.47, 60),
    "a neutral in a line of its own": "new line.p phases=1 bus1=s.1 bus2=h.1 rmatrix=[9] xmatrix=[1]\n"
    "new line.n phases=1 bus1=s.0 bus2=h.4 rmatrix=[18] xmatrix=[1]\n" + load("h.1.4", 7.2, 200, "phases=1"),
    "positive sequence": step("c x", "wye wye", "12.47 12.47")
    + "new regcontrol.r transformer=c_x winding=2 vreg=122 ptratio=60 r=3 x=3 ctprim=100\n"
    + load("x", 12.47, 600)
    + f"new capacitor.k bus1=x kv=12.47 kvar=300\n{BASES}solve\nmakeposseq\n",
}


@pytest.mark.quick(3)
@pytest.mark.parametrize("name", FLOWS)
def test_equivalent_has_opendss_losses_and_load(tmp_path, name):
    path = write(tmp_path, f"{HEAD}{TAIL}{JOIN}{FLOWS[name]}\n{BASES}")
    feeder, engine = read_feeder(path).feeder, dss.NewContext()
    engine.Commands(f'redirect "{path}"\nset maxiterations=99 tolerance=1e-7\nsolve')
    theirs_kw = engine.Circuit.Losses()[0] / 1000
    assert losses_kw(feeder, nominal_flow(feeder)) == pytest.approx(theirs_kw, rel=0.005)
    assert feeder.buses.load_kw.sum() == pytest.approx(-engine.Circuit.TotalPower()[0] - theirs_kw, abs=0.5)


def test_impedance_by_hand(tmp_path):
    lateral = "new line.lateral phases=1 bus1=a.2 bus2=x.2 linecode=c1 length=2 units=km normamps=100\n"
    branches = read_feeder(write(tmp_path, HEAD + lateral + BASES)).feeder.branches
    base_ohm = 12.47**2
    # All of a lateral's power flows in one phase, so its drop is three times that of a three-phase line.
    assert branches.r_pu * base_ohm == pytest.approx([4 * 0.3, 3 * 2 * 0.5], rel=1e-4)
    assert branches.x_pu * base_ohm == pytest.approx([4 * 0.6, 3 * 2 * 0.8], rel=1e-4)
    assert branches.charging_pu[0] == pytest.approx(2 * np.pi * 60 * 40e-9 * base_ohm, rel=1e-3)
    assert branches.rating_kva == pytest.approx([np.inf, 100 * 7.2], rel=1e-3)


def test_devices_are_read(tmp_path):
    models = MODELS["generators"] + "\n" + MODELS["switched capacitor"].removeprefix(JOIN)
    feeder = read_feeder(write(tmp_path, f"{HEAD}{TAIL}{models}\nload.c.status=fixed\n{BASES}")).feeder
    found = {
        one.name: (one.kind, feeder.buses.name[one.bus], one.p_kw, one.p_max_kw) for one in feeder.generators
    }
    assert found == {
        "roof": ("pv", "c", pytest.approx(400, rel=1e-3), 800),
        "bank": ("battery", "a", pytest.approx(200, rel=1e-3), 200),
        "chp": ("conventional", "b", pytest.approx(500, rel=1e-3), pytest.approx(500, rel=1e-3)),
    }
    (capacitor,) = feeder.capacitors
    assert capacitor.kvar == pytest.approx(900, rel=1e-3)
    assert 0.5 < capacitor.on_above_load < 0.9


def test_dead_section_is_left_out_with_a_note(tmp_path):
    imported = read_feeder(write(tmp_path, f"{HEAD}{TAIL}{MODELS['open switch']}\n{BASES}"))
    assert set(imported.feeder.buses.name) == {"s", "a", "b", "c"}
    assert len(imported.feeder.branches.name) == 3
    assert imported.feeder.buses.load_kw.sum() == 3000
    assert "loads y, with 50.0 kW" in " ".join(imported.notes)


@pytest.mark.parametrize("bases", ["", "set voltagebases=[12.47 0.48]\ncalcvoltagebases"])
def test_missing_base_voltages_follow_from_the_transformers(tmp_path, bases):
    buses = read_feeder(write(tmp_path, f"{HEAD}{TAIL}{MODELS['centre tap']}\n{bases}")).feeder.buses
    base_kv = dict(zip(buses.name, buses.base_kv, strict=True))
    assert (base_kv["c"], base_kv["x1"]) == pytest.approx((12.47, 0.208), rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("reference", "most_mean_error"),
    [
        ("ieee13/reference.json", 0.005),
        ("ieee34/reference.json", 0.004),
        ("ieee37/reference.json", 0.003),
        ("ieee123/reference.json", 0.005),
        ("ieee123/IEEE123Switches.reference.json", 0.005),
        ("european_lv/reference.json", 0.001),
        ("ieee8500/reference.json", 0.012),
    ],
)
def test_public_feeders(shared, reference, most_mean_error):
    path = shared / "data/feeders/opendss" / reference
    expected = json.loads(path.read_text())
    imported = read_feeder(path.parent / expected["master"])
    theirs = {bus: values["vm_pu"] for bus, values in expected["buses"].items()}
    ours = by_name(imported.feeder, nominal_flow(imported.feeder).voltage_pu)
    assert imported.solution.voltage_pu == pytest.approx(theirs, abs=1e-5)
    assert np.mean([abs(ours[bus] - pu) for bus, pu in theirs.items()]) < most_mean_error
    assert imported.feeder.buses.load_kw.sum() == pytest.approx(expected["load_nominal_kw"])
    assert imported.feeder.buses.load_kvar.sum() == pytest.approx(expected["load_nominal_kvar"], abs=1e-3)
