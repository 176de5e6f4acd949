"""Each RegControl with its own settings, and its transformer's admittance at position 0."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from feedermarket.dno.network.circuit import TapChanger
from feedermarket.formats.feeders.opendss.multiphase.wiring import Numbering, WiredElement
from feedermarket.formats.feeders.opendss.ratings import primitive_admittance
from feedermarket.formats.feeders.opendss.survey import Survey

if TYPE_CHECKING:
    from feedermarket.formats.feeders.opendss.engine import Engine

_ROUNDING = 1e-14
"""What rounding leaves of a sum that should be zero, as a share of its terms."""


@dataclass(frozen=True)
class Tapped:
    """A tap changer whose conductors still count within its transformer, and whose nodes go by name."""

    transformer: str
    changer: TapChanger
    pt: list[tuple[str, str]]
    remote_pt: list[tuple[str, str]]

    def numbered(self, numbering: Numbering) -> TapChanger:
        changer = self.changer
        return replace(
            changer,
            conductors=numbering.conductors(self.transformer, changer.conductors),
            terminal=numbering.conductors(self.transformer, changer.terminal),
            ct=numbering.conductors(self.transformer, changer.ct),
            pt=numbering.pairs(self.pt),
            remote_pt=numbering.pairs(self.remote_pt),
        )


def read_tap_changers(
    engine: Engine, survey: Survey, parts: dict[str, WiredElement], live: set[str], held: dict[str, str]
) -> list[Tapped]:
    """Puts their transformers into `parts`. Those that keep their taps go into `held`, with the reason."""
    found: dict[tuple[str, int], Tapped] = {}
    changed = set()
    for name in survey.regulator_controls if survey.controls_act else ():
        engine.activate(f"regcontrol.{name}")
        own_name, winding = engine.value("transformer").lower(), int(engine.value("tapwinding"))
        classes = (f"{kind}.{own_name}" for kind in ("transformer", "autotrans"))
        transformer = next((each for each in classes if each in parts), None)
        if transformer is None or not engine.number("maxtapchange"):
            continue
        if (transformer, winding) in found:
            held[f"regcontrol.{name}"] = "another control moves the same tap"
            continue
        tapped = _tap_changer(engine, name, transformer)
        if isinstance(tapped, Tapped) and not all(live.intersection(pair) for pair in tapped.remote_pt):
            tapped = "the bus that it holds has no supply"
        tap: float | None
        if isinstance(tapped, Tapped):
            found[transformer, winding], tap = tapped, tapped.changer.middle_tap
        else:
            held[f"regcontrol.{name}"], tap = tapped, survey.taps.get((own_name, winding))
        if tap is not None:
            engine.run(f'edit "{transformer}" wdg={winding} tap={tap!r}')
            changed.add(transformer)
    if changed:
        engine.build_admittances()
    for transformer in changed:
        engine.activate(transformer)
        parts[transformer].siemens = primitive_admittance(engine).copy()
    for tapped in found.values():
        _set_apart_earthing(parts[tapped.transformer], list(tapped.changer.conductors))
    return list(found.values())


def _set_apart_earthing(part: WiredElement, winding: list[int]) -> None:
    """A tap scales the winding, but not its neutral's impedance or what keeps it from floating.

    The winding itself takes no current when its conductors rise together, so those are its rows' sums.
    """
    block = part.siemens[winding][:, winding]
    to_earth = block.sum(axis=1)
    to_earth[np.abs(to_earth) < _ROUNDING * np.abs(block).max()] = 0
    part.siemens[winding, winding] -= to_earth
    if to_earth.any():
        part.extend(np.array(winding)[to_earth != 0], np.diag(to_earth[to_earth != 0]))


def _tap_changer(engine: Engine, name: str, transformer: str) -> Tapped | str:
    """Or why it cannot be modelled."""
    engine.activate(f"regcontrol.{name}")
    sensed, tapped = (int(engine.value(key)) - 1 for key in ("winding", "tapwinding"))
    pt_phase, remote = engine.value("ptphase").lower(), engine.terminals()[0] if engine.value("bus") else []
    engine.run(f'edit "{transformer}" wdg={tapped + 1}')
    engine.activate(transformer)
    lowest, highest, taps = (engine.number(key) for key in ("mintap", "maxtap", "numtaps"))
    phases, nodes = engine.api.CktElement.NumPhases(), engine.terminals()[sensed]
    connection, rated_volts = engine.array("conns")[sensed], 1000 * float(engine.array("kvs")[sensed])
    if taps < 2 or not 0 < lowest < highest:
        return "its winding has no range of taps"
    if connection == "series":
        return "it senses the series winding of an AutoTrans"

    delta, size = connection == "delta", len(nodes)
    returns = _next_in_delta(engine, phases) if delta else [phases] * phases
    looked_at = range(phases) if pt_phase in ("max", "min") else [int(pt_phase) - 1]
    looked_at = [0] if remote or looked_at[-1] >= phases else looked_at
    # The low side of an AutoTrans is also fed by the far ends of the series winding.
    firsts = [size * sensed] + [phases] * (transformer.startswith("autotrans.") and sensed == 1)
    middle = (lowest + highest) / 2
    engine.activate(f"regcontrol.{name}")
    changer = TapChanger(
        name=name,
        conductors=tuple(range(size * tapped, size * (tapped + 1))),
        step=round((highest - lowest) / taps / middle, 14),
        lowest=-int(taps // 2),
        highest=int(taps // 2),
        terminal=(*range(size * sensed, size * (sensed + 1)), *(range(phases, size) if firsts[1:] else ())),
        winding_volts=rated_volts if delta or phases == 1 else rated_volts / math.sqrt(3),
        pt=(),
        ct=tuple(first + phase for first in firsts for phase in looked_at),
        pt_ratio=engine.number("ptratio"),
        set_point_v=engine.number("vreg"),
        band_v=engine.number("band"),
        pt_phase="min" if pt_phase == "min" else "max",
        ct_primary_a=engine.number("ctprim") or math.inf,
        compensator_r_v=engine.number("r"),
        compensator_x_v=engine.number("x"),
        compensator_z_v=engine.number("ldc_z"),
        limit_v=engine.number("vlimit") if engine.number("vlimit") > 0 else math.inf,
        remote_pt_ratio=engine.number("remoteptratio"),
        delay_s=engine.number("delay"),
        in_reverse="ignore" if remote else _in_reverse(engine),
        reverse_kw=engine.number("revthreshold"),
        reverse_set_point_v=engine.number("revvreg"),
        reverse_band_v=engine.number("revband"),
        reverse_r_v=engine.number("revr"),
        reverse_x_v=engine.number("revx"),
        reverse_z_v=engine.number("rev_z"),
        middle_tap=middle,
    )
    if changer.pt_ratio <= 0 or changer.remote_pt_ratio <= 0:
        return "its PT ratio is not positive"
    pt = [(nodes[phase], nodes[returns[phase]]) for phase in looked_at]
    return Tapped(transformer, changer, pt, [(remote[0], remote[1] if delta else ".0")] if remote else [])


def _in_reverse(engine: Engine) -> str:
    if not engine.flag("cogen") and not engine.flag("reversible"):
        return "ignore"
    return "neutral" if engine.flag("revneutral") else "cogen" if engine.flag("cogen") else "reverse"


def _next_in_delta(engine: Engine, phases: int) -> list[int]:
    """Where each phase of the active transformer's delta ends. That decides which side of a wye leads."""
    connections, kvs = engine.array("conns"), [float(kv) for kv in engine.array("kvs")]
    high_is_delta = connections[0 if kvs[0] >= kvs[1] else 1] == "delta"
    leads = engine.value("leadlag").lower() in ("lead", "euro")
    turn = 1 if connections[0] == connections[1] or high_is_delta == leads else -1
    return [1] if phases == 1 else [(phase + turn) % max(phases, 3) for phase in range(phases)]
