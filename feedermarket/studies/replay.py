"""A finished day's power on an unbalanced network, with each agent on its own connection."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from feedermarket.agents.suppliers.units import cost_per_h
from feedermarket.dno.clearing import Positions
from feedermarket.dno.network.unbalanced.branches import conductor_branches
from feedermarket.messages.arrays import Floats, Ints
from feedermarket.results import Result
from feedermarket.results.phase_check import PhaseReplay
from feedermarket.scenario.case import Case
from feedermarket.studies.accounts import welfare


@dataclass(frozen=True)
class Replay:
    """Limits are judged on the cleared power, so that no renewable shortfall counts against a model."""

    slots: pd.DataFrame
    """The `phase_` columns of slots.csv, with `solved` and the delivered `losses_kw`."""
    phase_bus: Ints
    voltage_pu: Floats
    """Slots by phases."""
    loading: Floats
    """Slots by branches."""
    welfare: float
    """Of the delivered power, with the substation covering this network's losses."""


def positions_of(day: Result) -> list[Positions]:
    """The positions in controls.csv, by slot."""
    slots, controls = len(day.slots), day.controls
    taps, switches = (
        controls.position[controls.kind == kind].to_numpy().reshape(slots, -1, 1)
        for kind in ("regulator", "capacitor")
    )
    return [Positions(taps[slot], switches[slot] > 0) for slot in range(slots)]


def replay(case: Case, day: Result, positions: list[Positions]) -> Replay:
    """`day` has the agents of `case`, and `positions` are those of its circuit's controls, by slot."""
    circuit = PhaseReplay(case.feeder, case.buses, case.connections)
    figures, flows, total = [], [], welfare(day)
    for slot, rows in day.dispatch.groupby("slot"):
        cleared, delivered = (
            circuit.flow(rows[[f"{stage}p_kw", f"{stage}q_kvar"]].to_numpy(), positions[slot])
            for stage in ("", "delivered_")
        )
        cost = case.horizon.slot_hours * cost_per_h(case.substation.supply, slot, delivered.substation_kw)
        total += rows.cost.iloc[0] - cost
        figures.append(
            {
                "slot": slot,
                "solved": cleared.solved and delivered.solved,
                **circuit.figures(cleared),
                "losses_kw": delivered.losses_kw,
            }
        )
        flows.append(cleared)
    return Replay(
        pd.DataFrame(figures),
        circuit.network.points.bus[: circuit.network.phase_count],
        np.array([flow.phase_voltage_pu for flow in flows]),
        np.array([flow.loading for flow in flows]),
        total,
    )


def with_limits_widened(case: Case, to_hold: Replay) -> Case:
    """Each bus's band and each branch's rating grow just enough for the replayed day to keep them."""
    feeder, circuit = case.feeder, case.feeder.circuit
    assert circuit is not None
    lowest, highest = feeder.buses.voltage_min_pu.copy(), feeder.buses.voltage_max_pu.copy()
    np.minimum.at(lowest, to_hold.phase_bus, to_hold.voltage_pu.min(axis=0))
    np.maximum.at(highest, to_hold.phase_bus, to_hold.voltage_pu.max(axis=0))
    # The last entry is for conductors of no branch.
    overload = np.append(np.fmax.reduce(to_hold.loading, axis=0, initial=1.0), 1.0)
    rating_a = circuit.conductors.rating_a * overload[conductor_branches(feeder)]
    feeder = replace(
        feeder.with_voltage_limits(lowest, highest),
        circuit=replace(circuit, conductors=replace(circuit.conductors, rating_a=rating_a)),
    )
    return replace(case, feeder=feeder)
