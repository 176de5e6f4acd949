"""Who pays whom in one slot. Power is positive into the network, and a positive payment is received."""

import numpy as np

from feedermarket.messages.arrays import Floats
from feedermarket.messages.units import KW_PER_MW

PRICE_PARTS = ("energy", "loss", "voltage", "congestion")
"""The parts of a nodal price, in the order of a clearing's components."""


def worth(price_per_mwh: Floats, power_kw: Floats, hours: float) -> Floats:
    """The money for a power that is held for some hours at a price."""
    return price_per_mwh * power_kw * hours / KW_PER_MW


def payments(
    active_per_mwh: Floats, reactive_per_mvarh: Floats, p_kw: Floats, q_kvar: Floats, hours: float
) -> Floats:
    """What each agent receives for its active and reactive power, λp + γq. Agents are on the last axis."""
    return worth(active_per_mwh, p_kw, hours) + worth(reactive_per_mvarh, q_kvar, hours)


def bills(tariff_per_mwh: Floats, p_kw: Floats, payment: Floats, hours: float) -> Floats:
    """What aggregators collect from their customers. With no tariff, which is NaN, it is what they pay."""
    return -np.where(np.isnan(tariff_per_mwh), payment, worth(tariff_per_mwh, p_kw, hours))


def operator_account(payment: Floats, penalty: Floats, payment_by_part: Floats) -> dict[str, float]:
    """The operator's surplus from the agents' payments, and each source from its own part of the prices.

    No source is a remainder, so their sum checks the price components.
    """
    penalties = float(penalty.sum())
    collected = float(np.maximum(-payment, 0).sum()) + penalties
    paid_out = float(np.maximum(payment, 0).sum())
    return {
        "collected": collected,
        "paid_out": paid_out,
        "surplus": collected - paid_out,
        **dict(zip(PRICE_PARTS, (-payment_by_part.sum(axis=1)).tolist(), strict=True)),
        "penalties": penalties,
    }
