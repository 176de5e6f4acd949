"""What every network model does with an injection that has no power flow."""

from collections.abc import Callable

import numpy as np

from feedermarket.messages.arrays import Bools, Floats

RETREATS = 30
RETREAT_SHARE = 0.6


class NoPowerFlow(ArithmeticError):
    """Even without load, so the feeder's data are at fault."""


def solve_or_retreat(
    attempt: Callable[[Floats, Bools], Bools], injection_kva: Floats, safe_kva: Floats | float = 0.0
) -> tuple[Floats, Bools]:
    """The injection at which a flow was found, and the slots in which that is the one asked for.

    `attempt` is given an injection and the slots to start afresh, and says which solved. The others are
    tried again, at first as they are, since a start from an earlier flow may have been the trouble.
    Then they retreat towards `safe_kva`.
    """
    injection = injection_kva.copy()
    solved = done = attempt(injection, np.zeros(injection.shape[2], bool))
    for retreat in range(RETREATS):
        if done.all():
            return (injection, solved) if solved.all() else _climbed(attempt, injection, injection_kva)
        if retreat:
            injection[:, :, ~done] = safe_kva + RETREAT_SHARE * (injection[:, :, ~done] - safe_kva)
        done = attempt(injection, ~done)
        solved = solved if retreat else done
    raise NoPowerFlow(
        "the feeder has no power flow even without load: check the units of its impedances and shunts"
    )


def _climbed(attempt: Callable[[Floats, Bools], Bools], share: Floats, whole: Floats) -> tuple[Floats, Bools]:
    """From the flow of a share, Newton's method may reach a heavy one that it misses from no load."""
    solved = attempt(whole, np.zeros(whole.shape[2], bool))
    injection = np.where(solved, whole, share)
    attempt(injection, ~solved)
    return injection, solved
