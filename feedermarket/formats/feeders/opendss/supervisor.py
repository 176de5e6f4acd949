"""Running OpenDSS in a child process, so that a crash or a runaway is a fault of the file and no more."""

import subprocess
import tempfile
import time
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path

import psutil

from feedermarket.child_process import child_process, last_words
from feedermarket.errors import InputError, RunError, refuse
from feedermarket.formats.feeders.opendss.child import (
    MEMORY_GB,
    PROCESSOR_SECONDS,
    Position,
    decode,
    read_position,
)
from feedermarket.formats.feeders.opendss.survey import Answer, DssModel

_CHILD = Path(__file__).with_name("child.py")
_WATCH_SECONDS = 0.02
_CLOCK_OVER_PROCESSOR = 10
"""A busy machine must not fail a sound model, so the clock only ends a child that waits for ever."""


def examine_in_child(path: Path) -> DssModel:
    outcome = _attempt(path)
    if isinstance(outcome, Position):
        fix = "complete or remove the element: look for a missing part, or a list that does not fit its count"
        raise _fault(path, _cause_of_crash(path, outcome), "OpenDSS crashes on this", fix)
    if outcome.failure:
        raise RunError(
            f"feedermarket failed in its own code while it read {path} ({outcome.failure}). "
            "Please report this, with the model and the versions of Python and numpy."
        )
    if outcome.model is None:
        raise InputError(outcome.faults)
    return outcome.model


def _attempt(path: Path, statements: int | None = None) -> Answer | Position:
    """The answer for the model, or for its first statements. After a crash, where the child had got to."""
    # Windows cannot remove a file that a dying child or a virus scanner still holds.
    temporary = tempfile.TemporaryDirectory(prefix="feedermarket-", ignore_cleanup_errors=True)
    with temporary as folder, ThreadPoolExecutor(1) as reader:
        scratch = Path(folder)
        arguments = [str(path), folder, *([] if statements is None else [str(statements)])]
        try:
            with child_process(_CHILD, arguments, {"OPENBLAS_NUM_THREADS": "1"}) as (child, log):
                assert child.stdout
                # Not `communicate`, which closes the child's input: the child takes that for our death.
                output = reader.submit(child.stdout.read)
                _watch(child, output, path, scratch)
                complaints = last_words(log)
        except InputError as error:
            return Answer(None, error.faults)
        position = read_position(scratch)
    if not position.file:
        reason = complaints.rpartition("\n")[2] or "no reason was given"
        raise RunError(f"OpenDSS could not be started ({reason}). Check that opendssdirect.py is installed.")
    if not output.result():
        return position
    try:
        return decode(Answer, output.result())
    except ValueError as error:
        return Answer(None, failure=f"its child process's answer cannot be read: {error}")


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


def _watch(child: subprocess.Popen[bytes], output: Future[bytes], path: Path, scratch: Path) -> None:
    """Wait for the end of the child's output, unless it exceeds a limit first."""
    started = time.monotonic()
    while not wait([output], _WATCH_SECONDS).done:
        position = read_position(scratch)
        try:
            process = psutil.Process(position.process or child.pid)
            used_gb, used_seconds = process.memory_info().rss / 2**30, sum(process.cpu_times()[:2])
        except psutil.Error:  # It has just ended.
            used_gb = used_seconds = 0
        most_gb = MEMORY_GB.after(position.bytes_read)
        most_seconds = PROCESSOR_SECONDS.after(position.bytes_read)
        if used_gb > most_gb:
            problem = f"OpenDSS needs more than the limit of {most_gb:.2g} GB of memory"
            raise _fault(path, position, problem, "lower counts such as npts, or import a part of the model")
        if max(used_seconds, (time.monotonic() - started) / _CLOCK_OVER_PROCESSOR) > most_seconds:
            problem = f"OpenDSS has not finished within the limit of {most_seconds:.0f} s"
            raise _fault(path, position, problem, "remove what it is stuck on, or import a part of the model")


def _fault(path: Path, position: Position, problem: str, fix: str) -> InputError:
    return refuse(position.file or path, f"line {position.line}" if position.line else "", problem, fix)
