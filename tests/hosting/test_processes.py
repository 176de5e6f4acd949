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
from tests.helpers.processes import descendants, kill, running, survivors, wait_for_slot
from tests.helpers.village import SCENARIO, assert_same_day, run_with, village

pytestmark = pytest.mark.slow

LONG_DAY = {"horizon.slots": 48, "horizon.slot_minutes": 30}
"""Long enough for a signal to arrive before the day ends."""


def addresses_in_use(processes):
    found = set()
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            found |= {end.ip for each in process.net_connections() for end in (each.laddr, each.raddr) if end}
    return [getattr(address, "ipv4_mapped", None) or address for address in map(ipaddress.ip_address, found)]


def test_a_run_ends_in_order_on_any_signal_and_then_resumes(tmp_path):
    options = ["--resume", "--actors", "1", *(f"--set={key}={value}" for key, value in LONG_DAY.items())]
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
            commands = " ".join(word for process in rays for word in process.cmdline())
            guarded = (scratch / "ray_bootstrap_config.yaml").exists()
            run.send_signal(number)
            run.resume()
            said = run.communicate()[0]
        assert addresses and all(address.is_loopback for address in addresses)
        # Ray's one caller of cloud metadata addresses is the dashboard, and this file would stop it too.
        assert "dashboard.py" not in commands and guarded
        assert run.returncode == status and "Traceback" not in said, said
        assert number == signal.SIGKILL or "run again with --resume" in said
        assert not survivors(rays, grace_s=20 if number == signal.SIGKILL else 0)
        assert not scratch.exists()
    resumed = feedermarket.run(village(**LONG_DAY), tmp_path, placement="inline", resume=True)
    assert_same_day(resumed, feedermarket.run(village(**LONG_DAY), placement="inline"))


def test_the_caller_outlives_the_gcs_and_hears_what_is_saved(tmp_path):
    others = set(descendants(os.getpid()))  # Such as the browser of the report's tests.

    def strike(done):
        if done == 2:
            rays = [process for process in descendants(os.getpid()) if process not in others]
            kill([process for process in rays if process.name() == "gcs_server"])
            survivors(rays, grace_s=30)

    with pytest.raises(
        feedermarket.RunError, match=r"(?s)gcs_server process died.*2 of 4 slots saved"
    ) as stop:
        run_with(village(), strike, out=tmp_path, actors=1)
    assert stop.value.slots_saved == 2 and set(psutil.Process().children()) <= others


CALLER = """
import os, signal, sys
from concurrent.futures import ThreadPoolExecutor
import psutil, ray, feedermarket

def settings():
    return dict(os.environ), os.getcwd(), signal.getsignal(signal.SIGTERM), signal.getsignal(signal.SIGINT)

ray.init = None
before = settings()
with ThreadPoolExecutor() as threads:
    one, other = threads.map(lambda _: feedermarket.run(sys.argv[1], actors=1), range(2))
assert one.status == other.status == "cleared" and one.prices.equals(other.prices)
assert settings() == before and not ray.is_initialized() and not psutil.Process().children()
"""


def test_runs_in_two_threads_clear_and_leave_their_caller_as_it_was(tmp_path):
    """The caller has imported Ray, has the environment of a Ray job, and cannot write to its home."""
    (tmp_path / "file").touch()
    environment = os.environ | {"HOME": str(tmp_path / "file" / "home"), "RAY_ADDRESS": "127.0.0.1:1"}
    environment["RAY_JOB_CONFIG_JSON_ENV_VAR"] = '{"runtime_env": {"working_dir": "gcs://_ray_pkg_01.zip"}}'
    environment["RAY_OVERRIDE_RESOURCES"] = '{"CPU": 0}'
    command = [sys.executable, "-c", CALLER, SCENARIO]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert [file.name for file in tmp_path.iterdir()] == ["file"]
