"""The accounts of one slot's messages."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from feedermarket.messages.arrays import Floats, Ints
from feedermarket.messages.links import Fate, Passage

Columns = dict[str, NDArray[Any]]

PHASES = ("setup", "rounds", "settlement")
SETUP, ROUNDS, SETTLEMENT = range(len(PHASES))

DIRECTIONS = ("to_agent", "to_operator")
TO_AGENT, TO_OPERATOR = range(len(DIRECTIONS))

FATES = tuple(fate.name.lower() for fate in Fate)


@dataclass(frozen=True)
class Traffic:
    """What crossed the wire in one slot. The set-up belongs to slot 0. Outside the rounds, `round` is 0."""

    accounts: Columns
    """phase, round, direction, kind, sent, delivered, lost, late, repeated, bytes."""
    messages: Ints
    """By round: the signals and offers that were sent, retries included."""
    bytes: Ints
    """By round: their encoded size."""
    field_seconds: Floats
    """By round: its length on the simulated clock."""
    trace: Columns | None
    """A row for each message: phase, round, attempt, direction, address, bytes, sent_ms, arrived_ms, fate.

    Times count from the slot's first round. They are NaN outside the rounds, as is a lost message's arrival.
    """


class Ledger:
    """Counts messages as they pass, by the kind of the agent at the far end."""

    def __init__(self, kinds: Sequence[str], trace: bool) -> None:
        self._kind_names, self._kind_of = np.unique(kinds, return_inverse=True)
        self._tracing = trace
        self._labels: list[tuple[int, int, int]] = []
        self._counts: list[Ints] = []
        self._sizes: list[Floats] = []
        self._traced: list[Columns] = []
        self._round_ms: list[float] = []

    def enter(self, phase: int, direction: int, passage: Passage, size_bytes: Ints) -> None:
        """Count messages, each of the size that `size_bytes` holds at its address."""
        round_number = len(self._round_ms) + 1 if phase == ROUNDS else 0
        kind, sizes = self._kind_of[passage.address], size_bytes[passage.address]
        kinds = len(self._kind_names)
        self._labels.append((phase, round_number, direction))
        self._counts.append(np.bincount(kind * len(FATES) + passage.fate, minlength=kinds * len(FATES)))
        self._sizes.append(np.bincount(kind, sizes, minlength=kinds).astype(np.float64))
        if self._tracing:
            start_ms = sum(self._round_ms) if phase == ROUNDS else np.nan
            self._traced.append(
                {
                    "phase": np.full(len(kind), phase),
                    "round": np.full(len(kind), round_number),
                    "attempt": passage.attempt,
                    "direction": np.full(len(kind), direction),
                    "address": passage.address,
                    "bytes": sizes,
                    "sent_ms": start_ms + passage.sent_ms,
                    "arrived_ms": np.where(passage.fate == Fate.LOST, np.nan, start_ms + passage.arrived_ms),
                    "fate": passage.fate,
                }
            )

    def end_round(self, length_ms: float) -> None:
        self._round_ms.append(length_ms)

    def close_slot(self) -> Traffic:
        """The accounts since the last call."""
        kinds = len(self._kind_names)
        phase, round_number, direction = np.repeat(self._labels, kinds, axis=0).T
        counts = np.reshape(self._counts, (-1, len(FATES)))
        sent, size = counts.sum(axis=1), np.concatenate(self._sizes).astype(np.int64)
        accounts: Columns = {
            "phase": np.array(PHASES)[phase],
            "round": round_number,
            "direction": np.array(DIRECTIONS)[direction],
            "kind": np.tile(self._kind_names, len(self._labels)),
            "sent": sent,
            **dict(zip(FATES, counts.T, strict=True)),
            "bytes": size,
        }
        messages, round_bytes = (
            np.bincount(round_number, column)[1:].astype(np.int64) for column in (sent, size)
        )
        traffic = Traffic(accounts, messages, round_bytes, np.array(self._round_ms) / 1000, self._trace())
        for entries in (self._labels, self._counts, self._sizes, self._traced, self._round_ms):
            entries.clear()
        return traffic

    def _trace(self) -> Columns | None:
        if not self._tracing:
            return None
        trace = {name: np.concatenate([part[name] for part in self._traced]) for name in self._traced[0]}
        for column, names in (("phase", PHASES), ("direction", DIRECTIONS), ("fate", FATES)):
            trace[column] = np.array(names)[trace[column]]
        return trace
