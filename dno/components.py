"""Published prices, and their split into energy, loss, voltage and congestion."""

import numpy as np

from feedermarket.dno.network.constraints import Kind, Linearised
from feedermarket.dno.pricing.working_set import WorkingSet
from feedermarket.messages.arrays import Floats


def price_components(network: Linearised, working: WorkingSet, prices: Floats, cap: float) -> Floats:
    """Four parts by buses by (λ, γ), for the applied slot. They add up to the prices once those are capped.

    Energy is the price at the slack bus, and loss is what the two balances add to that elsewhere.
    """
    applied = working[working.rows.slot == 0]
    weighted = applied.multipliers[:, None, None] * network.gradients(applied.rows)
    kind = applied.rows.kind
    voltage = weighted[(kind == Kind.UNDERVOLTAGE) | (kind == Kind.OVERVOLTAGE)].sum(axis=0)
    congestion = weighted[kind == Kind.LINE].sum(axis=0)

    uncapped, capped = prices[:, :, 0], np.clip(prices[:, :, 0], -cap, cap)
    slack = network.flow.grid.feeder.slack
    energy = np.broadcast_to(capped[slack], capped.shape)
    # Where the cap cuts a price, every part but energy gives way in proportion.
    cut = (capped != uncapped) & (uncapped != energy)
    kept = np.divide(capped - energy, uncapped - energy, out=np.ones(capped.shape), where=cut)
    voltage, congestion = kept * voltage, kept * congestion
    return np.stack([energy, capped - energy - voltage - congestion, voltage, congestion])
