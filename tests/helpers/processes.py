"""A run in a process of its own, and the processes that it starts."""

import contextlib
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

import psutil

from feedermarket.store.array_file import read_arrays
from feedermarket.store.run_folder import CHECKPOINT_FOLDER, STATE_FILE

POLL_S = 0.005


@contextlib.contextmanager
def running(scenario: str, out: Path, *options: str) -> Iterator[psutil.Popen]:
    """`feedermarket run` in a process of its own, with both streams in its `stdout`."""
    command = [sys.executable, "-m", "feedermarket", "run", scenario, "--out", str(out), *options]
    with psutil.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as run:
        try:
            yield run
        finally:
            if run.poll() is None:
                run.kill()


def wait_for_slot(run: psutil.Popen, out: Path, slot: int) -> None:
    state = out / CHECKPOINT_FOLDER / STATE_FILE
    while not state.exists() or read_arrays(state)[0]["slot"] <= slot:
        if run.poll() is not None:
            raise RuntimeError(f"the run ended before slot {slot}:\n{run.stdout.read()}")
        time.sleep(POLL_S)


def descendants(pid: int, title: str = "") -> list[psutil.Process]:
    """The live processes under this one whose command starts with `title`. Ray titles an actor's process."""
    found = []
    for process in psutil.Process(pid).children(recursive=True):
        with contextlib.suppress(psutil.NoSuchProcess):
            if (command := process.cmdline()) and command[0].startswith(title):
                found.append(process)
    return found


def kill(processes: Iterable[psutil.Process]) -> None:
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()


def survivors(processes: list[psutil.Process], grace_s: float) -> list[psutil.Process]:
    def is_alive(process: psutil.Process) -> bool:
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        return False

    deadline = time.monotonic() + grace_s
    while (processes := list(filter(is_alive, processes))) and time.monotonic() < deadline:
        time.sleep(POLL_S)
    return processes
