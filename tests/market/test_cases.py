"""Each folder of `cases` holds a scenario, and in expected.yaml a list of runs that clear.

A run may `set` keys, name its `phases` and `algorithms` (default: all that clear), and count the slots
`delivered_outside` a limit of its own AC network (default: none). Each of its `values` is a result table,
a query of its rows, a column, the right value and its tolerance.
"""

from pathlib import Path

import pytest
import yaml

import feedermarket

RUNS = [
    pytest.param(path.parent, run, phases, algorithm, id=f"{path.parent.name}-{number}-{phases}-{algorithm}")
    for path in sorted(Path(__file__).with_name("cases").glob("*/expected.yaml"))
    for number, run in enumerate(yaml.safe_load(path.read_text("utf-8")))
    for phases in run.get("phases", ["balanced", "unbalanced"])
    for algorithm in run.get("algorithms", ["newton", "proximal", "gradient"])
]


@pytest.mark.quick("^(?!negative).*-0-balanced-newton$|overload-0-unbalanced-newton")
@pytest.mark.parametrize(("folder", "run", "phases", "algorithm"), RUNS)
def test_a_case_has_its_right_values(folder, run, phases, algorithm):
    settings = run.get("set", {}) | {"feeder.phases": phases, "market.algorithm": algorithm}
    day = feedermarket.run(feedermarket.load_scenario(folder / "scenario.yaml", settings), placement="inline")
    assert set(day.slots.status) == {"cleared"}
    assert day.summary["slots_ac_outside"] == run.get("delivered_outside", 0)
    for table, rows, column, value, tolerance in run["values"]:
        found = getattr(day, table).query(rows)[column].to_numpy()
        assert found.size and found == pytest.approx(value, abs=tolerance), (table, column)
