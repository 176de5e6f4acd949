"""Small agents, and a driver that speaks to a host in messages."""

import numpy as np

from feedermarket.agents.host import Host
from feedermarket.agents.specs import (
    AggregatorSpec,
    ApplianceKind,
    Conventional,
    GeneratorSpec,
    Renewable,
    SubstationSpec,
)
from feedermarket.messages.horizon import Horizon
from feedermarket.messages.records import Type, blank, decode, encode


def kind(slots, type=1, wake=0, nominal_kw=2.0, preference=1.0, **changes):
    """`wake` is the slot in which it is sure to wake, or a probability for each slot."""
    fields = {
        "name": f"type {type}",
        "type": type,
        "ownership": 1.0,
        "wake_probability": np.eye(slots)[wake] if np.isscalar(wake) else np.array(wake, float),
        "nominal_kw": np.ones(slots) * nominal_kw,
        "energy_kwh": 3.0,
        "window_hours": (4.0, 4.0),
        "power_share": (0.0, 1.0),
        "energy_share": (1.0, 1.0),
        "value_per_mwh": 100.0,
        "value_spread": 0.0,
        "preference": np.ones(slots) * preference,
        "outside_share": 0.1,
    }
    return ApplianceKind(**(fields | changes))


def aggregator(*kinds, **changes):
    zeros = np.zeros(len(kinds[0].nominal_kw))
    fields = {"name": "homes", "seed": (1,), "households": 1, "appliances": kinds, "thermal": ()}
    return AggregatorSpec(
        **(fields | {"power_factor": 1.0, "fixed_kw": zeros, "fixed_kvar": zeros} | changes)
    )


def catalogue(horizon):
    """Every type, with partial slots, least powers, and windows that the end of the day cuts."""
    slots = horizon.slots
    hour = (np.arange(slots) * horizon.slot_hours).astype(int)
    varied = {"wake": np.full(slots, 0.9 / slots), "value_spread": 0.5}
    shape = 1 + 0.5 * np.sin(hour)
    return (
        kind(
            slots,
            name="car",
            ownership=0.6,
            nominal_kw=7,
            energy_kwh=18.0,
            window_hours=(3, 9),
            energy_share=(0.7, 1.1),
            **varied,
        ),
        kind(
            slots,
            name="washer",
            ownership=1.3,
            energy_kwh=1.1,
            window_hours=(0, 5),
            power_share=(0.2, 1.2),
            **varied,
        ),
        kind(
            slots,
            2,
            name="tv",
            ownership=1.5,
            nominal_kw=0.2,
            energy_kwh=0.5,
            window_hours=(2, 6),
            energy_share=(0.6, 1.05),
            preference=shape,
            **varied,
        ),
        kind(slots, 3, name="oven", energy_kwh=2.6, window_hours=(0, 0), power_share=(0.5, 1.1), **varied),
        kind(
            slots,
            3,
            name="lights",
            nominal_kw=0.3 * shape,
            energy_kwh=None,
            power_share=(0.7, 1.05),
            value_spread=0.5,
        ),
    )


def generator(slots, cap=None, **changes):
    sun = np.maximum(np.sin(np.arange(slots)), 0.0)
    conventional = Conventional(20.0, 400.0, -100.0, 200.0, np.full(slots, 80.0), 20.0, 3.0)
    renewable = Renewable(300.0, 60 * sun, 280 * sun, 150 * sun, cap)
    return GeneratorSpec(
        **({"name": "plant", "conventional": conventional, "renewable": renewable} | changes)
    )


def substation(slots):
    return SubstationSpec(
        "substation", Conventional(-np.inf, np.inf, -np.inf, np.inf, np.full(slots, 70.0), 5.0), 1000.0
    )


def town(horizon, households=6):
    """Every mode of aggregator and supplier."""
    kinds, slots = catalogue(horizon), horizon.slots
    modes = [{}, {"utility": "quadratic"}, {"demand_response": False}, {"foresight": True}, {"households": 0}]
    common = {"households": households, "power_factor": 0.9, "fixed_kw": np.full(slots, 2.0)}
    homes = [
        aggregator(*kinds, name=f"homes {n}", seed=(5, n), **(common | mode)) for n, mode in enumerate(modes)
    ]
    plants = [generator(slots, 1.5), generator(slots, name="sure plant", foresight=True)]
    return [substation(slots), homes[0], plants[0], *homes[1:], plants[1]]


class Driver:
    def __init__(self, specs, horizon=None):
        self.specs = specs if isinstance(specs, dict) else dict(enumerate(specs))
        self.horizon = horizon or Horizon(len(specs[0].fixed_kw), 1.0)
        self.host = Host(self.specs, self.horizon)
        self.slot = self.round = 0

    def registered(self):
        """The registrations by address."""
        return {int(each["address"]): each for part in self.host.register() for each in decode(part)}

    def signals(self, active, proximal_weight=1e-5, addresses=None, **fields):
        self.round = fields.pop("round", self.round + 1)
        addresses = list(self.specs) if addresses is None else addresses
        records = blank(Type.SIGNAL, addresses, self.slot, self.horizon.slots - self.slot, self.round)
        defaults = {
            "active": active,
            "proximal_weight": proximal_weight,
            "wants_slope": True,
            "heard": self.round - 1,
        }
        for name, value in (defaults | fields).items():
            records[name] = value
        return encode(records)

    def send(self, packet):
        """The offers by address."""
        return {int(offer["address"]): offer for part in self.host.answer(packet) for offer in decode(part)}

    def ask(self, active, proximal_weight=1e-5, **fields):
        return self.send(self.signals(active, proximal_weight, **fields))

    def close(self, round=None):
        left = self.horizon.slots - self.slot
        awards = blank(Type.AWARD, list(self.specs), self.slot, left, self.round if round is None else round)
        readings, books = self.host.close(encode(awards))
        self.slot, self.round = self.slot + 1, 0
        return decode(readings), books


def stated_part(derivative, along, fleet):
    """A derivative by (p, q, steps) twice, less what an offer cannot state.

    That is how one port answers the other's price, where the battery cycles with its inverter full.
    """
    charge, discharge, q_kvar = fleet._latest[0]
    full = np.hypot(charge + discharge, q_kvar) > fleet._chains.most_kw[0, 2] - 1e-9
    if not (full & (np.minimum(charge, discharge) > 0)).any():
        return derivative
    own = np.einsum("kas,asbt,kbt->kst", along, derivative, along)
    return np.einsum("kas,kst,kbt->asbt", along, own, along)
