"""What a price update is given, and what it gives back to the rounds."""

from dataclasses import dataclass
from typing import Protocol

from feedermarket.dno.clearing import Positions, Residuals
from feedermarket.dno.network.constraints import Margins
from feedermarket.dno.network.model import Network
from feedermarket.dno.offers import Offers
from feedermarket.dno.pricing.working_set import WorkingSet
from feedermarket.dno.roster import Roster
from feedermarket.dno.rules import Rules
from feedermarket.messages.arrays import Bools, Floats
from feedermarket.messages.horizon import Horizon, Window


@dataclass(frozen=True)
class Market:
    """What stays the same through the run."""

    rules: Rules
    network: Network
    roster: Roster
    horizon: Horizon
    substation_kva: Floats
    """By slot, the most kW and kvar that the substation supplies, then the most kvar and kW that it takes."""


@dataclass(frozen=True)
class Start:
    """Where a slot's rounds begin."""

    offers: Offers
    """The plans that the agents bring, with the prices to send first."""
    working: WorkingSet
    prices: Floats
    positions: Positions
    memory: Floats | None
    """The update's own, from the last slot. None in the day's first."""

    @property
    def cold(self) -> bool:
        """There is no earlier equilibrium to start from."""
        return self.memory is None


@dataclass(frozen=True)
class Quote:
    """The next round's signals."""

    price: Floats
    """Slots by ports."""
    stiffness: Floats
    """By agent."""
    settle: Bools | bool = False
    """By agent, or for all."""
    wants_slope: bool = False


@dataclass(frozen=True)
class Round:
    """One round's offers, and what they do to the network."""

    window: Window
    offers: Offers
    margins: Margins
    frozen: Bools
    """The slots whose linearisation no longer follows the offers, and so has no curvature."""
    beyond: Floats
    """Slots by ports: how far suppliers' offers lie from where the network is linearised. As a rule, zero."""
    voltage_change_pu: float

    @property
    def positions(self) -> Positions:
        """The very same object, until the controls move."""
        return self.margins.linearisation.flow.positions


@dataclass(frozen=True)
class Verdict:
    residuals: Residuals
    prices: Floats
    """Points by (λ, γ) by the flow's columns."""
    nodal: Floats
    """Points by (λ, γ) by steps, with the outer states' prices in the applied slot."""
    working: WorkingSet
    """The constraints that explain those prices."""
    in_equilibrium: bool
    stop: bool
    misfit: float
    """The worst error of a balance or a limit that a price could mend, in nominal loads."""
    level: float
    """The price level of these prices."""

    @property
    def scarce(self) -> Bools:
        return self.working.scarce(self.prices.shape[2])


class Update(Protocol):
    """Built anew in each slot, from the `Market` and a `Start`."""

    quote: Quote
    memory: Floats
    """What the update takes into the next slot, with the slots as its last axis."""

    def judge(self, latest: Round) -> Verdict: ...

    def advance(self, latest: Round, verdict: Verdict) -> None:
        """Set the next `quote`. `latest` may be newer than the verdict, if the controls have just moved."""
