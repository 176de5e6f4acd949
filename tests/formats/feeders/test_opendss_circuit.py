"""The exact circuit against OpenDSS's own solution."""

import math

import numpy as np
import pytest
from opendssdirect import dss

from feedermarket.dno.network.feeder import NoCircuit
from feedermarket.dno.network.nominal import nominal_circuit_flow
from feedermarket.dno.network.unbalanced.admittance import Admittance, Phases
from feedermarket.formats.feeders import read_feeder
from tests.helpers.opendss import LOAD_LEVELS, compare, load_model
from tests.helpers.phase_models import (
    CENTRE_TAP,
    CONTROLS,
    PRIMARY_LOAD,
    SPLIT_LOADS,
    TAIL,
    UNREGULATED,
    WIRINGS,
    bank,
    capacitor,
    line,
    load,
    regulator,
    transformer,
    write,
)

pytestmark = pytest.mark.usefixtures("opendss_in_process")


def assert_agrees(master, levels=LOAD_LEVELS):
    feeder = read_feeder(master).feeder
    assert feeder.circuit is not None, feeder.no_circuit
    flows = [nominal_circuit_flow(feeder.circuit, feeder.generators, level) for level in levels]
    load_model(master)
    for flow, level in zip(flows, levels, strict=True):
        found = compare(flow, level)
        assert flow.solved
        assert found.worst_pu < 1e-6
        assert flow.losses_kw == pytest.approx(found.losses_kw, rel=1e-4)
        assert found.moved == []
    return flows


@pytest.mark.quick(5)
@pytest.mark.parametrize("name", WIRINGS)
def test_each_wiring_has_opendss_flow(tmp_path, name):
    assert_agrees(write(tmp_path, WIRINGS[name]), (1.0,))


@pytest.mark.quick(5)
@pytest.mark.parametrize("name", CONTROLS)
def test_each_control_rests_where_opendss_leaves_it(tmp_path, name):
    flows = assert_agrees(write(tmp_path, CONTROLS[name]))
    taps, on = (
        np.hstack([getattr(flow.positions, key) for flow in flows]) for key in ("taps", "capacitors_on")
    )
    assert taps.any() if len(taps) else on.any() and not on.all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("master", "levels"),
    [
        ("data/feeders/opendss/ieee13/IEEE13Nodeckt.dss", LOAD_LEVELS),
        ("data/feeders/opendss/ieee34/ieee34Mod1.dss", LOAD_LEVELS),
        ("data/feeders/opendss/ieee37/ieee37.dss", LOAD_LEVELS),
        ("data/feeders/opendss/ieee123/IEEE123Master.dss", LOAD_LEVELS),
        ("data/feeders/opendss/european_lv/Master.dss", (1.0,)),
        ("data/feeders/opendss/ieee8500/Master.dss", LOAD_LEVELS),
    ],
)
def test_public_models(shared, master, levels):
    assert_agrees(shared / master, levels)


def test_conductor_currents_and_source_power_are_opendss(tmp_path):
    master = write(tmp_path, WIRINGS["four wires"])
    (flow,) = assert_agrees(master, (1.0,))
    circuit = flow.flow.grid.admittance.circuit
    for name in ("line.lv", "transformer.t"):
        dss.Circuit.SetActiveElement(name)
        own = circuit.conductors.element == circuit.elements.name.index(name)
        assert flow.current_a[own] == pytest.approx(dss.CktElement.CurrentsMagAng()[::2], abs=1e-4)
    assert [-flow.source_kw, -flow.source_kvar] == pytest.approx(dss.Circuit.TotalPower(), rel=1e-6)


ROOT_3 = math.sqrt(3)
WYE = {"a": 1, "b": 1, "c": 1}
DELTA = {"ab": ROOT_3, "bc": ROOT_3, "ca": ROOT_3}


@pytest.mark.quick(4)
@pytest.mark.parametrize(
    ("wiring", "bus", "phase_volts", "measured", "choices", "to_neutral"),
    [
        ("laterals", "b", 7200, "a+c", {"a": 1, "c": 1, "ca": ROOT_3}, False),
        ("delta-wye", "b", 277, "a+b+c", WYE | DELTA, False),
        ("wye-delta", "b", 277, "ab+bc+ca", DELTA, False),
        ("floating wye-delta", "a", 7200, "a+b+c", WYE | DELTA, False),
        ("delta-delta", "c", 277, "bc", {"bc": ROOT_3}, False),
        ("open delta", "b", 277, "ab+bc+ca", DELTA, False),
        ("corner-earthed", "b", 480, "a+b", {"a": 1, "b": 1, "ab": 1}, False),
        ("high leg", "b", 120, "a+b+c", {"a": 1, "b": 1, "c": ROOT_3, "ab": 2, "bc": 2, "ca": 2}, False),
        ("high leg", "c", 120, "a+b+c", {"a": 1, "b": 1, "c": ROOT_3, "ab": 2, "bc": 2, "ca": 2}, False),
        ("split phase", "c", 120, "a+b", {"a": 1, "b": 1, "ab": 2}, False),
        ("floating winding", "b", 240 / ROOT_3, "ab", {"ab": ROOT_3}, False),
        ("four wires", "b", 231, "a+b+c", WYE | DELTA, True),
        ("four wires, unearthed", "c", 231, "a+b+c", WYE | DELTA, True),
        ("neutral from earth", "b", 7200, "a", {"a": 1}, True),
        ("shunts and series", "b", 7200, "a+b+c", WYE | DELTA, False),
        ("open conductor", "c", 7200, "a+c", {"a": 1, "c": 1, "ca": ROOT_3}, False),
    ],
)
def test_phases_of_a_bus(tmp_path, wiring, bus, phase_volts, measured, choices, to_neutral):
    circuit = read_feeder(write(tmp_path, WIRINGS[wiring])).feeder.circuit
    phases, number = Phases(Admittance(circuit)), circuit.bus_names.index(bus)
    found = phases.choices(number)
    assert phases.connection_name(phases.of_bus[number]) == measured
    assert dict(zip(found, phases.nominal_pu(tuple(found.values())), strict=True)) == pytest.approx(choices)
    assert 1000 * circuit.base_kv[number] / ROOT_3 == pytest.approx(phase_volts, rel=0.025)
    assert (np.append(circuit.nodes.number, 0)[phases.of_bus[number][0][1]] == 4) == to_neutral
    assert nominal_circuit_flow(circuit, load_scale=0).voltage_pu == pytest.approx(1.02, abs=0.035)


def test_phases_that_are_only_fed_back_take_no_power(tmp_path):
    """They resonate to any voltage, and so does the secondary."""
    text = (
        PRIMARY_LOAD
        + line("a.1", "pole.1", 1)
        + "new line.fuse bus1=pole bus2=top switch=yes r1=1e-4 x1=1e-4 r0=1e-4 x0=1e-4\n"
        + "new transformer.t buses=[top b] conns=[delta wye] kvs=[12.47 0.208] kvas=[200 200] xhl=1.5\n"
        + load("b", 0.208, 8, "")
    )
    master = write(tmp_path, text)
    flow = nominal_circuit_flow(read_feeder(master).feeder.circuit)
    voltage_pu = flow.voltage_by_name()
    assert "b" not in voltage_pu
    assert list(voltage_pu["top"]) == ["a"]
    dss.Commands(["clear", f'redirect "{master}"', "set tolerance=1e-9", "solve"])
    dss.Circuit.SetActiveBus("top")
    assert voltage_pu["top"]["a"] == pytest.approx(dss.Bus.puVmagAngle()[0], abs=1e-5)
    assert flow.losses_kw == pytest.approx(dss.Circuit.Losses()[0] / 1000, rel=1e-3)


def test_dead_buses_and_phases_are_left_out(tmp_path):
    assert read_feeder(write(tmp_path, WIRINGS["open switch"])).feeder.circuit.bus_names == ("s", "a")
    imported = read_feeder(write(tmp_path, WIRINGS["open conductor"] + load("c", 12.47, 90, "")))
    assert imported.feeder.circuit.loads.kw == pytest.approx([400, 100, 30, 30])
    assert imported.feeder.circuit.loads.load.tolist() == [0, 1, 2, 2]
    assert any("phases of load.c that have no supply" in note for note in imported.notes)


def test_loads_generators_and_coordinates_are_the_balanced_feeders(tmp_path):
    (tmp_path / "places.csv").write_text("b,3,4\n")
    others = (
        "new storage.s bus1=b kv=12.47 kwrated=90 %stored=50 state=charging\nnew isource.i bus1=b amps=2\n"
    )
    text = WIRINGS["generators"] + others + "set loadmult=0.5\nmakebuslist\nbuscoords places.csv\n"
    feeder = read_feeder(write(tmp_path, text)).feeder
    circuit, phases = feeder.circuit, Phases(Admittance(feeder.circuit))
    assert circuit.loads.kw.sum() == pytest.approx(feeder.buses.load_kw.sum())
    assert circuit.loads.kvar.sum() == pytest.approx(feeder.buses.load_kvar.sum())
    connections = {name: phases.connection_name(pairs) for name, pairs in circuit.generator_connections}
    assert connections == {"g": "ab+bc+ca", "g (2)": "b", "s": "a+b+c"}
    assert np.array_equal([circuit.x, circuit.y], [[np.nan, np.nan, 3], [np.nan, np.nan, 4]], equal_nan=True)


def test_ratings_are_currents_where_the_file_states_them(tmp_path):
    text = (
        CENTRE_TAP
        + "edit transformer.t kvas=[50 25 25] normhkva=60\n"
        + SPLIT_LOADS
        + line("a.1.2", "d.1.2", 2, more="normamps=150")
        + transformer("a e", "12.47 0.48", "conns=[delta wye] normhkva=400", "u")
    )
    circuit = read_feeder(write(tmp_path, text)).feeder.circuit
    names, conductors, none = circuit.elements.name, circuit.conductors, math.inf
    ratings_a = {name: conductors.rating_a[conductors.element == index] for index, name in enumerate(names)}
    high, low = 400 / ROOT_3 / 12.47, 400 / ROOT_3 / 0.48
    assert np.isinf(ratings_a["line.head"]).all()
    assert ratings_a["line.a12_d12"] == pytest.approx([150] * 4)
    assert ratings_a["transformer.t"] == pytest.approx([60 / 7.2, none, 250, none, none, 250])
    assert ratings_a["transformer.u"] == pytest.approx([high, high, high, none, low, low, low, none])


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (load("a.1.2.3.4", 12.47, 300, ""), "star point a.4 of load.a_1_2_3_4 floats"),
        (
            transformer("a b", "12.47 0.48", "conns=[delta delta]") + load("b", 0.48, 90, ""),
            "buses b return their current to earth",
        ),
        (
            PRIMARY_LOAD + line("a", "b") + "new isource.i bus1=a bus2=b amps=1\n",
            "isource.i lies between two",
        ),
        (load("a", 12.47, 300, "") + "solve\nmakeposseq\n", "positive sequence"),
    ],
)
def test_a_circuit_that_cannot_be_represented_leaves_the_balanced_feeder(tmp_path, text, reason):
    feeder = read_feeder(write(tmp_path, text)).feeder
    assert feeder.buses.load_kw.sum() > 0
    assert feeder.circuit is None
    assert reason in feeder.no_circuit.problem
    assert feeder.no_circuit.fix != NoCircuit().fix


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (UNREGULATED + capacitor("type=time on=8 off=20"), "follows a clock or a signal: capcontrol.k"),
        (UNREGULATED + capacitor("type=kvar on=9 off=1", monitored="load.c"), "measures no line"),
        (regulator("r", "a", "b", "vreg=124 maxtapchange=0", 12.47, "phases=3 taps=[1 1.02]") + TAIL, None),
    ],
)
def test_a_control_that_does_not_act_keeps_its_position(tmp_path, text, note):
    master = write(tmp_path, text)
    imported = read_feeder(master)
    circuit = imported.feeder.circuit
    assert circuit.tap_changers == circuit.capacitor_switches == ()
    assert note is None or any(note in each for each in imported.notes)
    load_model(master)
    dss.Command("solve")
    assert compare(nominal_circuit_flow(circuit), 1.0).worst_pu < 1e-6


def test_a_regulator_behind_an_open_switch_is_left_out(tmp_path):
    text = PRIMARY_LOAD + line("a", "d") + bank("vreg=124", start="d") + TAIL + "open line.a_d 1\n"
    assert read_feeder(write(tmp_path, text)).feeder.circuit.tap_changers == ()
