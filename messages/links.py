"""Faulty links, on a simulated clock."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Outage:
    address: int
    first_slot: int
    last_slot: int


@dataclass(frozen=True)
class LinkSettings:
    seed: int = 0
    loss: float = 0.0
    """The chance that one message is lost."""
    delay_ms: float = 0.0
    """The least time that a message takes, one way."""
    jitter_ms: float = 0.0
    """The mean of an exponential delay on top of that."""
    retry_ms: float = 200.0
    """The operator repeats a signal that has had no answer for this long."""
    deadline_ms: float = 2000.0
    """A round ends after this long, whoever has answered."""
    outages: tuple[Outage, ...] = ()
