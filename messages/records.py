"""The messages between the operator and the agents, and their encoding.

A message is one packed little-endian record. A packet is any number of messages end to end, all with the same
type, width and number of steps. So a batch costs one copy, while each message keeps its own bytes. Power is
in kW or kvar, and is positive into the network. Prices are per MWh or per Mvarh.
"""

from enum import IntEnum
from functools import cache
from typing import Any, Protocol

import numpy as np

from feedermarket.messages.arrays import Bools, Records

WIRE_VERSION = 2

NO_OFFER = 0
"""The round number that stands for the plan that an agent brought into the slot. Rounds count from 1."""

ACTIVE, REACTIVE, RISKY = range(3)
"""The roles of a supplier's outputs. A risky output is active power that may fail to come, and it pays β."""


class Type(IntEnum):
    """The types of message."""

    REGISTRATION = 1
    SIGNAL = 2
    PROFILE = 3
    """The offer of a scheduler, whose steps are coupled: an aggregator, a store or a user's agent."""
    PROFILE_WITH_SLOPE = 4
    OUTPUTS = 5
    """The offer of a supplier, which decides each step by itself: a generator or the substation."""
    OUTPUTS_WITH_SLOPE = 6
    AWARD = 7
    READING = 8


_HEADER: list[Any] = [
    ("version", "u1"),
    ("type", "u1"),
    ("width", "u1"),  # The number of a supplier's outputs, or of a scheduler's ports.
    ("steps", "<u2"),  # The number of steps in the slot's window.
    ("address", "<u4"),
    ("slot", "<u4"),
    ("round", "<u4"),
]


def _body(kind: Type, width: int, steps: int) -> list[Any]:
    """The fields that follow the header in a message of this type."""
    series, outputs, ports = (steps,), (width, steps), (width,) * (width > 1)
    profile = [("p_kw", "<f8", series), ("q_kvar", "<f8", series), ("dual_residual", "<f8")]
    supply = [("output", "<f8", outputs), ("dual_residual", "<f8")]
    bodies: dict[Type, list[Any]] = {
        # An agent registers once, before the first slot.
        Type.REGISTRATION: [
            ("supplier", "?"),
            ("kvar_per_kw", "<f8"),  # The kvar that come with a scheduler's flexible kW or a supplier's kW.
            ("inverter_kva", "<f8"),  # If finite, it limits a supplier's last three outputs together.
            ("role", "u1", (width,)),
            ("rated_kw", "<f8", (width,)),  # The power that the proximal weight refers to.
            ("p_kw", "<f8", series),  # The plan with which the agent opens.
            ("q_kvar", "<f8", series),
            ("price_hint", "<f8", series),  # The substation gives its wholesale price, and others zeros.
        ],
        Type.SIGNAL: [
            ("heard", "<u4"),  # The round of this agent's last offer that reached the operator.
            ("move_anchor", "?"),  # Move the anchor to the plan of round `heard`. A repeat changes nothing.
            ("wants_slope", "?"),
            ("proximal_weight", "<f8"),  # The price that holds a device its rated power away from its anchor.
            ("active", "<f8", series),  # The price ρ of active power.
            ("reactive", "<f8", series),  # The price ϱ of reactive power.
            ("penalty", "<f8", series),  # The penalty β on risky power.
        ],
        # `dual_residual` is the largest pull of the anchor on any device in any step, per MWh.
        Type.PROFILE: profile,
        Type.PROFILE_WITH_SLOPE: [
            *profile,
            ("drift", "<f4", (*ports, steps)),  # The plan's first-order change if its anchor moves.
            ("steepest", "<f4", (*ports, steps)),  # The slope's diagonal if no device were at a bound.
            ("slope", "<f4", (*ports, steps * (steps + 1) // 2)),  # The upper triangle of dp/dρ, by rows.
            *[("turn_rad", "<f4", series)] * (width > 1),  # The angle of the ports in the (p, q) plane.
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
        # An award ends the slot. The agent applies the plan that it offered in the header's `round`.
        Type.AWARD: [("active", "<f8"), ("reactive", "<f8"), ("penalty", "<f8")],
        # A reading is what the agent's meter shows after the slot.
        Type.READING: [("p_kw", "<f8"), ("q_kvar", "<f8")],
    }
    return bodies[kind]


@cache
def layout(kind: Type, width: int, steps: int) -> np.dtype[Any]:
    """The record type of a message, header included."""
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
    """The messages of a packet, as a read-only array. The packet must not be empty."""
    if packet[0] != WIRE_VERSION:
        raise ValueError(f"a message has wire version {packet[0]}, and this program speaks {WIRE_VERSION}")
    return np.frombuffer(packet, layout(Type(packet[1]), packet[2], int.from_bytes(packet[3:5], "little")))


class Channel(Protocol):
    """The way to the agents, as the operator sees it."""

    def exchange(self, signals: Records) -> list[Records]:
        """Send one signal to each of some agents, in address order, and return the offers that came in time.

        Each array holds offers of one type and width. An agent appears at most once, and a silent agent does
        not appear.
        """


def answered(offers: list[Records], agents: int) -> Bools:
    """Whether each agent has an offer among `offers`."""
    heard = np.zeros(agents, bool)
    for records in offers:
        heard[records["address"]] = True
    return heard
