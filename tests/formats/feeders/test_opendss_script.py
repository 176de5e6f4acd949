"""OpenDSS scripts as utilities write them."""

import os
from pathlib import Path

import pytest
from opendssdirect import dss

from feedermarket.errors import InputError
from feedermarket.formats.feeders import read_feeder

PLAIN = """
new circuit.t basekv=12.47 bus1=s r1=0 x1=0.0001 r0=0 x0=0.0001
new line.l bus1=s bus2=a r1=1 x1=2 length=1 c1=100 c0=100
new load.a bus1=a kv=12.47 kw=100 kvar=20
set voltagebases=[12.47]
calcvoltagebases
"""


def read(tmp_path, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_feeder(tmp_path / next(iter(files)))


def tree(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


@pytest.mark.slow
def test_windows_project(tmp_path):
    imported = read(
        tmp_path,
        {
            "Run.DSS": "Set DataPath=C:\\Reports\r\nCompile (C:\\Users\\me\\MODEL\\master.dss)\r\n"
            "Buscoords xy.CSV\r\nSolve mode=yearly number=8760\r\nPlot profile\r\n",
            "Model/Master.dss": "/* New Line.not\nnor this */\nClear\nvar @kv=12.47\n"
            "New object=Circuit.t basekv=@kv bus1=S\n~mvasc3=1e6 mvasc1=1e6 ! 5 \xb0C\n"
            'Redir ".\\SUB DIR\\lines"\nLoad.A.kW=(60 2 *) kvar=20 // doubled\n'
            "Set VoltageB=[@kv]\nCalcV\n".encode("cp1252"),
            "Model/Sub Dir/Lines.dss": "New Line.l S A r1=1, x1=2\nRedirect ..\\Loads.TXT\n".encode("utf-16"),
            "Model/loads.txt": "New Loadshape.day npts=2 mult=(file=Sub Dir\\gone.csv) action=normalize\n"
            'New Loadshape.kw npts=2 mult=(file="sub dir\\KW.csv") useactual=yes\n'
            "New Load.a phases=3 a 12.47 100 daily=day\nNew Load.b bus1=a kv=12.47 pf=1 yearly=kw\n",
            "Model/Sub Dir/kw.csv": "30\n45\n",
            "Model/XY.csv": "bus,x,y\nS, 0, 1\nA 5 6\n",
        },
    )
    buses = imported.feeder.buses
    assert buses.name == ("s", "a")
    assert (buses.load_kw.tolist(), buses.x.tolist(), buses.y.tolist()) == ([0, 120 + 45], [0, 5], [1, 6])
    assert set(imported.files) == {path for path in tree(tmp_path) if path.is_file()}


@pytest.mark.slow
def test_nothing_is_written_started_or_loaded(tmp_path, monkeypatch):
    effects = f"""
new loadshape.s npts=2 mult=[1 2] act=dblsave
new energymeter.m line.l 1 action=save
new monitor.m line.l 1
new generator.g bus1=a kv=12.47 kw=10 userm={tmp_path}/model.so debug=yes
new fault.f bus1=a phases=3
set demandinterval=true log=yes recorder=yes editor=touch datapath={tmp_path}
solve
show voltages
export voltages {tmp_path}/v.csv
ex monitor m
save circuit dir={tmp_path}/saved
dump line.l
doscmd touch {tmp_path}/ran
fileedit master.dss
"""
    (tmp_path / "master.dss").write_text(PLAIN + effects)
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    before = tree(tmp_path)
    imported = read_feeder("../master.dss")
    assert tree(tmp_path) == before
    assert Path(os.getcwd()).name == "elsewhere"
    assert imported.solution.voltage_pu["a"] > 0.99
    for left_out in ("Command show", "generator usermodel (g)", "fault (f)"):
        assert left_out in " ".join(imported.notes)


@pytest.mark.slow
def test_one_import_leaves_no_trace_in_the_next_or_in_the_callers_engine(tmp_path):
    dss.Commands("clear\nnew circuit.mine")
    charging = [
        read(tmp_path, {"m.dss": start + PLAIN}).feeder.branches.charging_pu[0]
        for start in ("set defaultbasefrequency=50", "")
    ]
    assert charging[0] / charging[1] == pytest.approx(50 / 60, rel=1e-4)
    assert dss.Circuit.Name() == "mine"


@pytest.mark.usefixtures("opendss_in_process")
def test_the_files_own_multiplier_and_band(tmp_path):
    more = "new load.b bus1=a kv=12.47 kw=10 status=fixed\nset loadmult=0.5 normvminpu=0.92"
    buses = read(tmp_path, {"m.dss": PLAIN + more}).feeder.buses
    assert (buses.load_kw[1], buses.voltage_min_pu[1], buses.voltage_max_pu[1]) == (60, 0.92, 1.05)


@pytest.mark.parametrize(
    ("lines", "load_kw", "words"),
    [
        ("new load.a bus1=a kv=12.47 kw=50", 50, "Defined twice, and the later values count: load.a"),
        ("set allowduplicates=yes\nnew load.a bus1=a kv=12.47 kw=50", 150, "a number after its name: load.a"),
        ("solve\nset frequency=300", 100, "Solved at the source's 60 Hz"),
        ("set basefrequency=50", 100, "run again with that frequency"),
        ("new load.z bus1=lone kw=0\nnew pvsystem.roof bus1=lone", 100, "load.z, pvsystem.roof"),
        (
            "new transformer.t buses=[a b] kvs=[12.47 4.16] wdg=2 kva=5000",
            100,
            "2 of 2 branches have no rating",
        ),
        (
            "new autotrans.t buses=[a b] conns=[s w] kvs=[12.47 4.16] kvas=[900 900] xhx=3\n"
            "new regcontrol.r transformer=t winding=2 vreg=122 ptratio=20",
            100,
            "regulators r keep their nominal-load taps",
        ),
    ],
)
@pytest.mark.usefixtures("opendss_in_process")
def test_untidy_models_import_with_a_note(tmp_path, lines, load_kw, words):
    imported = read(tmp_path, {"m.dss": PLAIN.replace("set voltagebases", f"{lines}\nset voltagebases")})
    assert imported.feeder.buses.load_kw.sum() == load_kw
    assert words in " ".join(imported.notes)


@pytest.mark.usefixtures("opendss_in_process")
def test_what_is_not_used_gets_a_note_unless_nothing_is_lost(tmp_path):
    lines = """
set loadmodel=admittance loadmlut=2 markswitches=yes maxiter=50 mode=snap year=0
load.a.model=1 numcust=3 vminnorm=0.9 qqq=1
new gizmo.g size=1
~ colour=red
new pvsystem2.p bus1=a kv=12.47 pmpp=100 kva=100 pctpmpp=40 kvarlimit=20 balanced=no
summary
"""
    imported = read(tmp_path, {"m.dss": PLAIN + lines})
    assert [note for note in imported.notes if note.startswith("Not used")] == [
        "Not used: Set loadmodel: a device's power does not depend on its voltage here.",
        "Not used: Set loadmlut, load qqq (a), gizmo (g): unknown to this reader.",
        "Not used: load vminnorm (a): voltage limits are the circuit's or the scenario's.",
    ]
    assert imported.feeder.generators[0].p_max_kw == pytest.approx(40, abs=0.01)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("redirect lines.dss", "line 7: there is no file 'lines.dss'"),
        ("redirect M.DSS", "line 7: 'M.DSS' redirects in a circle"),
        (
            "new line.m bus1=a bus2=b lenght=2",
            "line 7: 'lenght' is not a property of line. Fix: write length",
        ),
        ("new line.m bus1=a bus2=b linecode=absent", "line 7: OpenDSS says"),
        ("new lien.m bus1=a", "line 7: 'lien' is not a class"),
        ("new generic5.w bus1=a", "line 7: generic5 (w) cannot be read"),
        ("new windgen.w bus1=a rad=long", "line 7: rad is 'long', which is no number"),
        ("new linecode.c enabled=no", "line 7: 'enabled' is not a property of linecode"),
        ("vsource.source.frequency=50", "a Vsource has 50 Hz and the solution 60 Hz"),
        ("set cktmodel=positive", "has a source of several phases"),
        ("frobnicate", "line 7: 'frobnicate' is not an OpenDSS command"),
        ("new line.m bus1=a bus2=b phases=100000", "line 7: phases is above the limit"),
        ("load.a.kw=1e6 vminpu=0 vlowpu=0", "does not converge"),
        ("clear\n~ kw=1", "line 8: no element is named"),
        ("clear", "defines no circuit"),
        ("open line.l 1", "no branch with an impedance leads away"),
        ("vsource.source.pu=0", "no voltage"),
    ],
)
@pytest.mark.usefixtures("opendss_in_process")
def test_faults_name_their_place(tmp_path, line, words):
    with pytest.raises(InputError) as raised:
        read(tmp_path, {"m.dss": PLAIN + line})
    assert words in str(raised.value)
    assert "m.dss" in str(raised.value)


@pytest.mark.usefixtures("opendss_in_process")
def test_a_singular_circuit_does_not_pass_for_one_without_load(tmp_path):
    stray = "new line.m phases=1 bus1=a.1 bus2=b.1\nnew pvsystem.z bus1=b.2 phases=1 pmpp=10\n"
    with pytest.raises(InputError, match="no voltage"):
        read(tmp_path, {"m.dss": PLAIN.replace("set voltagebases", stray + "set voltagebases")})
