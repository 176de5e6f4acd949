"""A small scenario with every kind of agent, and the stored runs of it.

`python -m tests.helpers.village` stores this release's runs, in a folder named after the checkpoint's format.
Keep the folders of earlier formats: the tests open every one.
"""

import shutil

import pandas as pd
import pytest

import feedermarket
from feedermarket.agents.specs import CustomSpec
from feedermarket.hosting.session import ray_session
from feedermarket.options import RunOptions
from feedermarket.results.tables import TABLES
from feedermarket.runner import run_case
from feedermarket.scenario.building import build_case
from feedermarket.store.array_file import VERSION
from tests.helpers import ROOT

STORED = ROOT / "tests/store/stored"
FORMAT_1 = STORED / "format-1/finished"
SCENARIO = STORED / "input" / "scenario.yaml"
BAD_LINKS = {"links": {"loss": 0.2, "delay_ms": 20, "jitter_ms": 80}}


def village(**overrides):
    return feedermarket.load_scenario(SCENARIO, overrides)


def run_with(scenario, on_slots, agents=(), **options):
    own = [(agent.bus, CustomSpec(agent.name, agent.rated_kw, agent.problem)) for agent in agents]
    options = RunOptions(**options)
    with ray_session(options.placement, options.address) as session:
        return run_case(build_case(scenario, own), scenario, options, session, on_slots)


def interrupt(scenario, out, slots, placement="inline", **options):
    """Press Ctrl-C once this many slots are finished."""

    def press(done):
        if done == slots:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_with(scenario, press, out=out, placement=placement, **options)


def assert_same_day(one, other):
    """Every table is the same to the last bit, but for wall-clock time and Ray's calls."""
    for table in TABLES:
        frames = (getattr(result, table.name) for result in (one, other))
        frames = (frame.drop(columns=["seconds", "ray_calls"], errors="ignore") for frame in frames)
        pd.testing.assert_frame_equal(*frames, check_exact=True, obj=table.name)


def store():
    folder = STORED / f"format-{VERSION}"
    folder.mkdir()  # A stored format is never written again.
    interrupt(village(), folder / "interrupted", slots=2)
    feedermarket.run(village(), folder / "finished", placement="inline")
    shutil.rmtree(folder / "finished" / "checkpoint")
    for unwanted in [*folder.glob("*/.*"), *folder.glob("*/report.html")]:
        unwanted.unlink()
    for scenario in folder.glob("*/scenario.yaml"):
        scenario.write_text(scenario.read_text().replace(str(STORED.resolve()), "../.."))


if __name__ == "__main__":
    store()
