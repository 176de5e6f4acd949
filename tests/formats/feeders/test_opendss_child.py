"""OpenDSS's crashes and runaways end in its own process."""

import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from feedermarket.errors import InputError, RunError
from feedermarket.formats.feeders import read_feeder
from feedermarket.formats.feeders.opendss import supervisor
from feedermarket.formats.feeders.opendss.child import Allowance, read_position

HEAD = """Clear
New Circuit.t basekv=12.47 bus1=s
New Line.a bus1=s bus2=e length=1 units=km
New Load.e bus1=e kv=12.47 kw=500
"""
ENDLESS = f'New Load.{"a" * 60} bus1=e\nBatchEdit "Load.^(a|aa)+(a|aa)+(a|aa)+b" kw=1'
"""The pattern backtracks for hours."""
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and resource limits")


def write(folder, lines):
    (folder / "m.dss").write_text(HEAD + lines)
    return folder / "m.dss"


def fault(path):
    before = psutil.Process().children()
    with pytest.raises(InputError) as raised:
        read_feeder(path)
    assert set(psutil.Process().children()) <= set(before)
    (only,) = raised.value.faults
    return only


@pytest.mark.slow
def test_a_crash_in_a_later_solve_is_traced_to_its_element(tmp_path):
    (tmp_path / "meters.dss").write_text("! Meters\nNew EnergyMeter.m\n~ kvanormal=5\n")
    found = fault(write(tmp_path, "Redirect meters.dss\n~ kvaemerg=9\nNew Load.f bus1=e\nSolve"))
    assert (found.file, found.place) == (str(tmp_path / "meters.dss"), "line 2")
    assert "crashes" in found.problem


@pytest.mark.slow
def test_time_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(supervisor, "PROCESSOR_SECONDS", Allowance(2, 0, 2))
    assert "not finished within the limit of 2 s" in fault(write(tmp_path, ENDLESS)).problem


@pytest.mark.slow
def test_memory_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(supervisor, "MEMORY_GB", Allowance(0.3, 0, 0.3))
    found = fault(write(tmp_path, "".join(f"New Loadshape.s{n} npts=1e7 mult=[1]\n" for n in range(12))))
    assert "limit of 0.3 GB" in found.problem
    assert 5 < int(found.place.removeprefix("line ")) <= 16


@pytest.mark.slow
def test_threads_read_side_by_side_and_import_nothing_from_the_working_folder(tmp_path, monkeypatch):
    for kw in (1, 2):
        (tmp_path / f"{kw}.dss").write_text(f"{HEAD}load.e.kw={kw}")
    (tmp_path / "opendssdirect.py").write_text("raise SystemExit")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", ["", *sys.path])
    with ThreadPoolExecutor() as pool:
        feeders = [imported.feeder for imported in pool.map(read_feeder, ["1.dss", "2.dss"])]
    assert [feeder.buses.load_kw.sum() for feeder in feeders] == [1, 2]


def test_a_child_that_cannot_start_is_no_fault_of_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(supervisor, "_CHILD", tmp_path / "child.py")
    (tmp_path / "child.py").write_text("import absent_module")
    with pytest.raises(RunError, match="No module named 'absent_module'"):
        read_feeder(write(tmp_path, ""))


def start_child_with(code, folder, monkeypatch):
    """The code runs first, and sees the child's module as `child`."""
    (folder / "child.py").write_text(
        "import os, sys\nfrom pathlib import Path\nfrom feedermarket.formats.feeders.opendss import child\n"
        f"{code}\nchild.main(*map(Path, sys.argv[1:3]), *map(int, sys.argv[3:]))"
    )
    monkeypatch.setattr(supervisor, "_CHILD", folder / "child.py")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "words"),
    [
        (
            "from feedermarket.formats.feeders.opendss import examine\nexamine.survey = None",
            "TypeError.*examine",
        ),
        (
            "from feedermarket.formats.feeders.opendss import examine\nexamine.Answer = slice",
            "not plain data",
        ),
        ("child.encode = lambda answer: b'[1]'", "answer cannot be read"),
    ],
)
def test_a_fault_of_our_own_is_no_fault_of_the_file(tmp_path, monkeypatch, code, words):
    start_child_with(code, tmp_path, monkeypatch)
    with pytest.raises(RunError, match=f"in its own code.*{words}"):
        read_feeder(write(tmp_path, ""))


MACOS = """
import resource
def setrlimit(name, limits, real=resource.setrlimit):
    if name == resource.RLIMIT_DATA:
        raise ValueError("current limit exceeds maximum limit")
    real(name, limits)
resource.setrlimit = setrlimit
"""


@pytest.mark.slow
@posix_only
def test_a_system_may_refuse_the_bound_on_memory(tmp_path, monkeypatch):
    start_child_with(MACOS, tmp_path, monkeypatch)
    assert read_feeder(write(tmp_path, "")).feeder.buses.load_kw.sum() == 500


WINDOWS = """
import subprocess
if not os.environ.get("LAUNCHED"):  # As python.exe does in a virtual environment.
    sys.exit(subprocess.call([sys.executable, *sys.argv], env=os.environ | {"LAUNCHED": "1"}))
def on_import(event, arguments):
    if event == "import" and arguments[0].endswith("opendss.engine"):
        assert os.path.samestat(os.fstat(0), os.stat(os.devnull)), "a library hangs on the awaited input"
sys.addaudithook(on_import)
child.sys = type("sys", (), {"platform": "win32", "modules": sys.modules})
"""


@pytest.mark.slow
@posix_only
def test_a_child_behind_a_launcher_is_watched_and_loads_the_engine_without_input(tmp_path, monkeypatch):
    start_child_with(WINDOWS, tmp_path, monkeypatch)
    monkeypatch.setattr(supervisor, "MEMORY_GB", Allowance(0.3, 0, 0.3))
    found = fault(write(tmp_path, "".join(f"New Loadshape.s{n} npts=1e7 mult=[1]\n" for n in range(12))))
    assert "limit of 0.3 GB" in found.problem


def test_the_temporary_folder_may_have_spaces_and_accents(tmp_path, monkeypatch):
    (folder := tmp_path / "José Núñez").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    (folder / "día.csv").write_text("1\n0.5\n")
    path = write(folder, "Redirect more.dss")
    (folder / "more.dss").write_text("New Loadshape.s npts=2 csvfile=día.csv\nload.e.daily=s", "utf-8")
    assert read_feeder(path).feeder.profiles[0].of_kw.tolist() == [1, 0.5]


def unguarded_script(folder, lines, monkeypatch):
    (folder / "temporary").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder / "temporary"))
    (folder / "study.py").write_text(
        f"import signal, sys\nsys.path[:0] = {sys.path!r}\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "from feedermarket.formats.feeders import read_feeder\n"
        f"feeder = read_feeder({str(write(folder, lines))!r}).feeder\n"
        "print(feeder.size, {'dss', 'opendssdirect'} & set(sys.modules))"
    )
    return [sys.executable, folder / "study.py"]


@pytest.mark.slow
def test_a_script_needs_no_guard_and_never_loads_the_engine(tmp_path, monkeypatch):
    printed = subprocess.check_output(unguarded_script(tmp_path, "", monkeypatch), text=True)
    assert printed.strip() == "2 set()"


def wait_until(condition):
    for _ in range(6000):
        if condition():
            return
        time.sleep(0.02)
    pytest.fail("the awaited state never came")


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.slow
@posix_only
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_the_child_is_confined_and_ends_with_its_parent(tmp_path, monkeypatch, name):
    temporary = tmp_path / "temporary"
    with subprocess.Popen(unguarded_script(tmp_path, ENDLESS, monkeypatch)) as parent:
        try:
            wait_until(lambda: any(read_position(scratch).line == 6 for scratch in temporary.glob("feed*")))
            (child,) = psutil.Process(parent.pid).children()
            if sys.platform == "linux":
                assert child.rlimit(psutil.RLIMIT_FSIZE) == child.rlimit(psutil.RLIMIT_CORE) == (0, 0)
        finally:
            parent.send_signal(getattr(signal, name))
    wait_until(lambda: has_ended(child))
    assert not list(temporary.iterdir())
