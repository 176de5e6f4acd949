"""What a run keeps in its folder, from the lock to the report."""

import contextlib
import logging
import os
import shlex
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from feedermarket.errors import RunError, refuse
from feedermarket.messages.wire import Columns
from feedermarket.options import RunOptions
from feedermarket.results import Result, load_result
from feedermarket.results.assembly import BATCH_SLOTS, Assembly
from feedermarket.results.saving import SCENARIO_FILE, SUMMARY_FILE, csv_text, seal, sealed_input, write_whole
from feedermarket.results.tables import SLOT_TABLES
from feedermarket.scenario.case import Case
from feedermarket.scenario.loading import scenario_yaml
from feedermarket.scenario.schema import Scenario
from feedermarket.slot_loop import TRACE_ROWS
from feedermarket.store.array_file import Extent, append
from feedermarket.store.checkpoint import Checkpoint, Progress, Source
from feedermarket.store.fingerprint import Fingerprint
from feedermarket.store.run_folder import (
    REPORT_FILE,
    TRACE_FILE,
    check_free,
    locked,
    remove_drafts,
    remove_run,
    remove_slot_files,
)

if TYPE_CHECKING:
    from pandas import DataFrame


_log = logging.getLogger(__name__)


class Store:
    def __init__(self, folder: Path, case: Case, scenario: Scenario, options: RunOptions) -> None:
        self._folder, self._case, self._scenario = folder, case, scenario
        fingerprint = Fingerprint(scenario, case)
        self._checkpoint = Checkpoint(folder, fingerprint, Source.of(scenario))
        self._input_sha256 = fingerprint.sha256()
        resumed = options.resume and self._checkpoint.exists()
        self.progress = self._checkpoint.load() if resumed else Progress()
        self.finished = options.resume and not resumed and sealed_input(folder) == self._input_sha256
        """Whether the folder holds this very run, complete, with its checkpoint deleted."""
        self.slots_saved = case.horizon.slots if self.finished else self.progress.slots
        self._assembly = Assembly(case, self.progress.totals)
        if not resumed and not self.finished:
            check_free(folder, options, scenario_yaml(scenario))
        if options.trace and self.slots_saved and not self.traced:
            problem = "the finished slots were not traced"
            raise refuse("--trace", "", problem, "resume without it, or start again with --overwrite")
        if options.resume:
            _log.info("%d of %d slots were finished in %s.", self.slots_saved, case.horizon.slots, folder)

    @property
    def traced(self) -> bool:
        if self.finished:
            return (self._folder / TRACE_FILE).exists()
        return TRACE_FILE in self.progress.tables or any(TRACE_ROWS in rows for rows in self.progress.rows)

    def begin(self) -> None:
        """Take over the folder, once the market is open: until then, a run to be replaced stays whole."""
        # This also moves the slot files of formats 1 and 2 into the tables and the journal.
        self.write_tables()
        self.save()
        with self._writing():
            remove_drafts(self._folder)
            if self.slots_saved:
                remove_slot_files(self._folder)
            else:
                remove_run(self._folder)
                write_whole(self._folder / SCENARIO_FILE, scenario_yaml(self._scenario))

    def write_tables(self) -> None:
        """Append the batches that are complete. They count once `save` has followed."""
        least = 1 if self.progress.slots == self._case.horizon.slots else BATCH_SLOTS
        with self._writing():
            while len(self.progress.rows) >= least:
                self._write_batch()

    def save(self) -> None:
        with self._writing():
            self._checkpoint.save(self.progress)
        self.slots_saved = self.progress.slots

    def what_is_saved(self) -> str:
        saved = f"Stopped with {self.slots_saved} of {self._case.horizon.slots} slots saved."
        if not self.slots_saved:
            return saved
        quoted = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
        return f"{saved} To go on, run again with --resume --out {quoted([str(self._folder)])}"

    def finish(self) -> Result:
        from feedermarket.report import write_report

        self._checkpoint.check_tables(self.progress)  # Else the checksums would vouch for a changed file.
        summary, frames = self._assembly.close(self.progress.facts)
        with self._writing():
            for name, extent in self.progress.tables.items():
                if (self._folder / name).stat().st_size > extent.size:
                    os.truncate(self._folder / name, extent.size)
            for table, frame in frames.items():
                write_whole(self._folder / table.file, csv_text(frame))
            seal(self._folder, summary, scenario_yaml(self._scenario), self._input_sha256)
            result = load_result(self._folder)
            write_report(result, self._folder / REPORT_FILE)
        return result

    def _write_batch(self) -> None:
        progress = self.progress
        first_slot, batch = progress.slots_in_tables, progress.rows[:BATCH_SLOTS]
        frames = self._assembly.add(first_slot, batch)
        (self._folder / SUMMARY_FILE).unlink(missing_ok=True)  # An earlier release may have finished the run.
        for table in SLOT_TABLES:
            self._append(table.file, frames[table.name])
        for slot, rows in enumerate(batch, first_slot):
            if TRACE_ROWS in rows:
                self._append(TRACE_FILE, _trace_table(self._case, slot, rows[TRACE_ROWS]))
        progress.totals = self._assembly.totals
        del progress.rows[:BATCH_SLOTS]

    def _append(self, file: str, frame: "DataFrame") -> None:
        extent = self.progress.tables.get(file, Extent())
        if extent.size:  # An earlier release may have begun the file, with fewer columns.
            with (self._folder / file).open(encoding="utf-8") as begun:
                frame = frame[begun.readline().strip().split(",")]
        if text := csv_text(frame, header=not extent.size):
            self.progress.tables[file] = append(self._folder / file, extent, text.encode())

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(f"Could not write to {self._folder}: {error.strerror or error}.") from error


@contextlib.contextmanager
def open_store(folder: Path, case: Case, scenario: Scenario, options: RunOptions) -> Iterator[Store]:
    """Hold the folder for a run. If that ends early, say what was kept."""
    with locked(folder):
        store = Store(folder, case, scenario, options)
        try:
            yield store
        except RunError as error:
            error.slots_saved = store.slots_saved
            error.args = (f"{error}\n{store.what_is_saved()}",)
            raise
        except BaseException:
            if store.slots_saved:
                _log.warning("%s", store.what_is_saved())
            raise


def _trace_table(case: Case, slot: int, trace: Columns) -> "DataFrame":
    import pandas as pd

    names = np.array([spec.name for spec in case.agents], object)
    kinds = np.array([spec.kind for spec in case.agents], object)
    columns = dict(trace)
    addresses = columns.pop("address")
    return pd.DataFrame({"slot": slot, "agent": names[addresses], "kind": kinds[addresses], **columns})
