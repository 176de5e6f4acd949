"""The concave function f in the appliances' utilities.

With a `saturation` s above zero, f(x) = x - x²/(2s). With s = LOG, f(x) = log(1 + x). Both have f'(0) = 1.
"""

import math

import numpy as np

from feedermarket.kernels import kernel
from feedermarket.messages.arrays import Floats

LOG = 0.0


@kernel
def satisfaction(use: float, saturation: float) -> float:
    """Return f(use)."""
    return math.log1p(use) if saturation == LOG else use - use * use / (2 * saturation)


def satisfactions(uses: Floats, saturations: Floats) -> Floats:
    """Return f for each element of an array."""
    logarithmic = saturations == LOG
    return np.where(logarithmic, np.log1p(uses), uses - uses * uses / (2 * saturations + logarithmic))


@kernel
def marginal(use: float, saturation: float) -> float:
    """Return f'(use)."""
    return 1 / (1 + use) if saturation == LOG else 1 - use / saturation


@kernel
def demand(price: float, kappa: float, saturation: float, most: float) -> float:
    """Return the use between 0 and `most` that maximises κ f(use) - price x use."""
    if saturation == LOG:
        use = kappa / price - 1 if price > 0 else most
    else:
        use = saturation * (1 - price / kappa)
    return min(max(use, 0.0), most)


@kernel
def demand_slope(use: float, kappa: float, saturation: float) -> float:
    """Return how fast `demand` falls with the price between its bounds, which is -1 / (κ f''(use))."""
    return ((1 + use) * (1 + use) if saturation == LOG else saturation) / kappa


@kernel
def meet_line(price: float, use: float, rise: float, kappa: float, saturation: float) -> float:
    """Return the x at which κ f'(x) = price + rise (x - use), for a rise above zero."""
    if saturation != LOG:
        return (kappa - price + rise * use) / (kappa / saturation + rise)
    # The positive root w = 1 + x of rise w² + linear w = κ, in the form that cancels no digits.
    linear = price - rise * (1 + use)
    root = math.sqrt(linear * linear + 4 * rise * kappa)
    return (2 * kappa / (linear + root) if linear > 0 else (root - linear) / (2 * rise)) - 1
