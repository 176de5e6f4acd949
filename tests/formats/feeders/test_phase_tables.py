"""Tables that carry phases: written by hand, saved, outlined and lumped."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from feedermarket.cli import main
from feedermarket.dno.network import nominal as balanced
from feedermarket.dno.network.nominal import nominal_circuit_flow
from feedermarket.dno.network.unbalanced.admittance import Admittance, Phases
from feedermarket.errors import InputError
from feedermarket.formats.feeders import read_feeder, write_tables
from feedermarket.formats.feeders.arrays import each_load
from feedermarket.formats.feeders.coordinates import place_buses
from feedermarket.formats.feeders.equivalent.outline import homes, outline
from feedermarket.formats.feeders.lumping import keep_buses, lump_secondaries
from feedermarket.formats.feeders.nominal import by_name
from tests.helpers.phase_models import WIRINGS, write

VILLAGE = Path(__file__).with_name("village")

ODD_ELEMENTS = """
New Transformer.three windings=3 buses=[fork works depot] conns=[wye wye delta] kvs=[12.47 0.48 0.4]
New RegControl.three transformer=three winding=2 vreg=124 ptratio=2.3
New Load.works bus1=works kv=0.48 kw=100
New Capacitor.steps bus1=works kv=0.48 numsteps=2 kvar=[20 30]
New CapControl.steps capacitor=steps element=transformer.three terminal=2 type=current
~ onsetting=1 offsetting=0.5
New Line.broken fork far r1=1 x1=1
Open Line.broken 2 3
New Load.far bus1=far.1 phases=1 kv=7.2 kw=20
Edit Transformer.kiosk wdg=2 tap=1.025
Edit Transformer.pole xlt=1
Edit Vsource.source angle=10
CalcVoltageBases
"""


@pytest.fixture(scope="module")
def village():
    return read_feeder(VILLAGE)


def flow_of(feeder):
    return nominal_circuit_flow(feeder.circuit, feeder.generators)


def voltages(feeder):
    by_bus = flow_of(feeder).voltage_by_name()
    return {(bus, phase): value for bus, phases in by_bus.items() for phase, value in phases.items()}


def loads_by_connection(circuit):
    phases, found = Phases(Admittance(circuit)), {}
    for pairs, kva in each_load(circuit.loads):
        key = circuit.bus_names[circuit.nodes.bus[pairs[0][0]]], phases.connection_name(pairs)
        found[key] = found.get(key, 0) + kva.real
    return found


def edited(folder, table, old, new):
    shutil.copytree(VILLAGE, folder, dirs_exist_ok=True)
    path = folder / f"{table}.csv"
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))
    return folder


def command(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(["feeder", *map(str, arguments)])
    return stop.value.code


def test_tables_by_hand_give_the_flow_of_opendss(village):
    from opendssdirect import dss

    flow, circuit, engine = flow_of(village.feeder), village.feeder.circuit, dss.NewContext()
    engine.Text.Commands((VILLAGE / "village.dss").read_text())
    for changer, tap in zip(circuit.tap_changers, flow.positions.taps[:, 0], strict=True):
        engine.Text.Command(f"edit regcontrol.{changer.name} tapnum={tap}")
    engine.Text.Commands("set tolerance=1e-10 maxiterations=100\nsolve")
    theirs = np.array(engine.Circuit.YNodeVArray()).view(complex)
    theirs = dict(zip(engine.Circuit.YNodeOrder(), theirs, strict=True))
    nodes = zip(circuit.nodes.bus, circuit.nodes.number, strict=True)
    expected = np.array([theirs[f"{circuit.bus_names[bus].upper()}.{number}"] for bus, number in nodes])
    assert flow.positions.taps.any()
    assert flow.flow.voltage[:-1, 0] == pytest.approx(
        expected / flow.flow.grid.admittance.base_volts[:-1], abs=1e-7
    )
    assert flow.source_kw == pytest.approx(-engine.Circuit.TotalPower()[0], rel=1e-7)


def test_tables_by_hand_run_balanced_as_the_imported_model_does(village, opendss_in_process):
    ours, theirs = village.feeder, read_feeder(VILLAGE / "village.dss").feeder
    for level in (0.3, 1.0):
        found, expected = (
            by_name(each, balanced.nominal_flow(each, level).voltage_pu) for each in (ours, theirs)
        )
        assert found == pytest.approx(expected, abs=0.012)
    rating_kva = dict(zip(ours.branches.name, ours.branches.rating_kva, strict=True))
    assert rating_kva["line.trunk"] == pytest.approx(230 * 12.47 * 3**0.5)
    assert rating_kva["transformer.pole"] == pytest.approx(50, rel=1e-3)
    assert (len(ours.regulators), len(ours.capacitors)) == (1, len(theirs.capacitors))
    assert "lines tie" in " ".join(village.notes)


def test_saving_keeps_the_flow_and_the_nameplates(village, tmp_path):
    write_tables(village.feeder, tmp_path)
    assert json.loads((tmp_path / "feeder-tables.json").read_text())["format_version"] == 2
    assert ",7.2,0.24,50,1.2,1.7,0.2" in (tmp_path / "phases/transformer_codes.csv").read_text()
    assert not (tmp_path / "phases/admittances.csv").exists()
    for source in (tmp_path, tmp_path / "phases"):
        again = read_feeder(source).feeder
        assert voltages(again) == pytest.approx(voltages(village.feeder), abs=1e-9)
        assert outline(again).branches.rating_kva.min() == pytest.approx(50, rel=1e-3)


def test_odd_elements_are_saved_as_matrices(tmp_path, opendss_in_process):
    (tmp_path / "odd.dss").write_text((VILLAGE / "village.dss").read_text() + ODD_ELEMENTS)
    feeder = read_feeder(tmp_path / "odd.dss").feeder
    write_tables(feeder, tmp_path / "saved")
    rows = (tmp_path / "saved/phases/admittances.csv").read_text().splitlines()[1:]
    assert {row.split(",")[0] for row in rows} == {"transformer.three", "capacitor.steps", "line.broken"}
    again = read_feeder(tmp_path / "saved").feeder
    assert voltages(again) == pytest.approx(voltages(feeder), abs=1e-9)
    drawn = outline(again)
    assert len(drawn.branches.name) == drawn.size - 1
    assert read_feeder(tmp_path / "saved/phases").feeder.buses.load_kw.sum() == feeder.buses.load_kw.sum()


@pytest.mark.parametrize("wiring", ["high leg", "autotransformer", "two sources", "corner-earthed"])
def test_a_saved_circuit_alone_runs_balanced(tmp_path, opendss_in_process, wiring):
    feeder = read_feeder(write(tmp_path, WIRINGS[wiring])).feeder
    write_tables(feeder, tmp_path / "saved")
    again = read_feeder(tmp_path / "saved/phases").feeder
    assert voltages(again) == pytest.approx(voltages(feeder), abs=1e-9)
    found, expected = (by_name(each, balanced.nominal_flow(each).voltage_pu) for each in (again, feeder))
    assert found == pytest.approx(expected, abs=0.01)


def test_a_feeder_without_phases_is_saved_for_every_release(village, tmp_path):
    write_tables(village.feeder, tmp_path)
    write_tables(replace(village.feeder, circuit=None), tmp_path)
    assert json.loads((tmp_path / "feeder-tables.json").read_text())["format_version"] == 1
    (tmp_path / "loads.csv").write_text("meter,kwh\n1,2\n")
    imported = read_feeder(tmp_path)
    assert imported.feeder.circuit is None
    assert "loads.csv" in imported.notes[0]


def test_a_folder_called_phases_is_not_overwritten_unasked(tmp_path):
    shutil.copytree(VILLAGE, tmp_path / "phases")
    assert command("ieee13", "--save", tmp_path) == 2
    assert (tmp_path / "phases" / "buses.csv").read_text() == (VILLAGE / "buses.csv").read_text()


def test_tables_by_hand_are_never_overwritten(tmp_path):
    shutil.copytree(VILLAGE, tmp_path, dirs_exist_ok=True)
    assert command("ieee13", "--save", tmp_path, "--overwrite") == 2
    assert (tmp_path / "buses.csv").read_text() == (VILLAGE / "buses.csv").read_text()


def test_a_dash_is_an_empty_cell(tmp_path):
    circuits = [
        read_feeder(edited(tmp_path, "line_codes", "0.6,1.3,4,2,230", cells)).feeder.circuit
        for cells in ("-,-,4,2,-", "0.3,0.4,4,2,")
    ]
    assert np.array_equal(*(each.elements.siemens for each in circuits))
    assert np.array_equal(*(each.conductors.rating_a for each in circuits))


def test_a_switch_and_a_spare_bus(village, tmp_path):
    edited(tmp_path, "buses", "sub,", "spare,12.47,,,\n=bar,12.47,,,\nsub,")
    with (tmp_path / "lines.csv").open("a") as file:
        file.write("switch,fork,=bar,ac,,,0 / 0 0,0 / 0 0,,\n")
    feeder = read_feeder(tmp_path).feeder
    assert feeder.buses.name[feeder.aliases["=bar"]] == "fork"
    assert "spare" not in feeder.circuit.bus_names
    write_tables(feeder, tmp_path / "saved")
    assert "\n'=bar," in (tmp_path / "saved/phases/buses.csv").read_text()
    found = voltages(read_feeder(tmp_path / "saved").feeder)
    assert found["=bar", "c"] == pytest.approx(voltages(village.feeder)["fork", "c"], abs=1e-7)


@pytest.mark.parametrize(
    ("table", "old", "new", "words"),
    [
        (
            "loads",
            "lane,b",
            "lane,a",
            "loads.csv, line 4, column 'connection': 'a' needs a conductor .* has b",
        ),
        ("loads", "fork,bc", "fork,abc", r"line 3, column 'connection': 'abc' is not a connection.*a\+b\+c"),
        (
            "loads",
            "mill,,",
            "mill,a,",
            "line 9, column 'connection': .* nothing that feeds the bus is earthed",
        ),
        ("loads", "kvar", "pf", "column 'pf'.*give kvar"),
        ("lines", "lane,b,,", "lane,bc,,", "line 3, column 'phases': .* matrix is for 1"),
        ("lines", "abc,overhead", "abcn,overhead", "line 2, column 'phases': .* zero-sequence"),
        ("lines", "abc,overhead", "abc,buried", "line 2, column 'code': 'buried' is not among the codes"),
        ("lines", "0.83,0.84", ",0.84", "line 3, column 'r_matrix_ohm': the empty cell"),
        ("lines", "0.25 / 0.05 0.25 /", "0.25 /", "line 4, column 'r_matrix_ohm': .* symmetric matrix"),
        ("lines", "200 200 200 120", "200 120", "line 4, column 'rating_a'"),
        ("lines", "fork,lane", "fork,mill", "line 3, column 'to_bus': 'mill' is at 0.48 kV"),
        ("lines", "100,", "100,open", "loads.csv, line 4, column 'bus': 'lane' is on an island"),
        ("lines", "lateral,", "trunk,", "line 3, column 'line': 'trunk' names line.trunk again"),
        (
            "buses",
            "house,0.208",
            "house,0.24",
            "transformers.csv, line 5, column 'to_kv': .* base_kv to 0.2078",
        ),
        ("buses", "0.4,0,-2,5\nstreet,0.4,10", "0.4,-1,-2,5\nstreet,0.4,10", "line 7, column 'earthing_ohm'"),
        ("transformers", "a,a,7.2", "a,a,12.47", "line 2, column 'from_kv': '12.47' does not fit"),
        (
            "transformers",
            "b,centre",
            "a,centre",
            "line 5, column 'from_connection': 'a' needs phase a at bus",
        ),
        ("transformers", "a+b,ab+bc", "a+b,delta", "line 8, column 'to_connection': 'delta' has 3 windings"),
        ("regulators", "regb,122", "regb,1.02", "line 3, column 'set_point_v'"),
        ("regulators", "regb,", "rega,", "line 3, column 'transformer': 'rega' has a regulator already"),
        ("capacitor_controls", "trunk", "", "line 2, column 'ct_element'"),
        ("capacitor_controls", "kvar", "time", "line 2, column 'senses': 'time' is unknown"),
        ("capacitors", "delta,0.48", "delta,0.277", "line 3, column 'kv'"),
        ("sources", "1.02", "12.47", "line 2, column 'voltage_pu'"),
        ("generators", "pv", "sun", "generators.csv, line 2: .* unknown kind"),
    ],
)
def test_faults_name_their_cell(tmp_path, table, old, new, words):
    with pytest.raises(InputError, match=words):
        read_feeder(edited(tmp_path, table, old, new))


def test_the_outline_has_the_circuits_buses_and_the_feeders_branch_names():
    feeder = read_feeder("ieee13").feeder
    drawn = outline(feeder)
    assert drawn.buses.name == feeder.circuit.bus_names
    assert set(drawn.branches.name) - set(feeder.branches.name) == {"line.671692"}
    same = [drawn.branches.name.index(name) for name in feeder.branches.name]
    assert drawn.branches.x_pu[same] == pytest.approx(feeder.branches.x_pu, rel=1e-3)
    assert np.bincount(homes(feeder), drawn.buses.load_kw) == pytest.approx(feeder.buses.load_kw)


def test_a_whole_circuit_finds_its_homes_in_a_lumped_feeder(village):
    feeder = lump_secondaries(village, whole_circuit=True).feeder
    home = dict(zip(feeder.circuit.bus_names, homes(feeder), strict=True))
    assert [feeder.buses.name[home[bus]] for bus in ("house", "street", "fork")] == ["lane", "fork", "fork"]
    drawn = outline(feeder)
    assert drawn.buses.name[drawn.generators[0].bus] == "street"


def test_lumped_loads_keep_their_phases(village, tmp_path):
    feeder = lump_secondaries(village).feeder
    assert feeder.circuit.bus_names == ("sub", "regulated", "fork", "lane")
    loads = loads_by_connection(feeder.circuit)
    assert sum(loads.values()) == pytest.approx(village.feeder.circuit.loads.kw.sum())
    # Phase a behind a delta-wye transformer draws on c and a.
    assert [loads["lane", "b"], loads["fork", "ca"]] == pytest.approx([335.5, 30])
    write_tables(feeder, tmp_path)
    found, whole = voltages(read_feeder(tmp_path).feeder), voltages(village.feeder)
    assert found == pytest.approx({key: whole[key] for key in found}, abs=0.012)


def test_cutting_a_feeder_keeps_its_phase_voltages():
    whole = read_feeder("ieee123")
    part = keep_buses(whole, 60).feeder
    assert set(part.circuit.bus_names) == {*part.buses.name, *part.aliases}
    found, expected = voltages(part), voltages(whole.feeder)
    assert found == pytest.approx({key: expected[key] for key in found}, abs=1e-3)


def test_coordinates_reach_the_circuit(village):
    circuit = place_buses(village.feeder, {"house": (8.0, 9.0)}).circuit
    assert (circuit.x[3:5].tolist(), circuit.y[3:5].tolist()) == ([2, 8], [5, 9])


def test_the_command_solves_every_phase(capsys):
    assert command("ieee13", "--phases", "unbalanced", "--json") == 0
    by_bus = json.loads(capsys.readouterr().out)["phase_voltage_pu"]
    assert (list(by_bus["611"]), list(by_bus["692"])) == (["c"], ["a", "b", "c"])
    assert command("ieee13", "--phases", "unbalanced") == 0
    printed = capsys.readouterr().out
    assert all(words in printed for words in ("phase c of bus 611", "unbalance factor", "reg2 +"))


def test_the_command_refuses_phases_that_are_not_known(village, tmp_path, capsys):
    write_tables(replace(village.feeder, circuit=None), tmp_path)
    assert command(tmp_path, "--phases", "unbalanced") == 2
    assert "no phase data" in capsys.readouterr().err
