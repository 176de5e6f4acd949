"""How the agents' kernels are compiled."""

from numba import njit

# No fast-math: it would let the order of a sum, and so its last bit, depend on the compiler's choices.
kernel = njit(cache=True, error_model="numpy")
