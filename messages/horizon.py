"""The slots of a run and the window of steps that each plans, which the operator and all agents know."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from feedermarket.messages.arrays import Floats, Ints
from feedermarket.messages.units import HOURS_A_DAY


@dataclass(frozen=True, eq=False)
class Window:
    """The steps that are planned as a slot begins. The first step is that slot; later ones may be longer."""

    edges: Ints
    """The slot in which each step begins, followed by the first slot after the window."""
    slot_hours: float

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def slots(self) -> slice:
        """The slots of the run that the window covers."""
        return slice(int(self.edges[0]), int(self.edges[-1]))

    @cached_property
    def lengths(self) -> Ints:
        """The length of each step, in slots."""
        return np.diff(self.edges)

    @cached_property
    def hours(self) -> Floats:
        return self.lengths.astype(float) * self.slot_hours

    def means(self, in_window: Floats) -> Floats:
        """The mean over each step of values whose last axis is the window's own slots."""
        return np.add.reduceat(in_window, self.edges[:-1] - self.edges[0], axis=-1) / self.lengths

    def of(self, series: Floats) -> Floats:
        """The mean over each step of a series whose last axis is the slots from the start of the run."""
        return self.means(series[..., self.slots])

    def sources(self, before: "Window") -> Ints:
        """For each step, the step of the earlier window `before` from which it starts.

        A step beyond that window takes the same time of the day before, or else that window's last step.
        """
        starts, day = self.edges[:-1], round(HOURS_A_DAY / self.slot_hours)
        repeats = (starts >= before.edges[-1]) & (starts - day >= before.edges[0])
        return np.minimum(np.searchsorted(before.edges, starts - day * repeats, "right"), len(before)) - 1


@dataclass(frozen=True)
class Horizon:
    """The slots of a run, and the rule that gives each slot its window."""

    slots: int
    """The number of slots that are applied and booked."""
    slot_hours: float
    look_ahead_slots: int | None = None
    """How many slots each window covers. With None it reaches the end of the run, in steps of one slot."""
    long_step_slots: int = 1
    """The length of a window's later steps, in slots."""
    first_long_step: int = 0
    """A slot in which a long step may begin. It keeps the long steps to the hours of the clock."""

    @property
    def span(self) -> int:
        """The number of slots that a series must cover, since windows reach past the end of the run."""
        return int(self.window(self.slots).edges[-1])

    def window(self, slot: int) -> Window:
        return _window(self, slot)


@lru_cache(maxsize=8)
def _window(horizon: Horizon, slot: int) -> Window:
    """A slot's window: single slots up to the second start of a long step after it, and then long steps."""
    if horizon.look_ahead_slots is None:
        return Window(np.arange(slot, horizon.slots + 1), horizon.slot_hours)
    long, end = horizon.long_step_slots, slot + horizon.look_ahead_slots
    graded_from = slot + 2 * long - (slot - horizon.first_long_step) % long
    edges = np.append(
        np.arange(slot, graded_from), np.arange(graded_from, max(end, graded_from) + long, long)
    )
    return Window(edges[: np.searchsorted(edges, end) + 1], horizon.slot_hours)
