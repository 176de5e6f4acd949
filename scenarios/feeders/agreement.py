"""How far a feeder's balanced power flow is from the source's own solution."""

import numpy as np

from dno.network.feeder import Feeder
from dno.network.nominal import nominal_flow
from messages.arrays import Floats
from scenarios.feeders.imported import SourceSolution


def by_name(feeder: Feeder, values: Floats) -> dict[str, float]:
    """A value for each bus under every name that it has."""
    named = dict(zip(feeder.buses.name, values.tolist(), strict=True))
    return named | {alias: float(values[bus]) for alias, bus in feeder.aliases.items()}


def agreement_note(feeder: Feeder, solution: SourceSolution) -> str:
    flow = nominal_flow(feeder)
    if not flow.solved:
        return f"The balanced power flow has no solution at nominal load, although {solution.program}'s has."
    ours = by_name(feeder, flow.voltage_pu)
    names = [name for name in ours if name in solution.voltage_pu]
    errors = np.abs([ours[name] - solution.voltage_pu[name] for name in names])
    return (
        f"At nominal load, voltages differ from {solution.program}'s by {errors.mean():.2g} p.u. on average "
        f"and {errors.max():.2g} at worst (bus {names[errors.argmax()]}). "
        f"Losses are {flow.losses_kw:,.2f} kW against its {solution.losses_kw:,.2f} kW."
    )
