"""Piecewise-linear costs as blocks, against the curves of PYPOWER and pandapower."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pypower.totcost import totcost

from feedermarket.errors import InputError
from feedermarket.formats.feeders import read_feeder, write_tables
from feedermarket.scenario.building.network import scaled
from tests.helpers.file_opf import pandapower_net

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

CASE = """function mpc = blocks
mpc.baseMVA = 10;
mpc.bus = [1 3 0 0 0 0 1 1 0 20 1 1 1; 2 1 0.5 0 0 0 1 1 0 20 1 1.1 0.9];
mpc.gen = [1 0 0 100 -100 1 10 1 100 -100; 2 0 0 0 0 1 10 1 1 0];
mpc.branch = [1 2 0.01 0.01 0 0 0 0 0 0 1];
mpc.gencost = [{row}; {row}];
"""


def matpower(folder, *points):
    row = [1, 0, 0, len(points), *np.ravel(points)]
    (folder / "case.m").write_text(CASE.format(row=" ".join(map(str, row))))
    return read_feeder(folder / "case.m"), np.array([row], float)


def cost_per_h(generator, p_kw):
    edges = [-np.inf, *(up_to for up_to, _ in generator.blocks), np.inf]
    prices = [*(cost for _, cost in generator.blocks), generator.cost_per_mwh]
    used_kw = np.clip(p_kw, edges[:-1], edges[1:]) - np.clip(0, edges[:-1], edges[1:])
    return generator.fixed_cost_per_h + used_kw @ prices / 1000


def test_two_blocks(tmp_path):
    (unit,) = matpower(tmp_path, (0, 0), (0.9, 18), (1, 48))[0].feeder.generators
    assert np.array(unit.blocks) == pytest.approx(np.array([[900, 20]]))
    assert (unit.cost_per_mwh, unit.cost_per_mw2h, unit.fixed_cost_per_h) == pytest.approx((300, 0, 0))
    assert cost_per_h(unit, 900) == pytest.approx(18)


@pytest.mark.parametrize(
    ("points", "blocks"),
    [
        ([(0.2, 15), (1, 55)], 0),
        ([(0.1, 9), (0.3, 13), (0.6, 25), (1, 60)], 2),
        ([(-1, -20), (-0.5, -15), (0.5, 25), (1, 70)], 2),
        ([(0, 0), (0.1, 3), (0.3, 9), (0.7, 21), (1, 40)], 1),
    ],
)
def test_matpower_curves_are_kept_exactly(tmp_path, points, blocks):
    imported, gencost = matpower(tmp_path, *points)
    (unit,), (tripled,) = imported.feeder.generators, scaled(imported.feeder, 3).generators
    assert len(unit.blocks) == blocks and "convex" not in " ".join(imported.notes)
    for mw in np.linspace(points[0][0], 1, 13):
        expected = totcost(gencost, np.array([mw]))[0]
        assert cost_per_h(unit, 1000 * mw) == pytest.approx(expected)
        assert cost_per_h(tripled, 3000 * mw) == pytest.approx(3 * expected)


def test_a_curve_that_is_not_convex_is_noted(tmp_path):
    imported, _ = matpower(tmp_path, (0, 0), (0.25, 15), (0.5, 20), (1, 70))
    (unit,) = imported.feeder.generators
    assert (unit.blocks, unit.cost_per_mwh) == (((500, 40),), 100)
    assert any("gen 2 is not convex" in note and "up to 5 an hour" in note for note in imported.notes)


@pytest.mark.quick(1)
@pytest.mark.parametrize(
    "points", [[[0, 0.5, 20], [0.5, 1, 120]], [[0.2, 0.5, 20], [0.5, 1, 30]], [[-1, -0.5, 5], [-0.5, 1, 30]]]
)
def test_pandapower_curves_are_kept_exactly(tmp_path, points):
    pp, net = pandapower_net(points)
    from pandapower.opf.make_objective import costs_from_areas

    pp.to_json(net, str(tmp_path / "net.json"))
    for imported in (read_feeder(net), read_feeder(tmp_path / "net.json")):
        (unit,) = imported.feeder.generators
        assert np.array(unit.blocks) == pytest.approx(np.array([[1000 * points[0][1], points[0][2]]]))
        for mw, cost in np.reshape(costs_from_areas(points, 1), (-1, 2)):
            assert cost_per_h(unit, 1000 * mw) == pytest.approx(cost)
        assert imported.feeder.grid.cost_per_mwh == net.pwl_cost.points[0][-1][2]


@pytest.mark.quick(1)
@pytest.mark.parametrize("points", [[[0, 0.4, 20], [0.5, 1, 30]], [[1, 0, 20]], [[0, 1]], [[0, 1, None]], []])
def test_bad_pandapower_curves_name_their_row(points):
    with pytest.raises(InputError, match=r"pwl_cost, row 1: .*Fix: write"):
        read_feeder(pandapower_net(points)[1])


def test_saved_tables_keep_blocks(tmp_path):
    feeder = read_feeder(Path(__file__).with_name("village")).feeder
    costs = {"blocks": ((-1.025, -5.0), (12.5, 1e-7)), "cost_per_mwh": 90.0, "fixed_cost_per_h": 2.5}
    write_tables(replace(feeder, generators=(replace(feeder.generators[0], **costs),)), tmp_path)
    for folder in (tmp_path, tmp_path / "phases"):
        (unit,) = read_feeder(folder).feeder.generators
        assert {name: getattr(unit, name) for name in costs} == costs


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ("500 20,90", "line 2, column 'blocks': '500 20' is not a list of blocks"),
        ("500@20 400@30,90", "line 2: generator .* do not rise"),
        ("500@100,90", "do not rise"),
        ("500@20,", "give the cost above the last"),
    ],
)
def test_bad_blocks_in_a_table(tmp_path, cells, words):
    write_tables(matpower(tmp_path, (0, 0), (1, 9))[0].feeder, tmp_path)
    (tmp_path / "generators.csv").write_text(f"bus,p_max_kw,blocks,cost_per_mwh\n2,1000,{cells}\n")
    with pytest.raises(InputError, match=words):
        read_feeder(tmp_path)
