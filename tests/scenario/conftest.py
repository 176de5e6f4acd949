from dataclasses import fields, is_dataclass
from textwrap import dedent

import numpy as np
import pytest

from feedermarket.errors import InputError
from feedermarket.scenario.building import build_case
from feedermarket.scenario.loading import load_scenario

# A chain whose bus names are YAML's traps. Bus 007 has a power factor of 0.8, and `no` has no load.
BUSES = """bus,base_kv,source_voltage_pu,load_kw,load_kvar
Source,10,1.0,0,0
007,10,,400,300
1.10,10,,200,0
no,10,,0,0
Süd,10,,100,300
"""
BRANCHES = """branch,from_bus,to_bus,r_ohm,x_ohm,rating_kva
first,Source,007,0.5,0.5,2000
second,007,1.10,0.5,0.5,
third,1.10,no,0.5,0.5,
fourth,no,Süd,0.5,0.5,
"""


class Study:
    """A folder with a small feeder in `grid`, in which scenarios are written and read."""

    def __init__(self, folder):
        self.folder = folder
        self.tables(buses=BUSES, branches=BRANCHES)

    def tables(self, **tables):
        (self.folder / "grid").mkdir(exist_ok=True)
        for name, text in tables.items():
            (self.folder / "grid" / f"{name}.csv").write_text(dedent(text), encoding="utf-8")

    def loads(self, *loads):
        """Replaces the feeder by a chain 0, 1, 2, ... with these kW and kvar from bus 1 on."""
        buses = "".join(f"{bus},10,,{kw},{kvar}\n" for bus, (kw, kvar) in enumerate(loads, 1))
        branches = "".join(f"{bus},{bus + 1},0.01,0.01\n" for bus in range(len(loads)))
        self.tables(
            buses=f"{BUSES.splitlines()[0]}\n0,10,1.0,0,0\n{buses}",
            branches=f"from_bus,to_bus,r_ohm,x_ohm\n{branches}",
        )

    def write(self, text=""):
        """The feeder is added as the last line, unless the text has one."""
        text = dedent(text).lstrip("\n")
        path = self.folder / "day.yaml"
        path.write_text(text if "feeder:" in text.lower() else f"{text}\nfeeder: {{source: grid}}\n", "utf-8")
        return path

    def load(self, text="", *overrides):
        return load_scenario(self.write(text), overrides)

    def case(self, text="", *overrides):
        return build_case(self.load(text, *overrides))

    def agents(self, text="", *overrides):
        return {agent.name: agent for agent in self.case(text, *overrides).agents}

    def faults(self, text="", *overrides):
        with pytest.raises(InputError) as caught:
            self.case(text, *overrides)
        return caught.value.faults


@pytest.fixture
def study(tmp_path):
    return Study(tmp_path)


def _plain(value):
    if is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
    return [_plain(item) for item in value] if isinstance(value, tuple) else value


@pytest.fixture
def assert_same():
    """Compares two dataclasses exactly, arrays included."""
    return lambda first, second: np.testing.assert_equal(_plain(first), _plain(second))
