"""Where a run's settings came from, so that a change of a bundled file is told from a user's."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

from feedermarket import bundled
from feedermarket.scenario.schema import Scenario
from feedermarket.scenario.schema.faults import Key


class Source(NamedTuple):
    bundled: str | None
    """The name of the bundled scenario. None for any other."""
    sha256: str | None
    """Of its file."""
    overridden: tuple[Key, ...]

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        file, overridden = Path(scenario.origin.file), scenario.origin.overridden
        if file.parent != bundled.SCENARIOS or not file.is_file():
            return cls(None, None, overridden)
        return cls(file.stem, hashlib.sha256(file.read_bytes()).hexdigest(), overridden)

    @classmethod
    def stored_in(cls, facts: Mapping[str, Any]) -> Self | None:
        """None for a run that was begun before format 3."""
        if not facts.get("source"):
            return None
        name, sha256, overridden = facts["source"]
        return cls(name, sha256, tuple(map(tuple, overridden)))
