"""Running OpenDSS in a child process, so that a crash or a runaway is a fault of the file and no more."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

import feedermarket
from feedermarket.errors import InputError, RunError, refuse
from feedermarket.formats.feeders.opendss import limits
from feedermarket.formats.feeders.opendss.findings import Answer, Findings
from feedermarket.formats.feeders.opendss.progress import Position, read_position
from feedermarket.formats.feeders.opendss.transport import decode

_CHILD = "feedermarket.formats.feeders.opendss.child"
_WATCH_SECONDS = 0.02


def examine_in_child(path: Path) -> Findings:
    outcome = _attempt(path)
    if isinstance(outcome, Position):
        fix = "complete or remove the element: look for a missing part, or a list that does not fit its count"
        raise _fault(path, _cause_of_crash(path, outcome), "OpenDSS crashes on this", fix)
    if outcome.findings is None:
        raise InputError(outcome.faults)
    return outcome.findings


def _attempt(path: Path, statements: int | None = None) -> Answer | Position:
    """The answer for the model, or for its first statements. After a crash, where the child had got to."""
    with tempfile.TemporaryDirectory(prefix="feedermarket-") as folder:
        scratch = Path(folder)
        try:
            with _child([str(path), folder, *([] if statements is None else [str(statements)])]) as child:
                output, complaints = _watch(child, path, scratch)
        except InputError as error:
            return Answer(None, error.faults)
        position = read_position(scratch)
    if not position.file:
        reason = complaints.decode(errors="replace").strip().rpartition("\n")[2] or "no reason was given"
        raise RunError(f"OpenDSS could not be started ({reason}). Check that opendssdirect.py is installed.")
    try:
        return decode(Answer, output)
    except ValueError:
        return position


def _cause_of_crash(path: Path, crash: Position) -> Position:
    """A faulty element often crashes only the next solve. Bisection finds the statement that brings it in."""
    sound, faulty = 0, crash.statements if crash.line else crash.statements + 1
    trial = faulty - 1  # The statement in hand is the likeliest.
    while sound < trial:
        outcome = _attempt(path, trial)
        if isinstance(outcome, Position):
            faulty, crash = trial, outcome
        else:
            sound = trial
        trial = (sound + faulty) // 2
    return crash


@contextlib.contextmanager
def _child(arguments: list[str]) -> Iterator[subprocess.Popen[bytes]]:
    """The child's input is a pipe that is never written. It closes when we die, and the child then ends."""
    their_end, our_end = os.pipe()
    with (
        open(their_end, "rb") as lifeline,
        open(our_end, "wb"),
        subprocess.Popen(
            [sys.executable, "-P", "-m", _CHILD, *arguments],
            stdin=lifeline,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env=_environment(),
            start_new_session=True,  # What Ctrl-C means is for the caller to decide.
        ) as child,
    ):
        try:
            yield child
        finally:
            child.kill()
            child.wait()


def _environment() -> dict[str, str]:
    """The child imports what we do, but nothing from the working folder, which may be the model's."""
    home = str(Path(feedermarket.__file__).parents[1])
    search_path = os.pathsep.join(str(entry) or home for entry in sys.path)
    return os.environ | {"PYTHONPATH": search_path, "OPENBLAS_NUM_THREADS": "1"}


def _watch(child: subprocess.Popen[bytes], path: Path, scratch: Path) -> tuple[bytes, bytes]:
    """The child's output and error output, unless it exceeds a limit first."""
    started = time.monotonic()
    while True:
        with contextlib.suppress(subprocess.TimeoutExpired):
            return child.communicate(timeout=_WATCH_SECONDS)
        try:
            process = psutil.Process(child.pid)
            used_gb, used_seconds = process.memory_info().rss / 2**30, sum(process.cpu_times()[:2])
        except psutil.Error:  # It has just ended.
            used_gb = used_seconds = 0
        position = read_position(scratch)
        most_gb = limits.MEMORY_GB.after(position.bytes_read)
        most_seconds = limits.PROCESSOR_SECONDS.after(position.bytes_read)
        if used_gb > most_gb:
            problem = f"OpenDSS needs more than the limit of {most_gb:.2g} GB of memory"
            raise _fault(path, position, problem, "lower counts such as npts, or import a part of the model")
        if max(used_seconds, (time.monotonic() - started) / limits.CLOCK_OVER_PROCESSOR) > most_seconds:
            problem = f"OpenDSS has not finished within the limit of {most_seconds:.0f} s"
            raise _fault(path, position, problem, "remove what it is stuck on, or import a part of the model")


def _fault(path: Path, position: Position, problem: str, fix: str) -> InputError:
    return refuse(position.file or path, f"line {position.line}" if position.line else "", problem, fix)
