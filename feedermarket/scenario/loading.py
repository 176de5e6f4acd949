"""Reads a scenario, refuses it with every fault that can be found, and writes it back as YAML."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml

from feedermarket import bundled
from feedermarket.errors import InputError, refuse
from feedermarket.formats.files.text import FALLBACK_ENCODING, decode, read_bytes
from feedermarket.scenario.document import Document, Overrides, apply_overrides, assign, parse_yaml
from feedermarket.scenario.schema import Scenario, limits
from feedermarket.scenario.schema.consistency import (
    check_consistency,
    idle_settings,
    missing_keys,
    past_limits,
)
from feedermarket.scenario.schema.faults import Faults, Origin, overlap
from feedermarket.scenario.schema.scenario import version_1_defaults
from feedermarket.scenario.schema.validation import validate
from feedermarket.scenario.schema.values import LONGEST_NAME, as_number, nearest, shown

_OTHER_SCRIPT = re.compile(r"[^\x00-\xa0]{3}")
"""How text in another code page looks when it is read as cp1252."""

LINE_WIDTH = 110


def bundled_scenarios() -> list[str]:
    return sorted(path.stem for path in bundled.SCENARIOS.glob("*.yaml"))


def load_scenario(source: str | os.PathLike[str] | Scenario, overrides: Overrides = ()) -> Scenario:
    """Read a scenario from a YAML file, or by a bundled name such as "ieee123", or copy a loaded one.

    `overrides` replaces dotted keys: either `["seed=2"]` with YAML values, or `{"seed": 2}`. None restores
    a default. Raises `InputError`, whose `faults` name each fault's place and fix.
    """
    if not isinstance(overrides, Iterable):
        problem = f"{overrides!r} is neither a dict nor a list"
        raise refuse("overrides", "", problem, 'give {"seed": 2} or ["seed=2"], or leave it out')
    if isinstance(source, Scenario):
        return with_overrides(source, overrides)
    if not isinstance(source, str | os.PathLike):
        problem = f"it is of type {type(source).__name__}, and not a path, a bundled name or a Scenario"
        fix = 'give one of those, and any keys as overrides, as in load_scenario("ieee13", {"seed": 2})'
        raise refuse("scenario", "", problem, fix)
    path = _find(os.fspath(source))
    document = parse_yaml(_text_of(path), str(path))
    if document.data is None:
        document.data = {}
    if not isinstance(document.data, dict):
        problem = f"this is not a scenario: it holds {shown(document.data)}, not keys"
        raise refuse(path, "", problem, "write `key: value` lines; `feedermarket init` gives an example")
    if document.data.get("name") is None:
        document.data["name"] = _name_of(path)
    return _finish(document, Origin(str(path), document.lines), path.absolute().parent, overrides)


def with_overrides(scenario: Scenario, overrides: Overrides) -> Scenario:
    """A copy of a scenario with some dotted keys replaced, checked as on loading."""
    data = scenario.model_dump(mode="json")
    if not scenario.substation.states_price:
        del data["substation"]["price_per_mwh"]
    # What follows from the version stays unset, so that it follows an override of that too.
    for key, _, is_set in version_1_defaults(scenario):
        if not is_set:
            assign(data, key, None)
    for name in {"version", "season"} - scenario.model_fields_set:
        del data[name]
    return _finish(Document(data), scenario.origin, Path(scenario.origin.file).absolute().parent, overrides)


def _find(source: str) -> Path:
    path = Path(os.path.expanduser(source))
    names = bundled_scenarios()
    if os.path.exists(path) and not os.path.isdir(path):
        return path
    if source.lower() in names:
        return bundled.SCENARIOS / f"{source.lower()}.yaml"
    folder = path if os.path.isdir(path) else path.parent
    files = [str(each) for each in sorted(folder.glob("*.y*ml"))] if os.path.isdir(folder) else []
    guesses = files[:3] if folder == path else nearest(source, [*files, *names]) or nearest(path.stem, names)
    fix = f"try {' or '.join(guesses)}" if guesses else f"give a YAML file, or one of {', '.join(names)}"
    problem = "this is a folder" if folder == path else "there is no such file or bundled scenario"
    raise refuse(source, "", problem, fix)


def _text_of(path: Path) -> str:
    text, encoding = decode(read_bytes(path, limits.FILE_BYTES), path)
    if encoding == FALLBACK_ENCODING or "\ufffd" in text:
        for number, line in enumerate(text.split("\n"), 1):
            written = f" {line}".partition(" #")[0]
            if "\ufffd" in written or (encoding == FALLBACK_ENCODING and _OTHER_SCRIPT.search(written)):
                problem = f"this text is neither valid UTF-8 nor {FALLBACK_ENCODING}"
                raise refuse(path, f"line {number}", problem, "save the file as UTF-8")
    return text


def _name_of(path: Path) -> str:
    name = path.absolute().parent.name if path.stem == "scenario" else path.stem
    return "".join(filter(str.isprintable, name)).strip()[:LONGEST_NAME] or "scenario"


def _finish(document: Document, origin: Origin, folder: Path, overrides: Overrides) -> Scenario:
    data = document.data
    changed, refused = apply_overrides(data, overrides, origin.file)
    faults = Faults(Origin(origin.file, origin.lines, (*origin.overridden, *changed)))
    _refuse_later_format(data, faults)
    faults.found += [*document.faults, *refused]
    scenario = validate(data, folder, faults)
    for idle in list(idle_settings(scenario)):
        # Switching to `ac` by an override should not fail for a setting of `linear` in the file.
        if any(overlap(cause, changed) for cause in idle.causes) and not overlap(idle.key, changed):
            assign(data, idle.key, None)
    scenario = validate(data, folder, faults)
    scenario._origin = faults.origin
    check_consistency(scenario, faults)
    if faults.found:
        for key in missing_keys(scenario):  # The remaining checks need a stand-in, as for any required key.
            faults.doubt(assign(data, key, 0))
        raise _with_faults_of_files(validate(data, folder, faults), faults)
    return scenario


def _refuse_later_format(data: dict[str, Any], faults: Faults) -> None:
    """A later format may have other keys, so its other faults would mislead."""
    version = as_number(data.get("version"))
    if version is not None and version > limits.FORMAT_VERSION:
        problem = f"the format's version is {version:g}, and this release reads up to {limits.FORMAT_VERSION}"
        faults.add(("version",), problem, "upgrade feedermarket")
        raise faults.error()


def _with_faults_of_files(scenario: Scenario, faults: Faults) -> InputError:
    # A sound scenario loads without the power flow.
    from feedermarket.scenario.building.assembly import assemble

    if not past_limits(scenario.horizon):
        assemble(scenario, faults)
    return faults.error()


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_list(self, data: Any) -> yaml.SequenceNode:
        flat = not any(isinstance(item, dict | list) for item in data)
        return self.represent_sequence("tag:yaml.org,2002:seq", data, flow_style=flat)

    def represent_str(self, data: str) -> yaml.ScalarNode:
        # Quotes keep a name text for any other reader of YAML too.
        bare = data.isascii() and data[:1].isalpha()
        return self.represent_scalar("tag:yaml.org,2002:str", data, style=None if bare else '"')


_Dumper.add_representer(list, _Dumper.represent_list)
_Dumper.add_representer(str, _Dumper.represent_str)


def scenario_yaml(scenario: Scenario) -> str:
    """The scenario with every default filled in. Its paths are absolute, so it runs from any folder."""
    data = scenario.model_dump(mode="json")
    from_file = scenario.feeder.file_substation and os.path.isabs(scenario.feeder.source)
    if from_file and not scenario.substation.states_price:
        del data["substation"]["price_per_mwh"]  # Once stated, it would replace that of the feeder's file.
    return yaml.dump(data, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=LINE_WIDTH)
