"""Finishing a run with its stored settings, where an upgrade has changed what the same command means.

This only chooses the scenario. The checkpoint's fingerprint still has to accept it.
"""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from feedermarket.errors import InputError
from feedermarket.results.saving import SCENARIO_FILE
from feedermarket.scenario.loading import load_scenario, with_overrides
from feedermarket.scenario.schema import Scenario
from feedermarket.scenario.schema.faults import Key, dotted
from feedermarket.store.array_file import read_arrays
from feedermarket.store.run_folder import CHECKPOINT_FOLDER, STATE_FILE
from feedermarket.store.source import Source


class Resumption(NamedTuple):
    scenario: Scenario
    note: str = ""
    """For the user, where that is not the scenario that was asked for."""


def resumption(asked: Scenario, folder: Path | None) -> Resumption:
    """The scenario with which to go on from the checkpoint in `folder`, if there is one."""
    if folder is None or not (state := folder / CHECKPOINT_FOLDER / STATE_FILE).exists():
        return Resumption(asked)
    facts, _ = read_arrays(state)
    version = facts.get("input", {}).get("version", asked.version)
    now, then = Source.of(asked), Source.stored_in(facts)
    chosen = [*now.overridden, *(then.overridden if then else ())]
    bundle_changed = now.bundled and (not then or (then.bundled == now.bundled and then.sha256 != now.sha256))
    if not bundle_changed and "version" in asked.model_fields_set:
        return Resumption(asked)

    scenario = asked
    # Whatever fails here leaves a scenario that the fingerprint refuses, naming what differs.
    with suppress(InputError):
        if version != asked.version and ("version",) not in chosen:
            scenario = with_overrides(asked, {"version": version})
        if bundle_changed:
            scenario = _as_stored(scenario, folder, chosen if then else None)
    if scenario.model_dump() == asked.model_dump():
        return Resumption(asked)
    why = f"The scenario states no version, which meant {version} when this checkpoint was made"
    if bundle_changed:
        why = f"The bundled scenario {now.bundled} has changed since this checkpoint"
    return Resumption(
        scenario, f"{why}. This run keeps its stored settings, which are in its {SCENARIO_FILE}."
    )


def _as_stored(asked: Scenario, folder: Path, chosen: list[Key] | None) -> Scenario:
    """The stored scenario, with today's values at the keys that the user chose, now or then.

    Where it is not known which those were, only what the bundled file states may have changed.
    """
    data = asked.model_dump(mode="json")
    keys = chosen
    if keys is None:
        keys = [*_unstated(data, (), asked), *asked.origin.overridden, ("feeder", "source")]
    values = {dotted(key): _value_at(data, key) for key in keys if key != ("name",)}
    stored = load_scenario(folder / SCENARIO_FILE, values)
    same_scenario = chosen is not None or stored.name == asked.name
    return stored.model_copy(update={"name": asked.name}) if same_scenario else asked


def _unstated(group: dict[str, Any], outer: Key, scenario: Scenario) -> Iterator[Key]:
    for name, value in group.items():
        if (key := (*outer, name)) not in scenario.origin.lines:
            yield key
        elif isinstance(value, dict):
            yield from _unstated(value, key, scenario)


def _value_at(data: Any, key: Key) -> Any:
    try:
        for part in key:
            data = data[part]
    except (LookupError, TypeError):  # A later override took the key away.
        return None
    return data
