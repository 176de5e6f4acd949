"""Branches with so little impedance that rounding would swamp the currents at their buses."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from feedermarket.dno.network.feeder import BASE_KVA
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.feeders.opendss.ratings import primitive_admittance
from feedermarket.formats.feeders.tidy import LEAST_IMPEDANCE_PU, SHORT_PU

if TYPE_CHECKING:
    from feedermarket.formats.feeders.opendss.engine import Engine

_WITH_OHMS = {
    "Line": "r1=0 r0=0 x1={0!r} x0={0!r} c1=0 c0=0 length=1 units=none",
    "Reactor": "r=0 x={0!r}",
}


def lengthen_sources(engine: Engine, notes: list[str]) -> None:
    """A source without zero-sequence impedance has no admittance, but rounding gives the engine one."""
    for name in engine.each("Vsource"):
        z1, z0 = (abs(complex(engine.number(f"r{n}"), engine.number(f"x{n}"))) for n in "10")
        if engine.api.CktElement.NumPhases() > 1 and z0 < 1e-6 * z1:
            z1_pu = z1 * engine.number("basemva") / engine.number("basekv") ** 2
            z0_text = f"puz0=[0 {z1_pu / 1000!r}]" if engine.states("puZ1") else f"r0=0 x0={z1 / 1000!r}"
            engine.run(f'edit "vsource.{name}" {z0_text}')
            notes.append(f"Given an X0 of 0.1% of its Z1 in place of next to none: vsource.{name}.")


def lengthen_shorts(engine: Engine, notes: list[str]) -> None:
    """In a solved circuit, whose voltages are still good enough to tell each element's base."""
    ohms = {}
    for kind in _WITH_OHMS:
        for name in engine.each(kind):
            volts = np.abs(np.array(engine.api.CktElement.Voltages(), float).view(complex)).max()
            base_ohm = float(3 * volts**2 / (1000 * BASE_KVA))
            if np.abs(primitive_admittance(engine)).max() * base_ohm > 1 / SHORT_PU:
                ohms[kind, name] = LEAST_IMPEDANCE_PU * base_ohm
    for (kind, name), ohm in ohms.items():
        engine.run(f'edit "{kind}.{name}" {_WITH_OHMS[kind].format(ohm)}')
    if ohms:
        names = listed(f"{kind.lower()}.{name}" for kind, name in ohms)
        notes.append(f"Given {LEAST_IMPEDANCE_PU:g} p.u. of reactance in place of next to none: {names}.")
        engine.solve()
