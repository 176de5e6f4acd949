import numpy as np
import pytest

from feedermarket.dno.network.feeder import Branches, Buses, Feeder


def _random_feeder(seed, size=14, loops=0):
    rng = np.random.default_rng(seed)
    end = np.arange(1, size)
    start = np.array([rng.integers(max(0, bus - 3), bus) for bus in end])
    for _ in range(loops):
        pair = rng.choice(size, 2, replace=False)
        start, end = np.append(start, pair[0]), np.append(end, pair[1])
    count, load = len(start), rng.uniform(20, 200, size)
    buses = Buses(
        name=tuple(f"b{bus}" for bus in range(size)),
        base_kv=np.full(size, 12.0),
        load_kw=load,
        load_kvar=0.4 * load,
        shunt_kw=rng.uniform(0, 3, size),
        shunt_kvar=rng.uniform(0, 40, size),
        voltage_min_pu=np.full(size, 0.95),
        voltage_max_pu=np.full(size, 1.05),
        x=np.full(size, np.nan),
        y=np.full(size, np.nan),
    )
    branches = Branches(
        name=tuple(f"l{k}" for k in range(count)),
        start=start,
        end=end,
        r_pu=rng.uniform(0.002, 0.01, count),
        x_pu=rng.uniform(0.002, 0.02, count),
        charging_pu=rng.uniform(0, 0.004, count),
        ratio=rng.choice([1.0, 1.0, 0.995, 1.004], count),
        shift_deg=rng.choice([0.0, 0.0, 0.2], count),
        rating_kva=rng.choice([np.inf, 900.0], count),
        rating_is_current=np.arange(count) % 2 == 0,
    )
    return Feeder("random", buses, branches, slack=0, slack_voltage_pu=1.02)


@pytest.fixture
def random_feeder():
    """Makes a feeder with taps, phase shifts, shunts, charging and any number of loops."""
    return _random_feeder


@pytest.fixture
def loads():
    """A feeder's own loads at several scales, one for each slot."""

    def at(feeder, scales):
        buses = feeder.buses
        return -np.stack([buses.load_kw, buses.load_kvar], axis=1)[:, :, None] * np.array(scales, float)

    return at
