"""How far a run is, on disk, and with which scenario it goes on.

A slot's rows are appended to a journal, or with the rest of their batch to the tables, and then `state.bin`
is replaced. That one file says how much of the others counts, so a crash loses one slot and nothing else.
"""

import hashlib
import itertools
import uuid
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Self

from feedermarket import bundled
from feedermarket.errors import Fault, InputError
from feedermarket.messages.wire import Columns
from feedermarket.results.rows import SlotRows
from feedermarket.results.saving import SCENARIO_FILE
from feedermarket.scenario.loading import load_scenario, with_overrides
from feedermarket.scenario.schema import Scenario
from feedermarket.scenario.schema.faults import Key, dotted
from feedermarket.slot_records import RunState
from feedermarket.store.array_file import (
    START_AFRESH,
    Extent,
    append,
    check,
    damaged,
    is_of_earlier_format,
    packed,
    pieces,
    read_arrays,
    unpacked,
    write_arrays,
)
from feedermarket.store.fingerprint import Fingerprint
from feedermarket.store.run_folder import (
    CHECKPOINT_FOLDER,
    GROWING_FILES,
    JOURNAL_FILE,
    STATE_FILE,
    has_checkpoint,
    slot_file,
)


class Source(NamedTuple):
    """Where a run's settings came from, so that a change of a bundled file is told from a user's.

    A checkpoint stores the fields in this order.
    """

    bundled: str | None
    """The name of the bundled scenario. None for any other."""
    sha256: str | None
    """The checksum of the bundled scenario's file."""
    overridden: tuple[Key, ...]

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        file, overridden = Path(scenario.origin.file), scenario.origin.overridden
        if file.parent != bundled.SCENARIOS or not file.is_file():
            return cls(None, None, overridden)
        return cls(file.stem, hashlib.sha256(file.read_bytes()).hexdigest(), overridden)

    @classmethod
    def stored_in(cls, facts: Mapping[str, Any]) -> Self | None:
        """The source that a checkpoint holds. None for a run that was begun before format 3."""
        if not facts.get("source"):
            return None
        name, sha256, overridden = facts["source"]
        return cls(name, sha256, tuple(map(tuple, overridden)))


@dataclass
class Progress:
    """How far a run is."""

    slots: int = 0
    """How many slots are finished."""
    rows: list[SlotRows] = field(default_factory=list)
    """The rows of the latest finished slots, which no table's file holds yet."""
    tables: dict[str, Extent] = field(default_factory=dict)
    """By the name of each table's file, the part that holds the earlier slots."""
    totals: Columns = field(default_factory=dict)
    """The running totals of the slots in the tables' files."""
    state: RunState | None = None
    """What the next slot starts from. None before the first slot and after the last."""
    facts: dict[str, Any] = field(default_factory=dict)
    """What the summary says of how the run went: placement, times, restarts and notes."""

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
        """Read the checkpoint. Raises InputError if it is damaged, or was made from other input."""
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
            progress.state = RunState(slots, groups["operator"], agents)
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


def resumption(asked: Scenario, folder: Path | None) -> tuple[Scenario, str]:
    """The scenario with which to go on from the checkpoint in `folder`, if there is one, and a note.

    Where an upgrade has changed what the same command means, it has the stored settings, and the note tells
    the user so. The checkpoint's fingerprint still has to accept it.
    """
    if folder is None or not (state := folder / CHECKPOINT_FOLDER / STATE_FILE).exists():
        return asked, ""
    facts, _ = read_arrays(state)
    version = facts.get("input", {}).get("version", asked.version)
    now, then = Source.of(asked), Source.stored_in(facts)
    chosen = [*now.overridden, *(then.overridden if then else ())]
    bundle_changed = now.bundled and (not then or (then.bundled == now.bundled and then.sha256 != now.sha256))
    if not bundle_changed and "version" in asked.model_fields_set:
        return asked, ""

    scenario = asked
    # Whatever fails here leaves a scenario that the fingerprint refuses, naming what differs.
    with suppress(InputError):
        if version != asked.version and ("version",) not in chosen:
            scenario = with_overrides(asked, {"version": version})
        if bundle_changed:
            scenario = _as_stored(scenario, folder, chosen if then else None)
    if scenario.model_dump() == asked.model_dump():
        return asked, ""
    why = f"The scenario states no version, which meant {version} when this checkpoint was made"
    if bundle_changed:
        why = f"The bundled scenario {now.bundled} has changed since this checkpoint"
    return scenario, f"{why}. This run keeps its stored settings, which are in its {SCENARIO_FILE}."


def _as_stored(asked: Scenario, folder: Path, chosen: list[Key] | None) -> Scenario:
    """The stored scenario, with today's values at the keys that the user chose, now or then.

    Where it is not known which those were, only what the bundled file states may have changed.
    """
    data = asked.model_dump(mode="json")
    keys = chosen
    if keys is None:
        keys = [*_unstated(data, (), asked), *asked.origin.overridden, ("feeder", "source")]
    values = {dotted(key): _value_at(data, key) for key in keys if key != ("name",)}
    stored = load_scenario(folder / SCENARIO_FILE, values)
    same_scenario = chosen is not None or stored.name == asked.name
    return stored.model_copy(update={"name": asked.name}) if same_scenario else asked


def _unstated(group: dict[str, Any], outer: Key, scenario: Scenario) -> Iterator[Key]:
    for name, value in group.items():
        if (key := (*outer, name)) not in scenario.origin.lines:
            yield key
        elif isinstance(value, dict):
            yield from _unstated(value, key, scenario)


def _value_at(data: Any, key: Key) -> Any:
    try:
        for part in key:
            data = data[part]
    except (LookupError, TypeError):  # A later override took the key away.
        return None
    return data
