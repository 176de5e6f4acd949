"""The devices of a feeder's file: their costs, the substation, and what each becomes in a market."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from feedermarket.dno.network.feeder import EnergyStore, ExistingGenerator, Feeder
from feedermarket.formats.feeders.imported import listed
from feedermarket.messages.arrays import Floats
from feedermarket.messages.units import KW_PER_MW

LIMIT_NAMES = ("p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar")

_SAME_COST = 1e-9
"""Two segments whose slopes differ by no more than this share are one block."""


def _is_priced(device: ExistingGenerator) -> bool:
    """Whether a device's output changes its cost."""
    return bool(device.cost_per_mwh or device.cost_per_mw2h or any(cost for _, cost in device.blocks))


def offers_a_band(device: ExistingGenerator) -> bool:
    """A renewable unit is free, can fall to nothing and has no power factor. Other PV and wind know their
    output ahead, and are conventional units up to it."""
    free = not (_is_priced(device) or device.kvar_per_kw)
    return device.kind in ("pv", "wind") and free and device.p_min_kw <= 0 < device.p_max_kw


def _role(device: ExistingGenerator) -> str:
    if device.kind == "battery":
        return "storage" if usable_store(device) else "left out, as storage of unknown size"
    cost = "the file's" if device.cost_per_mwh is not None else "no" if device.follows else "an assumed"
    if device.kind == "load" and device.dispatchable:
        return f"priced load, at {cost} value"
    if device.kind not in ("pv", "wind"):
        words = f"dispatchable, at {cost} cost" if device.dispatchable else "fixed output"
        return words + ", by its profile" * bool(device.follows)
    words = f"{device.kind}, by " + ("its profile" if device.follows else "the bundled weather")
    words += " known ahead" * (not device.follows and not offers_a_band(device))
    return (
        words + ", at the file's cost" * _is_priced(device) + ", never curtailed" * (not device.dispatchable)
    )


def battery_kw(device: ExistingGenerator) -> float:
    """A storage agent has one power for both ways: the lower of those that the file gives."""
    return min((kw for kw in (-device.p_min_kw, device.p_max_kw) if 0 < kw < math.inf), default=0.0)


def usable_store(device: ExistingGenerator) -> EnergyStore | None:
    """A battery's store, if its capacity and power are both known."""
    return device.store if device.kind == "battery" and battery_kw(device) else None


def by_role(devices: Iterable[ExistingGenerator]) -> dict[str, list[str]]:
    names = defaultdict[str, list[str]](list)
    for device in devices:
        names[_role(device)].append(device.name)
    return names


def device_lines(feeder: Feeder) -> Iterator[str]:
    if feeder.generators or feeder.grid or feeder.profiled_loads:
        yield "Devices of the feeder's file"
    if feeder.grid:
        yield f"  The substation's supply: {', '.join(grid_terms(feeder.grid))}"
    if loads := feeder.profiled_loads:
        yield f"  {len(loads):,} fixed load, by its profile: {listed(one.name for one in loads)}"
    for words, names in by_role(feeder.generators).items():
        yield f"  {len(names):,} {words}: {listed(names)}"


def device_records(feeder: Feeder) -> list[dict[str, object]]:
    """A record of each generator for JSON, in which an open limit is None."""
    return [
        {
            "name": one.name,
            "bus": feeder.buses.name[one.bus],
            "kind": one.kind,
            "kind_from": one.kind_from or None,
            "becomes": _role(one),
            "dispatchable": one.dispatchable,
            **{name: kw if math.isfinite(kw := getattr(one, name)) else None for name in LIMIT_NAMES},
            "cost_per_mwh": one.cost_per_mwh,
            "capacity_kwh": one.store and one.store.capacity_kwh,
            "profile": one.follows and one.follows.profile,
        }
        for one in feeder.generators
    ]


def unstated_grid(bus: int) -> ExistingGenerator:
    return ExistingGenerator("grid", bus, "grid", 0.0, 0.0, -math.inf, math.inf, -math.inf, math.inf)


def joined_grid(sources: Sequence[ExistingGenerator], notes: list[str]) -> ExistingGenerator | None:
    """The file's sources as one substation, or None if they state neither a limit nor a cost."""
    if not sources:
        return None
    limits: dict[str, Any] = {name: sum(getattr(one, name) for one in sources) for name in LIMIT_NAMES}
    priced = [one for one in sources if one.cost_per_mwh is not None]
    grid = replace((priced or sources)[0], kind="grid", kind_from="", voltage_pu=None, follows=None, **limits)
    if len(sources) > 1 and any(map(grid_terms, sources)):
        notes.append(
            f"The sources {listed(one.name for one in sources)} share the sum of their limits"
            + (f", and the cost of {grid.name}. The others' costs are not used." if priced else ".")
        )
    return grid if grid_terms(grid) else None


def grid_terms(grid: ExistingGenerator) -> list[str]:
    """What the file states of the substation, in words."""
    words = ("at least {} kW", "at most {} kW", "at least {} kvar", "at most {} kvar")
    limits = [getattr(grid, name) for name in LIMIT_NAMES]
    terms = [each.format(f"{kw:z,.6g}") for each, kw in zip(words, limits, strict=True) if math.isfinite(kw)]
    if grid.cost_per_mwh is not None:
        least = grid.blocks[0][1] if grid.blocks else grid.cost_per_mwh
        rising = ", rising with the supply" * bool(grid.blocks or grid.cost_per_mw2h)
        terms.append(f"a price of {least:g} per MWh{rising}")
    return terms


def with_cost_curve(
    generator: ExistingGenerator, power_mw: Floats, cost_per_h: Floats, notes: list[str]
) -> ExistingGenerator:
    """The generator with a piecewise-linear cost as blocks. Its points rise in power, and its ends go on.

    No price would buy a dear block before a cheap one, so the curve is replaced by its lower convex hull.
    """
    corners = _lower_hull(power_mw, cost_per_h)
    mw, money = power_mw[corners], cost_per_h[corners]
    slopes = np.diff(money) / np.diff(mw)
    lowered = float((cost_per_h - np.interp(power_mw, mw, money)).max())
    if lowered > _SAME_COST * np.abs(cost_per_h).max():
        notes.append(
            f"The cost of generator {generator.name} is not convex: a block is cheaper than the one before. "
            f"Such blocks are joined at their mean cost, which lowers it by up to {lowered:.4g} an hour."
        )
    return replace(
        generator,
        blocks=tuple(zip((KW_PER_MW * mw[1:-1]).tolist(), slopes[:-1].tolist(), strict=True)),
        cost_per_mwh=float(slopes[-1]),
        cost_per_mw2h=0.0,
        # A convex curve is the highest of its segments' lines.
        fixed_cost_per_h=float((money[:-1] - slopes * mw[:-1]).max()),
    )


def _lower_hull(x: Floats, y: Floats) -> list[int]:
    """The indices of the points on the lower convex hull, by Andrew's monotone chain."""
    corners: list[int] = []
    for point in range(len(x)):
        while len(corners) > 1:
            before, after = ((y[b] - y[a]) / (x[b] - x[a]) for a, b in pairwise([*corners[-2:], point]))
            if after - before > _SAME_COST * abs(before):
                break
            corners.pop()
        corners.append(point)
    return corners
