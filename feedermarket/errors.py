"""The two ways in which a run fails: bad input, and a failure with sound input."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Fault:
    file: str
    place: str
    """A line, key, row or column; empty where the whole file is meant."""
    problem: str
    fix: str

    def __str__(self) -> str:
        where = ", ".join(part for part in (self.file, self.place) if part)
        return f"{where}: {self.problem.rstrip('.')}. Fix: {self.fix.rstrip('.')}."


class InputError(ValueError):
    """Bad input. `faults` holds every fault that was found, each with its file, place and fix."""

    def __init__(self, faults: Iterable[Fault]) -> None:
        self.faults = tuple(faults)
        super().__init__(self.faults)

    def __str__(self) -> str:
        return "\n".join(map(str, self.faults))


def refuse(file: object, place: str, problem: str, fix: str) -> InputError:
    """An error of one fault, to raise."""
    return InputError([Fault(str(file), place, problem, fix)])


class RunError(RuntimeError):
    """A run could not go on. The message says why, and what to do."""

    slots_saved = 0
    """How many slots the run's folder holds, from which `resume` goes on."""
