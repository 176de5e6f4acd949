"""How the numerical kernels are compiled."""

from typing import Any

from numba import njit


def _compiler(**options: Any) -> Any:
    return njit(cache=True, error_model="numpy", **options)


kernel = _compiler()

inlined_kernel = _compiler(inline="always")
"""For the body of a loop over slots, which the compiler can then vectorise."""

fast_kernel = _compiler(fastmath=True)
"""It may reorder sums. No agent uses it, since a last bit would depend on which agents share an actor."""
