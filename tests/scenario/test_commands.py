import json
import re
from pathlib import Path

import jsonschema
import pytest
import yaml

from feedermarket import bundled
from feedermarket.cli import main
from feedermarket.scenario.building import build_case
from feedermarket.scenario.loading import bundled_scenarios, load_scenario, scenario_yaml
from feedermarket.scenario.schema.reference import json_schema, with_reference
from tests.helpers import ROOT

PAGE = ROOT / "docs" / "reference" / "scenario.md"


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        with pytest.raises(SystemExit) as ended:
            main(arguments)
        printed = capsys.readouterr()
        return ended.value.code, printed.out + printed.err

    return call


def test_check_says_what_would_run(command, study):
    status, text = command("check", str(study.write()), "--set", "aggregators.households=7", "--agents")
    assert status == 0
    assert "Households  21" in text
    assert "aggregator-1.10\taggregator\t1.10" in text


def test_check_shows_the_connections_of_an_unbalanced_run(command):
    status, text = command("check", "ieee13", "--set", "feeder.phases=unbalanced", "--agents")
    assert status == 0
    assert "on the unbalanced ac model" in text
    assert {"aggregator-646\taggregator\t646\tbc", "aggregator-675-b\taggregator\t675\tb"} < set(
        text.splitlines()
    )


def test_check_lists_every_fault(command, study):
    path = study.write("sed: 1\nstorage: [{bus: '[red]x', capacity_kwh: 1, power_kw: 1}]")
    status, text = command("check", str(path))
    assert (status, len(text.splitlines())) == (2, 2)
    assert "no bus '[red]x'" in text


def test_init_writes_a_sound_scenario_and_never_overwrites(command):
    assert command("init", "mine")[0] == 0
    assert command("check", "mine.yaml")[0] == 0
    Path("mine.yaml").write_text("my work")
    assert command("init", "mine.yaml")[0] == 2
    assert Path("mine.yaml").read_text() == "my work"


def test_the_examples_in_the_templates_comments_work(command):
    command("init")
    path = Path("scenario.yaml")
    path.write_text(re.sub(r"(?m)^( *)# (?= *(- |\w+:( |$)))", r"\1", path.read_text("utf-8")), "utf-8")
    case = build_case(load_scenario(path))
    assert (case.agents[-1].kind, len(case.links.outages), len(case.agents[1].thermal)) == ("storage", 1, 1)


def test_an_editor_accepts_the_bundled_scenarios_and_marks_mistakes(command):
    status, text = command("schema")
    validator = jsonschema.Draft202012Validator(json.loads(text))
    validator.check_schema(validator.schema)
    assert status == 0
    for name in bundled_scenarios():
        validator.validate(yaml.safe_load((bundled.SCENARIOS / f"{name}.yaml").read_text("utf-8")))
    validator.validate(yaml.safe_load(scenario_yaml(load_scenario("ieee13"))))
    for mistake in ({"sed": 1}, {"horizon": {"slots": 0}}, {"links": {"loss": 1}}):
        assert not validator.is_valid({"feeder": {"source": "ieee13"}, **mistake})


def test_every_key_is_described():
    schema = json_schema()
    groups = [schema, *schema["$defs"].values()]
    assert all(field["description"] for group in groups for field in group["properties"].values())


def test_the_reference_page_is_current():
    page = PAGE.read_text("utf-8")
    assert page == with_reference(page), (
        "run: python -m feedermarket.scenario.schema.reference docs/reference/scenario.md"
    )


def test_the_overrides_on_the_page_work():
    overrides = re.findall(r'\| `--set "?([^`"]+)"?`', PAGE.read_text("utf-8"))
    case = build_case(load_scenario("ieee13", overrides))
    assert (len(overrides), case.seed, case.agents[-1].name) == (6, 2, "storage-671")
