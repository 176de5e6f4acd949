"""The places of the feeder's own loads, each of which may get an aggregator."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from feedermarket.dno.network.circuit import Connection
from feedermarket.dno.network.feeder import Feeder
from feedermarket.dno.network.unbalanced.phases import Phases
from feedermarket.messages.arrays import Floats, Ints


@dataclass(frozen=True)
class LoadSites:
    """In the order of their buses. A bus without a load has one site, on all its phases."""

    bus: Ints
    connection: tuple[Connection, ...]
    """Each is empty in a balanced case, where a site is a bus."""
    name: tuple[str, ...]
    """Its bus's, with the connection where the bus has several."""
    load_kw: Floats
    load_kvar: Floats


def load_sites(feeder: Feeder, phases: Phases | None) -> LoadSites:
    buses = feeder.buses
    if phases is None:
        return LoadSites(
            np.arange(feeder.size), ((),) * feeder.size, buses.name, buses.load_kw, buses.load_kvar
        )
    sites = [
        (bus, connection, buses.name[bus] + f"-{phases.connection_name(connection)}" * (len(loads) > 1), kva)
        for bus, loads in enumerate(loads_by_connection(phases))
        for connection, kva in (loads or {phases.of_bus[bus]: 0j}).items()
        if connection
    ]
    bus, connections, names, kva = zip(*sites, strict=True)
    return LoadSites(np.array(bus), connections, names, np.real(kva), np.imag(kva))


def loads_by_connection(phases: Phases) -> list[dict[Connection, complex]]:
    """By bus, the kVA of the circuit's loads."""
    circuit, loads = phases.circuit, phases.circuit.loads
    found: list[dict[Connection, complex]] = [{} for _ in circuit.bus_names]
    pairs = list(map(phases.ordered, zip(loads.node.tolist(), loads.other.tolist(), strict=True)))
    firsts = np.flatnonzero(np.diff(loads.load, prepend=-1, append=-1)).tolist()
    for first, stop in pairwise(firsts):
        connection = tuple(sorted(pairs[first:stop], key=phases.name))
        at_bus = found[circuit.nodes.bus[connection[0][0]]]
        kva = complex(loads.kw[first:stop].sum(), loads.kvar[first:stop].sum())
        at_bus[connection] = at_bus.get(connection, 0j) + kva
    return [
        dict(sorted(at_bus.items(), key=lambda item: phases.connection_name(item[0]))) for at_bus in found
    ]
