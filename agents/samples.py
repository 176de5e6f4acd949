"""The smallest agents that between them call every kernel. Their figures mean nothing."""

import numpy as np

from feedermarket.agents.specs import (
    AgentSpec,
    AggregatorSpec,
    ApplianceKind,
    GeneratorSpec,
    Horizon,
    Renewable,
    StorageSpec,
)


def one_of_each(horizon: Horizon) -> dict[int, AgentSpec]:
    ones = np.ones(horizon.slots)
    appliance = ApplianceKind(
        name="appliance",
        type=1,
        ownership=1.0,
        wake_probability=ones / horizon.slots,
        nominal_kw=ones,
        energy_kwh=1.0,
        window_hours=(1.0, 1.0),
        power_share=(0.0, 1.0),
        energy_share=(1.0, 1.0),
        value_per_mwh=1.0,
        value_spread=0.0,
        preference=ones,
        outside_share=1.0,
    )
    specs: list[AgentSpec] = [
        AggregatorSpec("aggregator", (0,), 2, (appliance,), (), 1.0, ones, ones),
        GeneratorSpec("generator", None, Renewable(1.0, 0 * ones, ones, ones, confidence_cap=1.0)),
        StorageSpec("battery", 1.0, 1.0, 0.9, 0.0),
    ]
    return dict(enumerate(specs))
