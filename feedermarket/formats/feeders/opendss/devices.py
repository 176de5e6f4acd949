"""Loads, generators and batteries, as they are in OpenDSS's solution at nominal load."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from feedermarket.dno.network.feeder import Following
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.feeders.opendss.shapes import CONSTANT, LoadShape, Shapes

if TYPE_CHECKING:
    from feedermarket.formats.feeders.opendss.engine import Engine

_OTHER_DEVICES = ("IndMach012", "Isource", "VCCS", "VSConverter", "UPFC")
GENERATORS = ("Generator", "PVSystem", "Storage")
DEVICES = ("Load", *GENERATORS, *_OTHER_DEVICES)
VARIABLE, _FIXED = 0, 1
"""The status of a load that follows LoadMult and its shape, and of one that follows neither."""
_UNSERVED_SHARE = 1e-3
"""A load that draws less of its rating than this is on a dead phase."""
ASTRAY_SHARE = 0.3
"""No usual voltage moves a device this far from its stated power."""
_ONE_KW = "feedermarket-one-kw"


@dataclass(frozen=True)
class Device:
    """A load or a generator, and how it is wired."""

    name: str
    """With its class."""
    bus: str
    drawn_kva: complex
    pairs: list[tuple[str, str]]
    """Of nodes, such as `650.1` and `650.0`."""
    follows: Following | None = None
    """Of a load."""

    def scaled(self, share: float) -> Device:
        if follows := self.follows:
            follows = replace(follows, kw=share * follows.kw, kvar=share * follows.kvar)
        return replace(self, drawn_kva=share * self.drawn_kva, follows=follows)


def closed_pairs(engine: Engine, kind: str) -> list[bool]:
    """Of the active device, in the order of its pairs of nodes."""
    element = engine.api.CktElement
    if not element.IsOpen(1, 0):
        return [True] * element.NumPhases()
    closed = [not element.IsOpen(1, 1 + conductor) for conductor in range(element.NumConductors())]
    others = closed[1:] + closed[:1] if _is_delta(engine, kind) else [closed[-1]] * len(closed)
    return [one and other for one, other in zip(closed, others, strict=True)][: element.NumPhases()]


def astray_notes(names: list[str]) -> list[str]:
    return [
        f"In OpenDSS's own solution {listed(names)} far exceed their stated power, which holds here. Check "
        "their kV: outside Vminpu and Vmaxpu, OpenDSS takes a device for an impedance."
    ] * bool(names)


def read_loads(engine: Engine, shapes: Shapes, notes: list[str]) -> list[Device]:
    api, found, unserved, opened, astray = engine.api, [], [], [], []
    multiplier = api.Solution.LoadMult()
    engine.run(f"new loadshape.{_ONE_KW} npts=1 mult=[1] useactual=yes")
    for name in engine.each("Load"):
        api.Loads.Name(name)
        status = api.Loads.Status()
        kva = complex(api.Loads.kW(), api.Loads.kvar()) * engine.phase_copies
        kva *= multiplier if status == VARIABLE else 1
        if (drawn := abs(present_kva(engine))) < _UNSERVED_SHARE * abs(kva):
            unserved.append((name, kva.real))
            continue
        device, closed = read_device(engine, "Load", name, kva), closed_pairs(engine, "Load")
        share = sum(closed) / len(closed)
        opened += [name] * (share < 1)
        astray += [device.name] * (drawn > (1 + ASTRAY_SHARE) * abs(kva))
        if status != _FIXED:
            # OpenDSS's yearly solution alone knows no exemption.
            further = multiplier if status != VARIABLE and shapes.mode == "yearly" else 1
            if shape := shapes.of(device.name) or (None if further == 1 else CONSTANT):
                device = replace(
                    device, follows=_following(engine, device.name, shapes, shape, further * kva)
                )
        found.append(replace(device.scaled(share), pairs=list(compress(device.pairs, closed))))
    for kind in _OTHER_DEVICES:
        found += [read_device(engine, kind, name, present_kva(engine)) for name in engine.each(kind)]
    notes += astray_notes(astray)
    if opened:
        notes.append(f"Left out, since they are open: some phases of loads {listed(opened)}.")
    if multiplier != 1:
        notes.append(f"Nominal load includes the file's LoadMult of {multiplier:g}.")
    if unserved:
        names, powers_kw = zip(*unserved, strict=True)
        notes.append(
            f"Left out, since they have no supply: loads {listed(names)}, with {sum(powers_kw):,.1f} kW. "
            "Check their switches and phases, and that their kV is not in volts."
        )
    return found


def _following(engine: Engine, element: str, shapes: Shapes, shape: LoadShape, kva: complex) -> Following:
    """How the active load follows its shape. Where a shape of kW has no kvar, or 0, a stated PF holds."""
    profile = shape.profile
    if shape.is_actual:
        # The engine tells a stated PF from its default only by the kvar that it sets on taking such a shape.
        load = engine.api.Loads
        kw, kvar = load.kW(), load.kvar()
        engine.run(f'edit "{element}" duty={_ONE_KW}')
        kvar_per_kw = load.kvar()
        engine.run(f'edit "{element}" kw={kw!r} kvar={kvar!r}')
        kva = complex(1, kvar_per_kw if profile.of_kvar is None else 1) * engine.phase_copies
        if profile.of_kvar is not None and kvar_per_kw:
            of_kvar = np.where(profile.of_kvar == 0, kvar_per_kw * profile.of_kw, profile.of_kvar)
            profile = replace(profile, of_kvar=of_kvar)
    return Following(shapes.keep(profile), kva.real, kva.imag)


def present_kva(engine: Engine) -> complex:
    return complex(*engine.api.CktElement.TotalPowers()[:2])


def _is_delta(engine: Engine, kind: str) -> bool:
    return kind in ("Load", *GENERATORS, "IndMach012") and engine.value("conn").lower() == "delta"


def read_device(engine: Engine, kind: str, name: str, drawn_kva: complex) -> Device:
    phases, (nodes, *second) = engine.api.CktElement.NumPhases(), engine.terminals()
    if second:
        others = second[0]
    elif _is_delta(engine, kind):
        others = nodes[1:] + nodes[:1]
    else:
        others = [nodes[phases] if len(nodes) > phases else f"{engine.bus()}.0"] * phases
    pairs = list(zip(nodes[:phases], others[:phases], strict=True))
    return Device(f"{kind.lower()}.{name}", engine.bus(), drawn_kva, pairs)
