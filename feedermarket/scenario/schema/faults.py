"""Where each key of a scenario was written, and the faults found in it so far."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from feedermarket.errors import Fault, InputError
from feedermarket.scenario.schema.values import LONGEST_NAME

Key = tuple[str | int, ...]
"""A path into a scenario, such as ("generators", 0, "bus")."""

MOST_FAULTS_LISTED = 200


def dotted(key: Key) -> str:
    return ".".join(str(part)[:LONGEST_NAME] for part in key)


def within(key: Key, outer: Key) -> bool:
    return key[: len(outer)] == outer


def overlap(key: Key, others: Iterable[Key]) -> bool:
    """Whether a key is one of the others, or lies inside or around one."""
    return any(within(key, other) or within(other, key) for other in others)


@dataclass(frozen=True)
class Origin:
    """The file of a scenario. It takes no part in comparing scenarios."""

    file: str = field(default="scenario", compare=False)
    lines: dict[Key, int] = field(default_factory=dict, compare=False, repr=False)
    overridden: tuple[Key, ...] = field(default=(), compare=False)

    def place(self, key: Key) -> str:
        if any(within(key, other) for other in self.overridden):
            return f"override {dotted(key)}"
        # A key that is not in the file is placed at the nearest group that is.
        for length in range(len(key), 0, -1):
            if key[:length] in self.lines:
                return f"line {self.lines[key[:length]]}, {dotted(key)}"
        return dotted(key)


class Faults:
    """Collects faults so that all are reported at once, and notes on what was assumed."""

    def __init__(self, origin: Origin) -> None:
        self.origin = origin
        self.found: list[Fault] = []
        self.notes: list[str] = []
        self._doubtful: set[Key] = set()
        self._around_doubtful: set[Key] = set()

    def doubt(self, key: Key) -> None:
        """Marks a key whose value was faulty and now has a stand-in, so that nothing is concluded from it."""
        self._doubtful.add(key)
        self._around_doubtful.update(key[:length] for length in range(len(key)))

    def doubts(self, *keys: Key) -> bool:
        return any(
            key in self._around_doubtful
            or any(key[:length] in self._doubtful for length in range(len(key) + 1))
            for key in keys
        )

    def add(self, key: Key, problem: str, fix: str, given: Iterable[Key] = ()) -> None:
        """Records a fault at a key, unless that key or one that the fault follows from is in doubt."""
        if len(self.found) <= MOST_FAULTS_LISTED and not self.doubts(key, *given):
            self.found.append(Fault(self.origin.file, self.origin.place(key), problem, fix))

    @contextmanager
    def reading(self, key: Key, given: Iterable[Key] = ()) -> Iterator[None]:
        """Records the faults of a file that a key names, and goes on after the block."""
        try:
            yield
        except InputError as error:
            if not self.doubts(key, *given):
                for fault in error.faults:
                    where = ", ".join(part for part in (fault.file, fault.place) if part)
                    self.add(key, f"{where}: {fault.problem}" if where else fault.problem, fault.fix)

    def error(self) -> InputError:
        faults = sorted(dict.fromkeys(self.found), key=_line)
        if len(self.found) > MOST_FAULTS_LISTED:
            rest = f"there are more faults than these {MOST_FAULTS_LISTED}"
            faults[MOST_FAULTS_LISTED:] = [Fault(self.origin.file, "", rest, "mend the ones above first")]
        return InputError(faults)


def _line(fault: Fault) -> int:
    return int(fault.place[5:].partition(",")[0]) if fault.place.startswith("line ") else 0
