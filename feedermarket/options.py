"""How a run is carried out. None of this changes a price or a message count."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Literal, get_args

from feedermarket.errors import Fault, InputError, RunError

Placement = Literal["auto", "dedicated", "pooled", "inline"]

DEFAULT_TIMEOUT_S = 120.0
"""An actor's time for one round: some fifty times the slowest round of the bundled scenarios."""

_LONGEST_TIMEOUT_S = 7 * 24 * 3600
"""Ray's own clock overflows on a much longer wait."""

_KEYWORDS = {
    r"--resume --out .*": "resume=True",
    r"--placement (auto|dedicated|pooled|inline)": r'placement="\1"',
    r"--(resume|overwrite|trace)": r"\1=True",
    r"--(out|placement|address|actors)": r"\1=",
    r"--timeout": "timeout_s=",
}
"""How a Python caller writes what messages give as flags."""


@dataclass(frozen=True)
class RunOptions:
    """See `feedermarket.run`. Faults name each option by its flag."""

    out: Path | None = None
    placement: Placement = "auto"
    address: str | None = None
    actors: int | None = None
    timeout_s: float = DEFAULT_TIMEOUT_S
    resume: bool = False
    overwrite: bool = False
    trace: bool = False

    def __post_init__(self) -> None:
        faults = []

        def need(holds: bool, flag: str, problem: str, fix: str) -> None:
            if not holds:
                faults.append(Fault(flag, "", problem, fix))

        names = get_args(Placement)
        need(self.placement in names, "--placement", f"{self.placement!r} is unknown", f"use one of {names}")
        on_ray = self.placement != "inline"
        need(on_ray or self.address is None, "--address", "an inline run uses no cluster", "leave it out")
        timed = on_ray or self.timeout_s == DEFAULT_TIMEOUT_S
        need(timed, "--timeout", "an inline run has no actor to time out", "leave it out")
        if self.actors is not None:
            whole = hasattr(self.actors, "__index__") and self.actors >= 1
            need(whole, "--actors", f"{self.actors!r} is not a count", "give 1 or more")
            pools = self.placement not in ("inline", "dedicated")
            need(pools, "--actors", f"it has no effect on {self.placement}", "use --placement pooled")
        sound = isinstance(self.timeout_s, Real) and 0 < self.timeout_s <= _LONGEST_TIMEOUT_S
        need(sound, "--timeout", f"{self.timeout_s!r} is out of range", "give seconds above 0, up to a week")
        need(
            not (self.resume and self.overwrite), "--resume", "it contradicts --overwrite", "give one of them"
        )
        for name in ("resume", "overwrite", "trace"):
            need(
                self.out is not None or not getattr(self, name),
                f"--{name}",
                "it needs a folder",
                "give --out",
            )
        if faults:
            raise InputError(faults)


@contextlib.contextmanager
def flags_as_keywords() -> Iterator[None]:
    """Have an error name the arguments of `feedermarket.run`, and not the command's flags."""

    def reworded(text: str) -> str:
        for flag, keyword in _KEYWORDS.items():
            text = re.sub(rf"(?<!\S)(?<!ray start ){flag}(?![\w-])", keyword, text)
        return text

    try:
        yield
    except InputError as error:
        error.faults = tuple(
            Fault(reworded(each.file), each.place, reworded(each.problem), reworded(each.fix))
            for each in error.faults
        )
        error.args = (error.faults,)
        raise
    except RunError as error:
        error.args = (reworded(str(error)),)
        raise
