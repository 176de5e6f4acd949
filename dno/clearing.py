"""What the operator knows at the end of a slot.

Arrays over time have the window's steps as their last axis. Step 0 is the slot that is applied.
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
    """The name of the bus or the line."""
    amount: float
    unit: str
    message: str
    """A sentence that says what failed, where, by how much, and what would help."""
    phase: str = ""
    """The phase of the voltage or the conductor. It is empty in a balanced model."""


@dataclass(frozen=True)
class Positions:
    taps: Ints
    """Tap positions, regulators by steps."""
    capacitors_on: Bools
    """Whether each capacitor is on, switched capacitors by steps."""

    def stacked(self) -> Ints:
        """Return the positions as one array, controls by steps, with the regulators first."""
        return np.vstack([self.taps, self.capacitors_on])

    def at(self, stacked: Ints) -> "Positions":
        """Return the same controls at other `stacked` positions, for any number of steps."""
        return Positions(stacked[: len(self.taps)].copy(), stacked[len(self.taps) :] > 0)


@dataclass(frozen=True)
class Residuals:
    """How far one round is from equilibrium, at worst over the window."""

    imbalance_kw: float
    imbalance_kvar: float
    limit_error_kw: float
    """The power that would have to move to meet a priced or broken limit exactly."""
    dual_residual_per_mwh: float
    """The largest pull of an anchor, which bounds how far any agent is from its best answer."""
    price_error_per_mwh: float
    """Under `ac`, how far the prices are from the marginal values at the offers' own flow."""
    voltage_change_pu: float


@dataclass(frozen=True)
class Snapshot:
    """The applied slot's price, voltage and angle at each bus, as one round left them."""

    active_per_mwh: Floats
    voltage_pu: Floats
    angle_rad: Floats


@dataclass(frozen=True)
class Nodal:
    """Prices and voltages at some places, in the market's own network model."""

    active_per_mwh: Floats
    """The active price λ, places by steps."""
    reactive_per_mvarh: Floats
    """The reactive price γ, places by steps."""
    components_per_mwh: Floats
    """The applied slot's λ in four parts by places: energy, loss, voltage and congestion."""
    components_per_mvarh: Floats
    """The applied slot's γ in four parts by places: energy, loss, voltage and congestion."""
    penalty_per_mwh: Floats
    """The penalty β on a renewable shortfall, places by steps."""
    security_per_mwh: Floats
    """The part of the applied slot's β that the outer states set, by place. The rest is the paper's."""
    voltage_pu: Floats
    """Voltage magnitudes, places by steps."""

    def means(self, weights: csr_array) -> "Nodal":
        """Return the weighted means at other places. Each row of `weights` gives one of them."""
        return Nodal(
            **{
                name: (weights @ values.T).T if name.startswith("components") else weights @ values
                for name, values in vars(self).items()
            }
        )


@dataclass(frozen=True)
class Clearing(Nodal):
    """The outcome of one slot. Its own places are the buses, each with the mean over its phases."""

    at_phases: Nodal
    """Prices and voltages at each phase, bus by bus. It is empty in a balanced model."""
    at_agents: Nodal
    slot: int
    status: Status
    rounds: tuple[Residuals, ...]
    violations: tuple[Violation, ...]
    """The limits that the applied slot breaks, worst first within each kind."""
    scarce: Bools
    """Whether a limit or the balance is missed even at the price cap, by step."""
    positions: Positions
    hunting: bool
    """Whether the applied slot's controls found no rest, and were held."""

    p_kw: Floats
    """The power that is expected of the accepted offers, agents by steps."""
    q_kvar: Floats
    risky_kw: Floats
    """The part of `p_kw` above the bottom of a renewable band."""
    silent: Bools
    """Whether an agent's accepted offer answers an earlier signal than the last, by agent."""
    awards: Records

    flow_kva: Floats
    """The applied slot's flow in the market's own network model, by branch."""
    losses_kw: float
    """The applied slot's losses in branches and shunts, in the market's own network model."""
    imbalance_kw: float
    """Supply less demand and losses in the applied slot."""
    imbalance_kvar: float


@dataclass(frozen=True)
class Delivery:
    """The AC power flow of what the meters showed, with the substation covering the difference."""

    solved: bool
    """Whether the flow has a solution. If not, the other fields describe a share of the power."""
    voltage_pu: Floats
    flow_kva: Floats
    loading: Floats
    """Each branch's flow as a share of its rating, or of its fullest conductor's. It is NaN if unrated."""
    losses_kw: float
    substation_kw: float
    substation_kvar: float
    phase_voltage_pu: Floats = field(default_factory=lambda: np.zeros(0))
    """The voltage of each phase, bus by bus. It is empty in a balanced model."""
    unbalance: Floats = field(default_factory=lambda: np.zeros(0))
    """Negative over positive sequence voltage, by bus: NaN without three phases, and empty if balanced."""
