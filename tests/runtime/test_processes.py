"""A local run, in a process of its own: it stays on loopback, and leaves nothing behind however it ends."""

import contextlib
import ipaddress
import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

import feedermarket
from benchmarks.recovery import descendants, running, survivors, wait_for_slot
from tests.runtime.village import SCENARIO, assert_same_day, village

SLOW = {"horizon.slots": 48, "horizon.slot_minutes": 30}
"""Long enough for a signal to arrive before the day ends."""


def addresses_in_use(processes):
    found = set()
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            found |= {end.ip for each in process.net_connections() for end in (each.laddr, each.raddr) if end}
    return [getattr(address, "ipv4_mapped", None) or address for address in map(ipaddress.ip_address, found)]


def test_a_run_ends_in_order_on_any_signal_and_then_resumes(tmp_path):
    options = ["--resume", "--actors", "1", *(f"--set={key}={value}" for key, value in SLOW.items())]
    for slot, number, status in [
        (0, signal.SIGINT, 130),
        (12, signal.SIGTERM, 130),
        (24, signal.SIGKILL, -9),
    ]:
        with running(str(SCENARIO), tmp_path, *options) as run:
            wait_for_slot(run, tmp_path, slot + 1)
            run.suspend()
            rays = descendants(run.pid)
            addresses, scratch = addresses_in_use([run, *rays]), Path(rays[0].cwd())
            run.send_signal(number)
            run.resume()
            said = run.communicate()[0]
        assert addresses and all(address.is_loopback for address in addresses)
        assert run.returncode == status and "Traceback" not in said, said
        assert number == signal.SIGKILL or "run again with --resume" in said
        assert not survivors(rays, grace_s=20 if number == signal.SIGKILL else 0)
        assert not scratch.exists()
    resumed = feedermarket.run(village(**SLOW), tmp_path, placement="inline", resume=True)
    assert_same_day(resumed, feedermarket.run(village(**SLOW), placement="inline"))


CALLER = """
import os, signal, sys
import psutil, ray, feedermarket

def settings():
    return dict(os.environ), os.getcwd(), signal.getsignal(signal.SIGTERM), signal.getsignal(signal.SIGINT)

before = settings()
assert feedermarket.run(sys.argv[1], actors=1).status == "cleared"
assert settings() == before and not ray.is_initialized() and not psutil.Process().children()
"""


@pytest.mark.parametrize("home", ["home", "file/unwritable"])
def test_a_run_leaves_its_caller_as_it_was(tmp_path, home):
    """The caller has imported Ray, names a cluster in its environment, and has an agents.py of its own."""
    (tmp_path / "home").mkdir()
    (tmp_path / "file").touch()
    (tmp_path / "agents.py").write_text("raise SystemExit('this hides the package')")
    environment = os.environ | {"HOME": str(tmp_path / home), "RAY_ADDRESS": "127.0.0.1:1"}
    command = [sys.executable, "-P", "-c", CALLER, SCENARIO]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert not list(tmp_path.rglob("ray_bootstrap_config.yaml"))
