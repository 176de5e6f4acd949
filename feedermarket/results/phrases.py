"""Counts and lists of slots, as they read in a sentence."""

from collections.abc import Iterable


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def slots_named(slots: Iterable[int]) -> str:
    """As in "slots 0, 4-7"."""
    runs: list[list[int]] = []
    for slot in (distinct := sorted(set(slots))):
        if runs and runs[-1][-1] == slot - 1:
            runs[-1].append(slot)
        else:
            runs.append([slot])
    spans = ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
    return f"{'slot' if len(distinct) == 1 else 'slots'} {spans}"
