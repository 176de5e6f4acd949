"""Plain tables, the bundled feeders, lumping, and the `feeder` command."""

import json
import subprocess
import sys
from dataclasses import asdict, replace

import numpy as np
import pytest

from feedermarket.cli import main
from feedermarket.dno.network.feeder import ExistingGenerator
from feedermarket.dno.network.nominal import nominal_circuit_flow, nominal_flow
from feedermarket.errors import InputError
from feedermarket.formats.feeders import BUNDLED, read_feeder, write_tables
from feedermarket.formats.feeders.lumping import keep_buses, lump_secondaries

BUSES = "bus,base_kv,load_kw,load_kvar\nsub,10,0,0\n007,10,1000,0\nno,0.4,50.5,10\n"
BRANCHES = "from_bus,to_bus,r_ohm,x_ohm\nsub,007,2.5,0\n007,no,0.002,0.01\n"


def tables(folder, buses=BUSES, branches=BRANCHES, **more):
    folder.mkdir(exist_ok=True)
    for name, text in {"buses": buses, "branches": branches, **more}.items():
        (folder / f"{name}.csv").write_text(text, encoding="utf-8")
    return folder


def assert_same(one, other):
    if isinstance(one, dict):
        assert one.keys() == other.keys()
        for key in one:
            assert_same(one[key], other[key])
    elif isinstance(one, tuple):
        for pair in zip(one, other, strict=True):
            assert_same(*pair)
    elif one is None or isinstance(one, str):
        assert one == other
    else:
        assert one == pytest.approx(other, rel=1e-9, nan_ok=True)


def command(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(["feeder", *map(str, arguments)])
    return stop.value.code


def test_tables_in_ohms_by_hand(tmp_path):
    feeder = read_feeder(tables(tmp_path, BUSES.replace("50.5,10", "0,0"))).feeder
    assert feeder.branches.x_pu[1] == pytest.approx(0.01 / 0.4**2)
    # One resistor: v (1 - v) = r p, with r = 2.5 / 10² and p = 1.
    assert nominal_flow(feeder).voltage_pu[1] == pytest.approx(0.5 + np.sqrt(0.25 - 0.025))


def test_columns_for_hand_made_tables(tmp_path):
    branches = (
        "From Bus,To Bus,r_pu,x_pu,base_mva,rating_a,closed,owner\n"
        "SUB,007,0.25,0,10,100,yes,me\n007,no,0.1,0.1,10,,,me\nsub,no,1,1,10,,FALSE,me\n"
    )
    imported = read_feeder(tables(tmp_path, branches=branches))
    assert imported.feeder.branches.r_pu == pytest.approx([0.025, 0.01])
    assert imported.feeder.branches.rating_kva == pytest.approx([1000 * 3**0.5, np.inf])
    assert all(words in " ".join(imported.notes) for words in ("owner", "sub-no", "the first, sub,"))


def test_zero_impedance_and_unused_buses(tmp_path):
    buses, branches = BUSES + "bar,10,7,0\nspare,10,0,0\n", BRANCHES + "bar,007,0,0\n"
    feeder = read_feeder(tables(tmp_path, buses, branches)).feeder
    assert (feeder.buses.name, feeder.aliases, feeder.buses.load_kw[1]) == (
        ("sub", "007", "no"),
        {"bar": 1},
        1007,
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_saved_tables_read_back_also_from_a_spreadsheet(tmp_path, encoding):
    feeder = read_feeder("ieee123").feeder
    generator = ExistingGenerator("=1+1", 3, "pv", 1.025, 0, 0, 2, -np.inf, np.inf, None, 5.0)
    feeder = replace(feeder, generators=(generator,), aliases={"-Süd": 2}, circuit=None)
    write_tables(feeder, tmp_path)
    assert "\n'=1+1," in (tmp_path / "generators.csv").read_text()
    for path in tmp_path.glob("*.csv") if encoding != "utf-8" else ():
        rows = [line.split(",") for line in path.read_text(encoding="utf-8").splitlines()]
        lines = [";".join(c.replace(".", ",") if c[:1] in "-0123456789" else c for c in row) for row in rows]
        path.unlink()
        path.with_name(path.name.upper()).write_bytes(
            "\r\n\r\n".join([lines[0].upper(), *lines[1:]]).encode(encoding)
        )
    assert_same(asdict(feeder), asdict(read_feeder(tmp_path).feeder))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"buses": BUSES + "far,10,5,0\n"}, "buses.csv, line 5: the feeder has an island"),
        ({"buses": BUSES + "no,10,5,0\n"}, "buses.csv, line 5: bus 'no' is listed twice"),
        (
            {"buses": "bus,base_kv,load_kw,source_voltage_pu\nsub,1,0,1\n007,1,5,\nno,1,5,\nTotal,3,10,1"},
            "line 5: the feeder has an island",
        ),
        ({"buses": BUSES.replace("1000", "NaN")}, "line 3, column 'load_kw'"),
        ({"buses": BUSES.replace("load_kw", "load_mw")}, "column 'load_mw'.* load_kw"),
        ({"buses": BUSES.replace("0.4", "0")}, "line 4: bus 'no' has no positive base"),
        ({"buses": BUSES.replace("load_kvar", "source_voltage_pu")}, "a source at 10 p.u."),
        ({"branches": BRANCHES + "no,no,1,1\n"}, "line 4: branch 'no-no' joins a bus to itself"),
        ({"branches": BRANCHES.replace("_ohm", "_pu")}, "base of these impedances"),
        ({"branches": BRANCHES.replace("x_ohm", "x_ohm,status")}, "column 'status'.* closed"),
        ({"branches": BRANCHES + "no,7,one,1\n"}, "(?s)'7' is not among the buses.*'one' is not a number"),
        ({"regulators": "branch,set_point_pu\nsub-007,120\n"}, "line 2: .* set point far from 1"),
        ({"generators": "bus,p_min_kw,p_max_kw\nno,9,1\n"}, "line 2: .* minimum above its maximum"),
    ],
)
def test_faults_name_their_place(tmp_path, change, words):
    with pytest.raises(InputError, match=words):
        read_feeder(tables(tmp_path, **change))


def test_a_later_format_is_refused(tmp_path):
    (tables(tmp_path) / "feeder-tables.json").write_text('{"format_version": 4}')
    with pytest.raises(InputError, match="upgrade"):
        read_feeder(tmp_path)


def test_lumping_keeps_the_load_and_the_trunk(tmp_path):
    assert lump_secondaries(read_feeder(tables(tmp_path))).feeder.buses.load_kw.tolist() == [0, 1050.5]
    whole = read_feeder("ieee123")
    part = keep_buses(whole, 40).feeder
    assert (part.size, len(part.regulators), part.buses.load_kw.sum()) == (40, 4, 3490)
    kept = [whole.feeder.buses.name.index(name) for name in part.buses.name]
    assert nominal_flow(part).voltage_pu == pytest.approx(
        nominal_flow(whole.feeder).voltage_pu[kept], abs=1e-3
    )


def test_bundled_feeders_hold_their_published_load():
    feeders = {name: read_feeder(name).feeder for name in BUNDLED}
    published_kw = [3466, 1769, 2457, 3490, 10773.17, 10773.17, 55]
    assert [feeder.buses.load_kw.sum() for feeder in feeders.values()] == pytest.approx(published_kw)
    assert [feeder.circuit.loads.kw.sum() for feeder in feeders.values()] == pytest.approx(published_kw)
    assert all(nominal_flow(feeder).solved for feeder in feeders.values())
    assert sum(np.isnan(feeder.buses.x).sum() for feeder in feeders.values()) == 2  # At european-lv's source.
    assert len(feeders["ieee8500"].circuit.nodes.bus) == 8531
    assert feeders["feeder1500"].size == 1500
    assert {"15", "17", "23", "60", "76", "90", "110"} <= set(feeders["ieee123"].buses.name)


@pytest.mark.slow
def test_bundled_feeders_need_no_heavy_library():
    code = "import sys, feedermarket.formats.feeders as f; f.read_feeder('ieee13'); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not {"opendssdirect", "pandapower", "pandas", "numba"} & set(loaded)


@pytest.mark.slow
def test_bundled_tables_are_what_the_command_makes(shared, tmp_path):
    models = shared / "data/feeders/opendss/ieee123"
    assert (
        command(models / "IEEE123Master.dss", "--coordinates", models / "BusCoords.dat", "--save", tmp_path)
        == 0
    )
    made, bundled = (nominal_flow(read_feeder(source).feeder) for source in (tmp_path, "ieee123"))
    assert made.voltage_pu == pytest.approx(bundled.voltage_pu, abs=1e-7)
    made, bundled = (nominal_circuit_flow(read_feeder(each).feeder.circuit) for each in (tmp_path, "ieee123"))
    assert made.voltage_pu == pytest.approx(bundled.voltage_pu, abs=1e-7)


def test_json_is_alone_and_knows_merged_buses(capsys):
    assert command("ieee123", "--json") == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["load_kw"], len(printed["voltage_pu"])) == (3490, 132)
    assert printed["voltage_pu"]["160"] == printed["voltage_pu"]["60"]


def test_save_never_overwrites_unasked(tmp_path):
    assert command("ieee13", "--save", tables(tmp_path)) == 2
    assert (tmp_path / "buses.csv").read_text() == BUSES
    assert command("ieee13", "--save", tmp_path, "--overwrite") == 0
    assert read_feeder(tmp_path).feeder.buses.load_kw.sum() == 3466


def test_a_feeder_that_cannot_carry_its_load_prints_no_voltages(tmp_path, capsys):
    assert command(tables(tmp_path, BUSES.replace("1000", "1e6")), "--json") == 2
    assert capsys.readouterr().out == ""
