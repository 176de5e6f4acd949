"""Telling the ratings that a file states from OpenDSS's defaults, which a saved model repeats in pairs."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from feedermarket.formats.feeders.imported import listed

if TYPE_CHECKING:
    from feedermarket.formats.feeders.opendss.engine import Engine

_DEFAULT_AMPS = (400.0, 600.0)
"""The normal and the emergency rating of a line."""
_DEFAULT_OVERLOAD = 1.1
"""The normal rating of a transformer, over its kVA."""
_DEFAULT_KVA = 1000.0
"""The kVA on which the default rating rests where a file gives that of the second winding alone."""
_DEFAULT_RISE = 15.0


def marked_as_stated(words: list[str]) -> list[str]:
    """A normal rating that stands alone moves the emergency rating off its default.

    The idle `HSRise` keeps a copy of each `NormHkVA`. These marks pass from a code or a wire to its branches,
    just as the rating does.
    """
    given = dict(word.split("=", 1) for word in words)
    if kva := given.get("normhkva"):
        at = words.index(f"normhkva={kva}")
        return [*words[:at], f"hsrise={kva}", *[f"emerghkva={kva}"] * ("emerghkva" not in given), *words[at:]]
    if given.get("normamps", "").strip("\"'[]() ").partition(".")[0] == "400" and "emergamps" not in given:
        return [*words, "emergamps=600.001"]  # No further, since `Set %Normal` rates lines by it.
    return words


def marked_transformers(engine: Engine) -> dict[str, bool]:
    """The transformers whose `NormHkVA` the file states, and whether that value still holds."""
    return {
        f"{kind}.{name}": mark == engine.number("normhkva")
        for kind in ("transformer", "autotrans")
        for name in engine.each(kind)
        if (mark := engine.number("hsrise")) != _DEFAULT_RISE or mark == engine.number("normhkva")
    }


def overwritten_notes(engine: Engine) -> list[str]:
    names = [element.partition(".")[2] for element, holds in marked_transformers(engine).items() if not holds]
    return [
        f"Transformers {listed(names)} have no rating, since a later kVA resets NormHkVA in OpenDSS. "
        "State NormHkVA last."
    ] * bool(names)


def stated_amps(engine: Engine) -> float:
    """The active line's rating, which is infinite unless the file states one."""
    amps = engine.api.CktElement.NormalAmps(), engine.api.CktElement.EmergAmps()
    return math.inf if amps == _DEFAULT_AMPS else float(amps[0])


def stated_kva(engine: Engine) -> float:
    """The active transformer's rating, which is infinite unless the file states one."""
    normal, nameplate = engine.number("normhkva"), float(engine.array("kvas")[0])
    if engine.number("hsrise") != normal:
        return math.inf
    # The text of a property is rounded.
    defaults = (_DEFAULT_OVERLOAD * each for each in (nameplate, _DEFAULT_KVA))
    is_default = any(math.isclose(normal, each, rel_tol=1e-3) for each in defaults)
    return math.inf if is_default and engine.number("emerghkva") != normal else normal
