"""Windows and macOS, by mocks of the ways in which they differ from Linux. No Ray is started."""

import os
import pickle
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest

import feedermarket
from feedermarket.child_process import child_process, last_words
from feedermarket.results import saving
from feedermarket.store import run_store
from tests.helpers.village import SCENARIO, interrupt, village

PRELUDE = """
import os, resource, subprocess, sys, types
from pathlib import Path
from unittest import mock
import psutil

def inherited_input():
    code = "import os; print(os.path.samestat(os.fstat(0), os.stat(os.devnull)))"
    return "null" if subprocess.check_output([sys.executable, "-c", code]).strip() == b"True" else "pipe"

def keep(address):
    from feedermarket.hosting import keeper
    keeper._start = lambda *_: types.SimpleNamespace(gcs_address=address(), dead_processes=list)
    keeper._TAKE_DOWN_S = 0.3
    keeper.main(Path.cwd(), 1, 1, "")
"""


@pytest.fixture
def child(tmp_path):
    def start(code):
        (tmp_path / "home").mkdir()
        (tmp_path / "child.py").write_text(PRELUDE + code)
        return child_process(tmp_path / "child.py", [], {}, tmp_path / "home")

    return start


def test_rays_processes_inherit_the_null_device_and_the_keeper_still_ends_with_its_owner(child, tmp_path):
    """On Windows, a Python hangs at its start if another process is reading its standard input."""
    with child("keep(inherited_input)") as (keeper, log):
        assert keeper.stdout.readline() == b"null\n", last_words(log)
        keeper.stdin.close()
        assert keeper.wait(60) == 0 and not (tmp_path / "home").exists()


def test_the_driver_reads_its_calls_apart_from_standard_input(child):
    code = """
sys.modules["feedermarket.hosting.driver"] = driver = mock.Mock()
driver.Driver().call = lambda *_: inherited_input()
from feedermarket.hosting.driver_process import _serve
_serve()
"""
    with child(code) as (driver, _):
        driver.stdin.write(pickle.dumps(("nodes", ())))
        driver.stdin.flush()
        assert pickle.load(driver.stdout) == ("null", None)


@pytest.mark.slow
def test_opendss_loads_with_no_pipe_on_standard_input(child):
    code = """
sys.modules["feedermarket.formats.feeders.opendss.engine"] = engine = mock.Mock()
sys.modules["feedermarket.formats.feeders.opendss.examine"] = mock.Mock()
engine.Engine = lambda _: sys.exit(inherited_input())
from feedermarket.formats.feeders.opendss.child import main
main(Path("feeder.dss"), Path.cwd())
"""
    with child(code) as (process, log):
        assert process.wait(60) == 1 and last_words(log) == "null"


def test_the_keeper_ends_although_windows_denies_access_to_a_process(child, tmp_path):
    code = """
denied = mock.Mock(side_effect=psutil.AccessDenied)
psutil.Process.children, psutil.wait_procs = lambda *_, **__: [mock.Mock(kill=denied)], denied
keep(str)
"""
    with child(code) as (keeper, _):
        keeper.stdin.close()
        assert keeper.wait(60) == 0 and not (tmp_path / "home").exists()


def test_the_node_may_open_more_files_than_macos_starts_with(child):
    code = """
resource.setrlimit(resource.RLIMIT_NOFILE, (256, 1000))
keep(lambda: resource.getrlimit(resource.RLIMIT_NOFILE)[0])
"""
    with child(code) as (keeper, _):
        assert keeper.stdout.readline() == b"1000\n"


@pytest.mark.slow
def test_a_name_outside_the_code_page_of_redirected_output_is_escaped(tmp_path):
    command = [sys.executable, "-m", "feedermarket", "run", SCENARIO, "--placement=inline", "--set=name=母线"]
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, check=False)
    assert done.returncode == 0 and rb"\u6bcd\u7ebf: 4 of 4" in done.stdout, done.stderr


def test_a_file_that_a_scanner_holds_for_a_moment_is_still_replaced(tmp_path, monkeypatch):
    refusals = [PermissionError(), PermissionError()]

    def replace(draft, path):
        if refusals:
            raise refusals.pop()
        os.replace(draft, path)

    monkeypatch.setattr(saving, "sys", mock.Mock(platform="win32"))
    monkeypatch.setattr(Path, "replace", replace)
    saving.write_whole(tmp_path / "state", "new")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["new"]


def test_the_command_to_resume_is_quoted_as_windows_reads_it(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(run_store, "sys", mock.Mock(platform="win32"))
    interrupt(village(), tmp_path / "my run", slots=1)
    assert f'--out "{tmp_path / "my run"}"' in caplog.text


def test_a_result_opens_without_pread(clean, tmp_path, monkeypatch):
    monkeypatch.delattr(os, "pread")
    for module in ("result", "saving"):
        monkeypatch.setattr(f"feedermarket.results.{module}.CAN_STAY_OPEN", False)
    monkeypatch.setattr("feedermarket.results.saving.LARGE_TABLE_BYTES", 0)
    assert feedermarket.run(village(), tmp_path, placement="inline").prices.equals(clean.prices)
