"""How far a run is, on disk.

A slot's rows are appended to a journal, or with the rest of their batch to the tables, and then `state.bin`
is replaced. That one file says how much of the others counts, so a crash loses one slot and nothing else.
"""

import itertools
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from feedermarket.errors import Fault, InputError
from feedermarket.messages.accounts import Columns
from feedermarket.results.rows import SlotRows
from feedermarket.slot_records import DayState
from feedermarket.store.array_file import (
    START_AFRESH,
    damaged,
    is_of_earlier_format,
    packed,
    read_arrays,
    unpacked,
    write_arrays,
)
from feedermarket.store.fingerprint import Fingerprint
from feedermarket.store.growing_file import Extent, append, check, pieces
from feedermarket.store.run_folder import (
    CHECKPOINT_FOLDER,
    GROWING_FILES,
    JOURNAL_FILE,
    STATE_FILE,
    has_checkpoint,
    slot_file,
)
from feedermarket.store.source import Source


@dataclass
class Progress:
    """How far a run is."""

    slots: int = 0
    """Those that are finished."""
    rows: list[SlotRows] = field(default_factory=list)
    """Of the latest of them, which no table's file holds yet."""
    tables: dict[str, Extent] = field(default_factory=dict)
    """By file, what holds the others."""
    totals: Columns = field(default_factory=dict)
    """Of those files."""
    state: DayState | None = None
    """None before the first slot and after the last."""
    facts: dict[str, Any] = field(default_factory=dict)
    """For the summary."""

    @property
    def slots_in_tables(self) -> int:
        return self.slots - len(self.rows)


class Checkpoint:
    def __init__(self, run_folder: Path, fingerprint: Fingerprint, source: Source) -> None:
        self._folder = run_folder / CHECKPOINT_FOLDER
        self._fingerprint = fingerprint
        self._source: Source | None = source
        self._run = uuid.uuid4().hex
        self._journal, self._entries = Extent(), dict[int, int]()
        """The entries are each slot's size in the journal."""

    def exists(self) -> bool:
        return has_checkpoint(self._folder.parent)

    def save(self, progress: Progress) -> None:
        self._folder.mkdir(exist_ok=True)
        journal = self._folder / JOURNAL_FILE
        if not progress.rows:
            self._journal, self._entries = Extent(), {}
        for slot, rows in enumerate(progress.rows, progress.slots_in_tables):
            if slot not in self._entries:
                entry = b"".join(packed(self._label(slot), rows))
                self._journal, self._entries[slot] = append(journal, self._journal, entry), len(entry)
        groups = {"totals": progress.totals}
        if progress.state is not None:
            agents = {str(address): values for address, values in progress.state.agents.items()}
            groups |= {"operator": progress.state.operator, "agents": agents}
        facts = {
            "input": self._fingerprint.values,
            "source": self._source,
            "facts": progress.facts,
            "tables": progress.tables,
            "journal": self._journal,
            "entries": list(self._entries.values()),
        }
        write_arrays(self._folder / STATE_FILE, self._label(progress.slots) | facts, groups)
        if not progress.rows:  # Only now does no state count on it. Empty, it still marks a run's folder.
            journal.write_bytes(b"")

    def load(self) -> Progress:
        """Raises InputError if the checkpoint is damaged, or was made from other input."""
        facts, groups = read_arrays(self._folder / STATE_FILE)
        if not {"run", "slot", "input", "facts"} <= facts.keys():
            raise damaged(self._folder / STATE_FILE, "it holds no state")
        self._refuse_changes(facts["input"])
        self._run, slots = facts["run"], facts["slot"]
        self._source = Source.stored_in(facts)  # That of the command that began the run.
        progress = Progress(slots, totals=groups.get("totals", {}), facts=facts["facts"])
        if "journal" in facts:
            progress.rows = self._load_journal(Extent(*facts["journal"]), facts["entries"], slots)
            stored = facts["tables"]
            progress.tables = {name: Extent(*stored[name]) for name in GROWING_FILES if name in stored}
            self.check_tables(progress)
        else:
            progress.rows = [self._load_slot_file(slot) for slot in range(slots)]
        if "operator" in groups:
            if is_of_earlier_format(self._folder / STATE_FILE):
                note = (
                    f"An earlier release cleared the slots before slot {slots}, and its rules may differ. "
                    "For one set of rules throughout, run again with --overwrite."
                )
                progress.facts["notes"] = [*progress.facts.get("notes", ()), note]
            agents = {int(address): values for address, values in groups["agents"].items()}
            progress.state = DayState(slots, groups["operator"], agents)
        return progress

    def check_tables(self, progress: Progress) -> None:
        for name, extent in progress.tables.items():
            check(self._folder.parent / name, extent)

    def _label(self, slot: int) -> dict[str, Any]:
        return {"run": self._run, "slot": slot}

    def _load_journal(self, extent: Extent, sizes: list[int], slots: int) -> list[SlotRows]:
        path = self._folder / JOURNAL_FILE
        self._journal, self._entries = extent, dict(enumerate(sizes, slots - len(sizes)))
        content = b"".join(pieces(path, extent)) if sizes else b""
        edges = itertools.pairwise(itertools.accumulate(sizes, initial=0))
        return [unpacked(path, content[start:end])[1] for start, end in edges]

    def _load_slot_file(self, slot: int) -> SlotRows:
        label, rows = read_arrays(slot_file(self._folder, slot))
        if label != self._label(slot):
            raise damaged(slot_file(self._folder, slot), "this file belongs to another run or slot")
        return rows

    def _refuse_changes(self, stored: Mapping[str, Any]) -> None:
        if changes := self._fingerprint.changes(stored):
            problem = f"the scenario has changed since this checkpoint: {'; '.join(changes)}"
            fix = f"resume with the input as it was, or {START_AFRESH}"
            raise InputError([Fault(str(self._folder), "", problem, fix)])
