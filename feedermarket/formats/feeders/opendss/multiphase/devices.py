"""Loads and generators as pairs of nodes."""

from collections.abc import Sequence

import numpy as np

from feedermarket.dno.network.circuit import Connection, Loads
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.feeders.opendss.circuit import Circuit
from feedermarket.formats.feeders.opendss.multiphase.wiring import (
    Numbering,
    Unrepresentable,
    bus_of,
    is_earth,
    number_of,
)
from feedermarket.formats.feeders.opendss.survey import Device

_SUPPLIED_SHARE = 0.25
"""A pair with less than this share of its bus's base voltage at no load has no supply."""
_PHASES = 3
_IN_SERIES = ("upfc.", "vsconverter.")


def connections(
    devices: Sequence[Device], unloaded: Circuit, numbering: Numbering, notes: list[str]
) -> list[Connection]:
    """The pairs of each device that have a supply, with the live node first."""
    volts = dict(zip(unloaded.nodes, unloaded.volts.tolist(), strict=True))
    live = {node for node, is_live in zip(unloaded.nodes, unloaded.live, strict=False) if is_live}
    least_volts = dict(zip(unloaded.buses, (_SUPPLIED_SHARE * unloaded.base_volts).tolist(), strict=True))
    found, unsupplied = [], []
    for device in devices:
        supplied = []
        for pair in device.pairs:
            node, other = pair if pair[0] in live else pair[::-1]
            if node in live:
                _check(device, node, other, numbering)
            across = abs(volts.get(node, 0) - volts.get(other, 0))
            if (
                node in live
                and numbering.has(node)
                and numbering.has(other)
                and across > least_volts[device.bus]
            ):
                supplied.append((node, other))
        if len(supplied) < len(device.pairs):
            unsupplied.append(device.name)
        found.append(numbering.pairs(supplied))
    if unsupplied:
        notes.append(
            f"The unbalanced circuit leaves out the phases of {listed(unsupplied)} that have no supply."
        )
    return found


def load_pairs(devices: Sequence[Device], supplied: Sequence[Connection]) -> Loads:
    served = [(device, pairs) for device, pairs in zip(devices, supplied, strict=True) if pairs]
    load = np.repeat(np.arange(len(served)), [len(pairs) for _, pairs in served])
    node, other = np.array([pair for _, pairs in served for pair in pairs], np.int64).reshape(-1, 2).T
    kva = np.array([device.drawn_kva / len(device.pairs) for device, _ in served], complex)[load]
    return Loads(load, node.copy(), other.copy(), kva.real.copy(), kva.imag.copy())


def _check(device: Device, node: str, other: str, numbering: Numbering) -> None:
    if device.name.startswith(_IN_SERIES) or (bus_of(node) != bus_of(other) and not is_earth(other)):
        raise Unrepresentable(f"{device.name} lies between two buses", "disable it, or model it as a load")
    if number_of(other) > _PHASES and not numbering.has(other):
        raise Unrepresentable(
            f"the star point {other} of {device.name} floats, so constant power does not fix its voltage",
            "earth that node, lead a neutral to it, or set conn=delta",
        )
