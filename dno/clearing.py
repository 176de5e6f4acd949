"""What the operator knows at the end of a slot.

Arrays over time have the horizon as their last axis; index 0 is the slot that is applied.
"""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy.sparse import csr_array

from feedermarket.messages.arrays import Bools, Floats, Ints, Records

Status = Literal["cleared", "limits_violated", "not_converged"]
LimitKind = Literal["undervoltage", "overvoltage", "line", "shortage", "surplus", "reactive", "collapse"]


@dataclass(frozen=True)
class Violation:
    kind: LimitKind
    element: str
    """The bus or the line."""
    amount: float
    unit: str
    message: str
    """A sentence that says what failed, where, by how much, and what would help."""
    phase: str = ""
    """In an unbalanced model, of the voltage or the conductor."""


@dataclass(frozen=True)
class Positions:
    taps: Ints
    """Regulators by slots."""
    capacitors_on: Bools
    """Switched capacitors by slots."""

    def stacked(self) -> Ints:
        """All controls by slots, the regulators first."""
        return np.vstack([self.taps, self.capacitors_on])

    def at(self, stacked: Ints) -> "Positions":
        """The same controls at other positions, in any slots."""
        return Positions(stacked[: len(self.taps)].copy(), stacked[len(self.taps) :] > 0)


@dataclass(frozen=True)
class Residuals:
    """How far one round is from equilibrium, at worst over the horizon."""

    imbalance_kw: float
    imbalance_kvar: float
    limit_error_kw: float
    """The power that would have to move to meet a priced or broken limit exactly."""
    dual_residual_per_mwh: float
    """How far the agents' plans are from their anchors."""
    price_error_per_mwh: float
    """Under `ac`, how far the prices are from the marginal values at the offers' own flow."""
    voltage_change_pu: float


@dataclass(frozen=True)
class Snapshot:
    """The applied slot as one round left it, by bus."""

    active_per_mwh: Floats
    voltage_pu: Floats
    angle_rad: Floats


@dataclass(frozen=True)
class Nodal:
    """Prices and voltages at some places, in the market's own network model."""

    active_per_mwh: Floats
    """λ, places by slots."""
    reactive_per_mvarh: Floats
    """γ, places by slots."""
    components_per_mwh: Floats
    """Energy, loss, voltage and congestion, by places, for the applied slot. They add up to λ."""
    components_per_mvarh: Floats
    """The same parts of γ."""
    penalty_per_mwh: Floats
    """β, places by slots."""
    security_per_mwh: Floats
    """By place, the part of the applied slot's β that the outer states set. The rest is the paper's."""
    voltage_pu: Floats
    """Places by slots."""

    def means(self, weights: csr_array) -> "Nodal":
        """At other places, each a row of weights over these."""
        return Nodal(
            **{
                name: (weights @ values.T).T if name.startswith("components") else weights @ values
                for name, values in vars(self).items()
            }
        )


@dataclass(frozen=True)
class Clearing(Nodal):
    """Its own places are the buses, each with the mean over its phases."""

    at_phases: Nodal
    """Bus by bus. It is empty in a balanced model."""
    at_agents: Nodal
    slot: int
    status: Status
    rounds: tuple[Residuals, ...]
    violations: tuple[Violation, ...]
    """Of the applied slot, worst first within each kind."""
    scarce: Bools
    """By slot of the horizon: a limit or the balance is not met there, even at the price cap."""
    positions: Positions
    hunting: bool
    """The applied slot's controls found no rest, and were held."""

    p_kw: Floats
    """The power that is expected of the accepted offers, agents by slots."""
    q_kvar: Floats
    risky_kw: Floats
    """The part of `p_kw` above the bottom of a renewable band."""
    silent: Bools
    """By agent: the accepted offer answers an earlier signal than the last."""
    awards: Records

    flow_kva: Floats
    """By branch, for the applied slot, in the market's own network model."""
    losses_kw: float
    """In branches and shunts, for the applied slot, in the market's own network model."""
    imbalance_kw: float
    """Supply less demand and losses in the applied slot."""
    imbalance_kvar: float


@dataclass(frozen=True)
class Delivery:
    """The AC power flow of what the meters showed, with the substation covering the difference."""

    solved: bool
    """False if that flow has no solution. Voltages, flows and losses are then of a share that has one."""
    voltage_pu: Floats
    flow_kva: Floats
    loading: Floats
    """By branch, as a share of its rating or of its fullest conductor's. NaN if unrated."""
    losses_kw: float
    substation_kw: float
    substation_kvar: float
    phase_voltage_pu: Floats = field(default_factory=lambda: np.zeros(0))
    """This and the next are empty in a balanced model."""
    unbalance: Floats = field(default_factory=lambda: np.zeros(0))
    """By bus, the voltage's negative sequence over its positive one. NaN without three phases."""
