"""Measure one job in a fresh process, so that its peak memory is its own and it can be stopped."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal

import psutil

from feedermarket.errors import RunError

_SAMPLE_SECONDS = 0.25
_SAMPLING_SHARE = 0.02
"""The share of one core that sampling may take. Reading memory maps would else lengthen the measured time."""
_MEMORY_SHARE = 0.8
"""A job is stopped at this share of the memory that was free at its start, before the machine swaps."""
_STOP_SECONDS = 20.0
"""How long a job that is told to stop may take to shut Ray down."""


@dataclass(frozen=True)
class Measurement:
    ending: Literal["finished", "time_limit", "memory_limit"]
    answer: dict[str, Any]
    """The job's figures. Empty unless it finished."""
    peak_mb: float
    """The peak memory of the job's process and all that it started, together."""


def measure(job: str, scenario_yaml: str, setting: str, deadline_s: float = float("inf")) -> Measurement:
    """Run the job `market` or `central` in a fresh process.

    `setting` is the market's placement, as in `pooled` or `pooled:2` for two actors, or the time limit.
    """
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "scenario.yaml").write_text(scenario_yaml, "utf-8")
        # The child imports this copy of the package, and nothing from the working folder.
        paths = filter(None, [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")])
        with (folder / "log").open("wb") as log:
            child = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, job, name, setting],
                stdout=log,
                stderr=log,
                env={**os.environ, "PYTHONPATH": os.pathsep.join(paths)},
            )
        try:
            stopped, peak_mb = _watch(child, deadline_s)
        finally:
            _stop(child)
        if stopped:
            return Measurement(stopped, {}, peak_mb)
        if child.returncode:
            last_words = (folder / "log").read_text("utf-8", "replace").strip().splitlines()[-3:]
            raise RunError(
                "\n".join([f"The {job} measurement ended with status {child.returncode}.", *last_words])
            )
        return Measurement("finished", json.loads((folder / "answer.json").read_text("utf-8")), peak_mb)


def _watch(
    child: subprocess.Popen[bytes], deadline_s: float
) -> tuple[Literal["time_limit", "memory_limit"] | None, float]:
    started, peak_mb = time.monotonic(), 0.0
    most_mb = _MEMORY_SHARE * psutil.virtual_memory().available / 1e6
    while child.poll() is None:
        spent = time.process_time()
        peak_mb = max(peak_mb, _family_mb(child.pid))
        pause = max(_SAMPLE_SECONDS, (time.process_time() - spent) / _SAMPLING_SHARE)
        if peak_mb > most_mb:
            return "memory_limit", peak_mb
        if time.monotonic() - started > deadline_s:
            return "time_limit", peak_mb
        with suppress(subprocess.TimeoutExpired):
            child.wait(pause)
    return None, peak_mb


def _family_mb(pid: int) -> float:
    total = 0
    with suppress(psutil.Error):
        root = psutil.Process(pid)
        for process in root, *root.children(recursive=True):
            with suppress(psutil.Error):  # It may end while it is being read.
                memory = process.memory_full_info()
                total += getattr(memory, "pss", memory.rss)  # PSS counts a shared page once.
    return total / 1e6


def _stop(child: subprocess.Popen[bytes]) -> None:
    child.terminate()
    try:
        child.wait(_STOP_SECONDS)
    except subprocess.TimeoutExpired:
        child.kill()
        child.wait()


def _do(job: str, folder: Path, setting: Any) -> None:
    from feedermarket.api import run
    from feedermarket.results.saving import json_text
    from feedermarket.scenario.building import build_case
    from feedermarket.scenario.loading import load_scenario

    scenario = load_scenario(folder / "scenario.yaml")
    if job == "market":
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that Ray is shut down in order.
        placement, _, actors = setting.partition(":")
        result = run(scenario, folder / "run", placement=placement, actors=int(actors or 0) or None)
        answer = {**result.summary, "statuses": result.slots.status.tolist()}
    else:
        from feedermarket.central.verify import verify

        answer = asdict(verify(build_case(scenario), [0], float(setting))[0])
    (folder / "answer.json").write_text(json_text(answer), "utf-8")


if __name__ == "__main__":
    _do(sys.argv[1], Path(sys.argv[2]), sys.argv[3])
