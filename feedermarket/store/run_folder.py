"""Choosing, locking and emptying the folder of a run."""

import contextlib
import itertools
import re
import shutil
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from feedermarket.errors import InputError, refuse
from feedermarket.options import RunOptions
from feedermarket.results import FILE_NAMES
from feedermarket.results.saving import SCENARIO_FILE, drafts_of
from feedermarket.results.tables import SLOT_TABLES

RESULTS_FOLDER = Path("results")
CHECKPOINT_FOLDER = "checkpoint"
STATE_FILE = "state.bin"
JOURNAL_FILE = "journal.bin"
REPORT_FILE = "report.html"
TRACE_FILE = "trace.csv"
GROWING_FILES = (*(table.file for table in SLOT_TABLES), TRACE_FILE)

_RESULT_FILES = (*FILE_NAMES, REPORT_FILE, TRACE_FILE)
_LOCK_FILE = ".feedermarket.lock"
_CHECKPOINT_FILE = re.compile(r"(state|journal|slot-\d+)\.bin")
_LONGEST_NAME = 60
"""The length of a folder's name, in characters of up to four bytes, under the usual limit of 255 bytes."""


def slot_file(checkpoint_folder: Path, slot: int) -> Path:
    """The file of one slot's rows, in checkpoints of formats 1 and 2."""
    return checkpoint_folder / f"slot-{slot:04d}.bin"


def has_checkpoint(folder: Path) -> bool:
    """Whether the folder holds a checkpoint, even a damaged one."""
    checkpoint = folder / CHECKPOINT_FOLDER
    return any(
        file.exists()
        for file in (checkpoint / STATE_FILE, checkpoint / JOURNAL_FILE, slot_file(checkpoint, 0))
    )


def _numbered(name: str) -> Iterator[Path]:
    stem = re.sub(r"[^\w.-]+", "_", name).strip(".-")[:_LONGEST_NAME] or "run"
    return (RESULTS_FOLDER / (f"{stem}-{count}" if count > 1 else stem) for count in itertools.count(1))


@contextlib.contextmanager
def output_folder(out: Path | None, name: str) -> Iterator[Path]:
    """The folder that was asked for, or else a fresh one, which is removed again if it stays empty."""
    folder = _fresh_folder(name) if out is None else out.expanduser()
    try:
        yield folder
    finally:
        if out is None and not any(folder.glob("[!.]*")):
            shutil.rmtree(folder, ignore_errors=True)


def _fresh_folder(name: str) -> Path:
    """Make results/NAME, or else the first of results/NAME-2, NAME-3 and so on that is free."""
    folders = _numbered(name)
    try:
        RESULTS_FOLDER.mkdir(exist_ok=True)
        while True:
            with contextlib.suppress(FileExistsError):
                (folder := next(folders)).mkdir()
                return folder
    except OSError as error:
        raise _unusable(RESULTS_FOLDER, error) from None


def latest_folder(name: str) -> Path | None:
    """The folder whose checkpoint was saved last, among those that `_fresh_folder` made for this name."""
    pattern = re.compile(rf"{re.escape(next(_numbered(name)).name)}(-\d+)?")
    states = RESULTS_FOLDER.glob(f"*/{CHECKPOINT_FOLDER}/{STATE_FILE}")
    ours = [state for state in states if pattern.fullmatch(state.parents[1].name)]
    return max(ours, key=lambda state: state.stat().st_mtime_ns).parents[1] if ours else None


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder and keep other runs out.

    The system frees the lock however this process ends. On a file system without locks, as some of a cluster
    are, the file itself is the lock, and outlives a process that is killed.
    """
    lock = FileLock(folder / _LOCK_FILE, blocking=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        fix = f"wait for it to end, or choose another --out. If it was killed, delete {lock.lock_file}"
        raise refuse(folder, "", "another run is writing to this folder", fix) from None
    except OSError as error:
        raise _unusable(folder, error) from None
    try:
        yield
    finally:
        lock.release()


def _unusable(folder: Path, error: OSError) -> InputError:
    why = "it is a file" if isinstance(error, FileExistsError) else error.strerror
    return refuse(folder, "", f"results cannot be written here: {why}", "choose another folder with --out")


def run_files(folder: Path) -> list[Path]:
    """The files here whose names a run uses."""
    checkpoint = [
        file for file in folder.glob(f"{CHECKPOINT_FOLDER}/*") if _CHECKPOINT_FILE.fullmatch(file.name)
    ]
    return [file for file in (*(folder / name for name in _RESULT_FILES), *checkpoint) if file.exists()]


def check_free(folder: Path, options: RunOptions, scenario_yaml: str) -> None:
    """Refuse a folder where a new run would replace anything but, if asked to, an earlier run."""
    taken = run_files(folder)
    if (folder / CHECKPOINT_FOLDER).is_file():
        taken = [folder / CHECKPOINT_FOLDER]
    if not taken:
        return
    if not _holds_run(folder):
        names = ", ".join(file.name for file in taken)
        if _begun_by_run(folder, scenario_yaml):
            problem = f"this folder holds an unfinished run, and its {CHECKPOINT_FOLDER} folder is missing"
            fix = f"restore that and --resume, or remove {names} to start again, or choose another --out"
            raise refuse(folder, "", problem, fix)
        raise refuse(folder, "", f"a run would replace {names}, which no run wrote", "choose another --out")
    if not options.overwrite:
        fix = "add --overwrite to replace it, or choose another --out"
        if options.resume:
            problem = "this folder holds a finished run with no checkpoint, of other input or another release"
            raise refuse(
                folder, "", problem, "give --overwrite in place of --resume, or choose another --out"
            )
        if (folder / CHECKPOINT_FOLDER / STATE_FILE).exists():
            fix = f"add --resume to go on with it, {fix}"
        raise refuse(folder, "", "this folder holds another run", fix)


def _holds_run(folder: Path) -> bool:
    if has_checkpoint(folder):
        return True
    summary = folder / FILE_NAMES[0]
    return summary.is_file() and all(
        key in summary.read_bytes() for key in (b"format_version", b"feedermarket")
    )


def _begun_by_run(folder: Path, scenario_yaml: str) -> bool:
    """Whether a file begins as a run writes it. That is too little proof to remove the others."""
    starts = {table.file: ",".join(column.name for column in table.columns[:4]) for table in SLOT_TABLES}
    for name, start in (starts | {SCENARIO_FILE: scenario_yaml}).items():
        with contextlib.suppress(OSError), (folder / name).open("rb") as file:
            if file.read(len(start.encode())) == start.encode():
                return True
    return False


def remove_run(folder: Path) -> None:
    """Remove an earlier run's files, the summary first, once a new run's state has replaced its own."""
    for file in run_files(folder):
        if file.name not in (STATE_FILE, JOURNAL_FILE):
            file.unlink()


def remove_slot_files(folder: Path) -> None:
    for file in run_files(folder):
        if file.match("slot-*.bin"):
            file.unlink()


def remove_drafts(folder: Path) -> None:
    """Remove what was being written when a run was killed."""
    for name in (*_RESULT_FILES, f"{CHECKPOINT_FOLDER}/*.bin"):
        for draft in drafts_of(folder / name):
            draft.unlink()
