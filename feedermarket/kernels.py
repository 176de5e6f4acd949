"""How the numerical kernels are compiled."""

from functools import partial

from numba import njit

kernel = partial(njit, cache=True, error_model="numpy")
"""As `@kernel`, or with numba's options. Agents' kernels never take `fastmath`: it would let the order of a
sum, and so its last bit, depend on which agents share an actor."""
