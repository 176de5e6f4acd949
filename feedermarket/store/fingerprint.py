"""What a checkpoint remembers of its input, to refuse a run that has changed.

It lists values key by key. A later release with new keys can therefore still compare: a key that the
checkpoint does not know must be at its default for the checkpoint's version of the scenario format. Files
count by content, so a run may move to another place.
"""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import is_dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from feedermarket.agents.specs import AggregatorSpec, ApplianceKind, CustomSpec, Days
from feedermarket.dno.network import circuit, feeder
from feedermarket.scenario.case import Case
from feedermarket.scenario.schema import Scenario
from feedermarket.scenario.schema.scenario import version_1_defaults

_FEEDER = "the feeder's data"
_CATALOGUE = "the appliance kinds"
_OWN_AGENTS = "the agents passed from Python"
_CONTENT = "sha256:"
_LONGEST_SHOWN = 40
_LONGEST_LIST = 48
"""A longer list counts by its digest, or a year's series would be written again after every slot."""

STORED_NAMES: dict[type, str] = {
    feeder.Feeder: "buses branches slack slack_voltage_pu regulators capacitors generators circuit grid "
    "profiles profiled_loads",
    feeder.Buses: "name base_kv load_kw load_kvar shunt_kw shunt_kvar voltage_min_pu voltage_max_pu x y",
    feeder.Branches: "name start end r_pu x_pu charging_pu ratio shift_deg rating_kva rating_is_current",
    feeder.Regulator: "name branch set_point_pu band_pu compensator_r_pu compensator_x_pu step lowest "
    "highest",
    feeder.SwitchedCapacitor: "name bus kvar on_above_load",
    feeder.ExistingGenerator: "name bus kind p_kw q_kvar p_min_kw p_max_kw q_min_kvar q_max_kvar voltage_pu "
    "cost_per_mwh cost_per_mw2h blocks fixed_cost_per_h kind_from dispatchable kvar_per_kw store follows",
    feeder.EnergyStore: "capacity_kwh initial_kwh min_kwh round_trip_efficiency inverter_kva",
    feeder.Following: "profile kw kvar",
    feeder.Profile: "name step_minutes of_kw of_kvar start",
    feeder.ProfiledLoad: "name bus load_kw load_kvar follows pairs",
    circuit.Circuit: "bus_names base_kv x y nodes elements conductors loads generator_connections "
    "tap_changers capacitor_switches",
    circuit.Nodes: "bus number",
    circuit.Elements: "name isolates is_source row column siemens",
    circuit.Conductors: "element node rating_a source_volts",
    circuit.Loads: "load node other kw kvar",
    circuit.TapChanger: "name conductors step lowest highest terminal winding_volts pt ct pt_ratio "
    "set_point_v band_v pt_phase ct_primary_a compensator_r_v compensator_x_v compensator_z_v limit_v "
    "remote_pt remote_pt_ratio delay_s in_reverse reverse_kw reverse_set_point_v reverse_band_v reverse_r_v "
    "reverse_x_v reverse_z_v middle_tap",
    circuit.CapacitorSwitch: "name conductors senses on_setting off_setting ct ct_phase pt pt_phase "
    "override_low_volts override_high_volts least_kvar on_delay_s off_delay_s starts_on",
    ApplianceKind: "name type ownership wake_probability nominal_kw energy_kwh window_hours power_share "
    "energy_share value_per_mwh value_spread preference outside_share days delay_cost_per_mwh_h",
    Days: "first_slots mean_kw peak_kw",
}
"""The names under which checkpoints know each record's fields. They never change: for a field that the code
renames, write `stored=attribute`. A field that is not listed does not count."""


class Fingerprint:
    def __init__(self, scenario: Scenario, case: Case) -> None:
        settings = _settings(scenario, exclude_defaults=False)
        self._chosen = list(_settings(scenario, exclude_defaults=True))
        self._implied_by_version_1 = {
            "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in key)[1:]: value
            for key, value, _ in version_1_defaults(scenario)
        }
        # What was read counts too: a file may include others, and a later release may bundle other data.
        network = case.feeder if case.phases else replace(case.feeder, circuit=None)
        aggregators = (spec for spec in case.agents if isinstance(spec, AggregatorSpec))
        catalogue = next((spec.appliances for spec in aggregators if spec.appliances), ())
        read = [*_leaves(_FEEDER, _stored(network)), *_leaves(_CATALOGUE, _stored(catalogue))]
        own_agents = [
            [spec.name, case.feeder.buses.name[bus], float(spec.rated_kw), *filter(None, [spec.connection])]
            + ([] if spec.initial_state is None else [list(spec.initial_state)])
            for spec, bus in zip(case.agents, case.buses, strict=True)
            if isinstance(spec, CustomSpec)
        ]
        self.values: dict[str, Any] = {
            **{key: _shortened(_by_content(value)) for key, value in settings.items()},
            **{key: _digest(value) for key, value in read},
            _OWN_AGENTS: own_agents,
        }

    def sha256(self) -> str:
        """A checksum of all the values, which the summary keeps for when the checkpoint is deleted."""
        return hashlib.sha256(json.dumps(self.values, sort_keys=True).encode()).hexdigest()

    def changes(self, stored: Mapping[str, Any]) -> list[str]:
        """Each difference from the `values` of an earlier run, in words."""
        stored = {key: value if key == _OWN_AGENTS else _shortened(value) for key, value in stored.items()}
        if stored.get("version") == 1:
            stored = {**stored, **{k: v for k, v in self._implied_by_version_1.items() if k not in stored}}
        keys = [key for key, value in stored.items() if self.values.get(key) != value]
        keys += [key for key in self._chosen if key not in stored]
        inside = tuple(key + mark for key in keys for mark in ".[")
        outermost = [key for key in keys if not key.startswith(inside)]
        return list(dict.fromkeys(_in_words(key, stored.get(key), self.values.get(key)) for key in outermost))


def _stored(value: Any) -> Any:
    """Records as dictionaries, under their stored names."""
    if is_dataclass(value):
        names = (each.split("=") for each in STORED_NAMES[type(value)].split())
        return {name[0]: _stored(getattr(value, name[-1])) for name in names}
    return [_stored(each) for each in value] if isinstance(value, tuple) else value


def _settings(scenario: Scenario, exclude_defaults: bool) -> dict[str, Any]:
    data = scenario.model_dump(mode="json", exclude={"name"}, exclude_defaults=exclude_defaults)
    return {key: leaf for name, value in data.items() for key, leaf in _leaves(name, value)}


def _leaves(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Dotted keys with their values. A section counts too, since an empty one may mean something."""
    if isinstance(value, dict):
        yield key, "set"
        for name, each in value.items():
            yield from _leaves(f"{key}.{name}", each)
    elif isinstance(value, list | tuple) and all(isinstance(each, dict) for each in value):
        yield key, f"a list of {len(value)}"
        for number, each in enumerate(value):
            yield from _leaves(f"{key}[{number}]", each)
    else:
        yield key, value


def _by_content(value: Any) -> Any:
    """A loaded scenario's paths are absolute. A folder is a feeder's, which counts by what was read."""
    if not isinstance(value, str) or not os.path.isabs(value):
        return value
    if os.path.isdir(value):
        return _CONTENT
    if not os.path.isfile(value):
        return value
    with Path(value).open("rb") as file:
        return _CONTENT + hashlib.file_digest(file, "sha256").hexdigest()


def _shortened(value: Any) -> Any:
    if isinstance(value, list) and len(value) > _LONGEST_LIST:
        # Adding zero makes one number of 0.0 and -0.0, or of 1 and 1.0, as comparing them would.
        numbers = [each + 0.0 if isinstance(each, int | float) else each for each in value]
        return hashlib.sha256(json.dumps(numbers).encode()).hexdigest()
    return value


def _digest(value: Any) -> str:
    if isinstance(value, np.ndarray | np.number | float):
        # Six digits, since the last ones of a computed value differ between machines.
        value = [f"{number + 0.0:.6g}" for number in np.ravel(value).tolist()]
    return hashlib.sha256(json.dumps(value, default=str).encode()).hexdigest()[:16]


def _in_words(key: str, before: Any, now: Any) -> str:
    for what in (_FEEDER, _CATALOGUE):
        if key.startswith(what):
            return f"{what} have changed"
    if key == _OWN_AGENTS:
        return f"{key} (name, bus, rated_kw) were {json.dumps(before)} and are now {json.dumps(now)}"
    shown = [json.dumps(value, ensure_ascii=False) for value in (before, now)]
    if any(_CONTENT in text for text in shown):
        return f"the file of {key} has changed"
    if max(map(len, shown)) > _LONGEST_SHOWN:
        return f"{key} has changed"
    return f"{key} was {shown[0]} and is now {shown[1]}"
