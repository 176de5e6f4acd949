"""MATPOWER files: their arithmetic, their conversions, and what is refused."""

import json

import numpy as np
import pytest

from feedermarket.dno.network.nominal import nominal_flow
from feedermarket.errors import InputError
from feedermarket.formats.feeders import read_feeder
from feedermarket.formats.feeders.matpower.matlab import parse_case
from feedermarket.formats.feeders.nominal import by_name

CASE = """function mpc = small
mpc.version = '2';
mpc.baseMVA = 20/2;
mpc.bus = [ % kW; 50% of it isn't real ]
    1   3 0   0   0 0   1 1 0 10 1 1   1;
    20  1 100 -50 0 0.3 1 1 0 10 1 1.1 0.9
    300 2 200 80  0 0   1 1 0 10 1 1.1 0.9;
];
mpc.gen = [1 0 0 9 -9 1.02 1 1 9 0; 300 0.1 0 Inf -Inf 1.01 1 1 0.5 0];
mpc.branch = [
    1  20  1 2 0.001 4 0 0 0     0 1;
    20 300 3 4 0     0 0 0 0.975 0 1;
    1  300 5 6 0     0 0 0 0     0 0;
];
mpc.gencost = [2 0 0 2 40 0 0; 2 0 0 3 7 55 1];
mpc.bus_name = {'a; %b'; 'it''s'; 'c'};
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
ohms = (mpc.bus(1, BASE_KV) * 1e3)^2 / (mpc.baseMVA * 1e6);
mpc.branch(:, [3 4]) = mpc.branch(:, 3:4) / ohms;
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD QD]) ./ 1e3;
"""


def read(tmp_path, text):
    (tmp_path / "small.m").write_text(text)
    return read_feeder(tmp_path / "small.m")


def test_units_and_conversions_by_hand(tmp_path):
    feeder = read(tmp_path, CASE).feeder
    assert (feeder.buses.name, feeder.slack, feeder.slack_voltage_pu) == (("1", "20", "300"), 0, 1.02)
    assert feeder.buses.load_kvar == pytest.approx([0, -50, 80])
    assert feeder.buses.shunt_kvar == pytest.approx([0, 300, 0])
    branches = feeder.branches
    assert branches.r_pu == pytest.approx([1 / 100, 3 / 100])
    assert branches.charging_pu == pytest.approx([0.01, 0])
    assert (branches.ratio.tolist(), branches.rating_kva.tolist()) == ([1, 0.975], [4000, np.inf])
    (one,) = feeder.generators
    assert (one.bus, one.p_max_kw, one.voltage_pu, one.cost_per_mwh, one.cost_per_mw2h) == (
        2,
        500,
        1.01,
        55,
        7,
    )


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("[1 -2 - 3, 4-5 +6]", [[1, -5, -1, 6]]),
        ("[50/5\t-50/5 12/sqrt(4) (1 -2)]", [[10, -10, 6, -1]]),
        ("[-2^2 2^-1 2^3^2 1.e1 .5D1]", [[-4, 0.5, 64, 10, 5]]),
        ("[1 2 ... more\n 3\n\n% note\n4, 5, 6;]", [[1, 2, 3], [4, 5, 6]]),
        ("[1 2]' .* 3", [[3], [6]]),
        ("[1 2; 3 4]; x(end, :) = x(1, end:-1:1)", [[1, 2], [2, 1]]),
        ("[1 2; 3 4; 5 6]; x(x(:, 1) == 3, :) = []", [[1, 2], [5, 6]]),
        ("[1 2; 3 4]; k = find(x(:, 2) > 2); x(k, 1) = 9; x(3) = 7", [[1, 7], [9, 4]]),
        ("1; on = 0;\nif on\n x = magic(3);\nelseif ~on, x = 2; else x = 3; end", [[2]]),
        ("1;\n%{\nx = 2;\n%}\nreturn\nx = 3", [[1]]),
        ("[ones(size([1 2; 3 4], 1), 1) zeros(2, 1)] * sin(acos(0.6))", [[0.8, 0], [0.8, 0]]),
    ],
)
def test_matlabs_rules(text, value):
    np.testing.assert_allclose(parse_case(f"x = {text}").variables["x"], value)


def test_first_format_and_another_name_for_the_case(tmp_path):
    expected = read(tmp_path, CASE).feeder.branches.x_pu
    first = CASE.replace("function mpc", "function [baseMVA, bus, gen, branch, gencost]").replace("mpc.", "")
    for text in (first, CASE.replace("mpc", "s") + "end\n", CASE + "unused = datestr(now);\n"):
        assert read(tmp_path, text).feeder.branches.x_pu == pytest.approx(expected)


@pytest.mark.parametrize(
    "statement",
    [
        "mpc = scale_load(2, mpc);",
        "mpc.bus(:, PD) = rand(3, 1);",
        "k = factor_from_disk(); mpc.bus(:, PD) = mpc.bus(:, PD) * k;",
        "for k = 1:3, mpc.bus(k, PD) = 0; end",
        "eval('mpc.baseMVA = 1');",
        "load other.mat",
        "mpc.bus(:, PD) *= 2;",
        "mpc.baseMVA += 2;",
        "mpc.('bus')(2, PD) = 2;",
        "mpc(1).bus(2, PD) = 2;",
        "mpc.bus(9, PD) = 1;",
        "mpc.bus(:, PD) = mpc.bus(:, PD) * mpc.bus(:, PD);",
        "mpc.bus = zeros(1e6, 1e6);",
        "mpc.baseMVA = " + "(" * 3000 + "1" + ")" * 3000,
        "if exist('x'), mpc.baseMVA = 1; end",
    ],
    ids=lambda statement: statement[:30],
)
def test_what_is_not_understood_is_refused_by_line(tmp_path, statement):
    with pytest.raises(InputError, match=r"small\.m, line 22: this statement"):
        read(tmp_path, CASE + statement)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("100 -50", "100", "line 6: .* 12 numbers"),
        ("100 -50", "NaN -50", "line 6: bus '20' has a load"),
        ("20 300 3", "20 301 3", "line 12: T_BUS is 301"),
        ("0.975 0 1", "0.975 0 0", "line 7: the feeder has an island"),
        ("1   3 0", "1   1 0", "no bus is the source"),
        ("0.9;\n];", "0.9;\n", "line 4: .* never closed"),
    ],
)
def test_bad_data_name_their_row(tmp_path, old, new, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, CASE.replace(old, new))


def test_two_sources_keep_their_voltages(tmp_path):
    feeder = read(tmp_path, CASE.replace("300 2 200", "300 3 200")).feeder
    voltage_pu = by_name(feeder, nominal_flow(feeder).voltage_pu)
    assert (voltage_pu["1"], voltage_pu["300"]) == pytest.approx((1.02, 1.01), abs=1e-7)


@pytest.mark.parametrize("name", ["case4_dist", "case18", "case33bw", "case69", "case85", "case141"])
def test_public_cases(shared, name):
    path = shared / "data/feeders/matpower" / f"{name}.m"
    expected = json.loads(path.with_suffix(".reference.json").read_text())
    feeder = read_feeder(path).feeder
    flow = nominal_flow(feeder)
    theirs = {bus: values["vm_pu"] for bus, values in expected["buses"].items()}
    assert by_name(feeder, flow.voltage_pu) == pytest.approx(theirs, abs=1e-6)
    assert flow.losses_kw == pytest.approx(expected["losses_kw"], rel=1e-5)
