"""The messages and their encoding.

A message is one packed little-endian record. A packet is any number of messages of one type,
width and steps, end to end, so a batch costs one copy while each message keeps its own bytes.
Power is in kW or kvar, positive into the network; prices are per MWh or per Mvarh.
"""

from enum import IntEnum
from functools import cache
from typing import Any, Protocol

import numpy as np

from feedermarket.messages.arrays import Bools, Records

WIRE_VERSION = 2

NO_OFFER = 0
"""Rounds count from 1. This round number stands for the plan that an agent brought into the slot."""

ACTIVE, REACTIVE, RISKY = range(3)
"""The roles of a supplier's outputs. A risky one is active power that may fail to come, and pays β."""


class Type(IntEnum):
    REGISTRATION = 1
    SIGNAL = 2
    PROFILE = 3
    """A scheduler's offer: aggregators, storage and users' agents, whose slots are coupled."""
    PROFILE_WITH_SLOPE = 4
    OUTPUTS = 5
    """A supplier's offer: generators and the substation, which decide each slot by itself."""
    OUTPUTS_WITH_SLOPE = 6
    AWARD = 7
    READING = 8


_HEADER: list[Any] = [
    ("version", "u1"),
    ("type", "u1"),
    ("width", "u1"),  # a supplier's outputs, or a scheduler's ports
    ("steps", "<u2"),  # the steps of the slot's window
    ("address", "<u4"),
    ("slot", "<u4"),
    ("round", "<u4"),
]


def _body(kind: Type, width: int, steps: int) -> list[Any]:
    series, outputs, ports = (steps,), (width, steps), (width,) * (width > 1)
    profile = [("p_kw", "<f8", series), ("q_kvar", "<f8", series), ("dual_residual", "<f8")]
    supply = [("output", "<f8", outputs), ("dual_residual", "<f8")]
    bodies: dict[Type, list[Any]] = {
        # Sent once, before the first slot.
        Type.REGISTRATION: [
            ("supplier", "?"),
            ("kvar_per_kw", "<f8"),  # of a scheduler's flexible power, or of a supplier's active power
            ("inverter_kva", "<f8"),  # if finite, the circle that a supplier's last three outputs share
            ("role", "u1", (width,)),
            ("rated_kw", "<f8", (width,)),  # the power that stiffness refers to
            ("p_kw", "<f8", series),  # the opening plan
            ("q_kvar", "<f8", series),
            ("price_hint", "<f8", series),  # the substation's public wholesale price, else zeros
        ],
        Type.SIGNAL: [
            ("heard", "<u4"),  # the round of this agent's last offer that reached the operator
            ("move_anchor", "?"),  # Move the anchor to the plan of round `heard`. A repeat changes nothing.
            ("wants_slope", "?"),
            ("proximal_weight", "<f8"),  # the price that holds a device its rated power away from its anchor
            ("active", "<f8", series),  # ρ
            ("reactive", "<f8", series),  # ϱ
            ("penalty", "<f8", series),  # β
        ],
        # `dual_residual` is the largest pull of the anchor on any device in any slot, per MWh.
        Type.PROFILE: profile,
        Type.PROFILE_WITH_SLOPE: [
            *profile,
            ("drift", "<f4", (*ports, steps)),  # how it would move, to first order, after a `move_anchor`
            ("steepest", "<f4", (*ports, steps)),  # the diagonal slope if no device were at a bound
            ("slope", "<f4", (*ports, steps * (steps + 1) // 2)),  # d p / d ρ, as np.triu_indices
            *[("turn_rad", "<f4", series)] * (width > 1),  # of the ports in the (p, q) plane
        ],
        Type.OUTPUTS: supply,
        # After a price change c, an output is clip(unbounded + slope * c, lowest, highest),
        # or the nearest point to that within an inverter's circle.
        Type.OUTPUTS_WITH_SLOPE: [
            *supply,
            ("slope", "<f8", (width, 1)),
            ("unbounded", "<f8", outputs),
            ("lowest", "<f8", outputs),
            ("highest", "<f8", outputs),
        ],
        # Ends the slot: the agent applies the plan of its offer numbered `round`.
        Type.AWARD: [("active", "<f8"), ("reactive", "<f8"), ("penalty", "<f8")],
        # What the agent's meter shows after the slot.
        Type.READING: [("p_kw", "<f8"), ("q_kvar", "<f8")],
    }
    return bodies[kind]


@cache
def layout(kind: Type, width: int, steps: int) -> np.dtype[Any]:
    return np.dtype(_HEADER + _body(kind, width, steps))


def blank(
    kind: Type, addresses: Any, slot: int, steps: int, round_number: Any = NO_OFFER, width: int = 1
) -> Records:
    """One message for each address, with its header filled in and its body zero."""
    records = np.zeros(len(addresses), layout(kind, width, steps))
    records["version"] = WIRE_VERSION
    records["type"] = kind
    records["width"] = width
    records["steps"] = steps
    records["address"] = addresses
    records["slot"] = slot
    records["round"] = round_number
    return records


def encode(records: Records) -> bytes:
    return records.tobytes()


def decode(packet: bytes) -> Records:
    """The messages of a packet that is not empty, read-only."""
    if packet[0] != WIRE_VERSION:
        raise ValueError(f"a message has wire version {packet[0]}, and this program speaks {WIRE_VERSION}")
    return np.frombuffer(packet, layout(Type(packet[1]), packet[2], int.from_bytes(packet[3:5], "little")))


class Channel(Protocol):
    """What the operator knows of the way to its agents."""

    def exchange(self, signals: Records) -> list[Records]:
        """Send one signal to each of some agents, in address order, and return the offers that came in time.

        Each array holds one type and width. An agent appears at most once, and a silent one not at all.
        """


def answered(offers: list[Records], agents: int) -> Bools:
    heard = np.zeros(agents, bool)
    for records in offers:
        heard[records["address"]] = True
    return heard
