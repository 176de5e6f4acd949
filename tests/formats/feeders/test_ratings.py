"""Rated currents and parallel elements, against pandapower's and OpenDSS's own currents."""

import json

import numpy as np
import pytest

import feedermarket
from feedermarket.dno.network.nominal import nominal_flow
from feedermarket.errors import InputError
from feedermarket.formats.feeders import read_feeder, write_tables
from feedermarket.formats.feeders.equivalent.outline import outline
from feedermarket.scenario.building import build_case
from feedermarket.studies.phases import balanced_twin

pytestmark = [
    pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning"),
    pytest.mark.usefixtures("opendss_in_process"),
]

KVA_PER_AMPERE = 12.47 * 3**0.5
THIN = "New Line.thin bus1=s bus2=e length=1 units=km r1=.3 x1=.6 normamps=100"
THICK = "New Line.thick bus1=s bus2=e length=1 units=km r1=.3 x1=.6 normamps=300"
LOAD = "New Load.e bus1=e kv=12.47 kw=7000 pf=1"
LATERALS = (
    "New Line.main bus1=s bus2=e length=1 units=km r1=.3 x1=.6",
    "New Line.one phases=1 bus1=e.2 bus2=f.2 length=1 units=km r1=.3 x1=.6",
    "New Line.two phases=2 bus1=e.1.3 bus2=g.1.3 length=1 units=km r1=.3 x1=.6",
    "New Transformer.t buses=[e low] kvs=[12.47 .48] kvas=[500 500] xhl=4",
    "New Load.f phases=1 bus1=f.2 kv=7.2 kw=500 pf=1",
)


def model(folder, *lines):
    source = "New Circuit.t basekv=12.47 bus1=s MVAsc3=200000 MVAsc1=210000"
    path = folder / "model.dss"
    path.write_text("\n".join(["Clear", source, *lines, "Set voltagebases=[12.47 .48]", "Calcv", ""]))
    return path


def opendss_loading(path):
    """Of the fullest element, at its first terminal."""
    dss = pytest.importorskip("opendssdirect").NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Text.Commands(f"{path.read_text()}\nSolve")
    return max(dss.PDElements.AllPctNorm()) / 100


def scenario(source, changes=None, **feeder):
    path = source.with_name("day.yaml")
    day = {"horizon": {"slots": 1}, "aggregators": {"households": 0, "fixed_load": "nominal"}}
    path.write_text(json.dumps(day | {"feeder": {"source": source.name, **feeder}}))
    return feedermarket.load_scenario(path, changes or {})


def test_parallel_lines_are_full_when_the_thin_one_is(tmp_path):
    feeder = read_feeder(model(tmp_path, THIN, THICK, LOAD)).feeder
    write_tables(feeder, tmp_path / "saved")
    saved = [read_feeder(tmp_path / each).feeder for each in ("saved", "saved/phases")]
    for each in (feeder, outline(feeder), *saved):
        assert each.branches.rating_kva == pytest.approx([4320], abs=0.5)
        assert each.branches.rating_is_current.tolist() == [True]


@pytest.mark.parametrize(
    "lines",
    [
        (THIN, THICK, LOAD),
        (THIN.replace("length=1", "length=5"), THICK, LOAD),
        (THIN.replace("r1=.3 x1=.6", "r1=.9 x1=.1"), THICK, LOAD),
        (THIN, THICK.removesuffix(" normamps=300"), LOAD),
        (
            *(
                f"New Line.l{n} phases=1 bus1=s.{n} bus2=e.{n} r1=.3 x1=.6 r0=.3 x0=.6 normamps={100 * n}"
                for n in (1, 2, 3)
            ),
            LOAD,
        ),
        (
            "New Transformer.a buses=[s e] kvs=[12.47 .48] kvas=[500 500] xhl=2 normhkva=500",
            "New Transformer.b buses=[s e] kvs=[12.47 .48] kvas=[900 900] xhl=6 normhkva=900",
            "New Load.e bus1=e kv=.48 kw=700 pf=1",
        ),
        (
            *(
                f"New Transformer.t{kva} windings=3 buses=[s e f] kvs=[12.47 .48 .48] "
                f"kvas=[{kva} {kva} {kva}] xhl=3 xht=3 xlt=3 normhkva={rating}"
                for kva, rating in ((500, 300), (900, 900))
            ),
            "New Load.e bus1=e kv=.48 kw=700 pf=1",
        ),
    ],
    ids=["equal", "longer", "resistive", "one unrated", "one a phase", "transformers", "three windings"],
)
def test_parallel_elements_are_loaded_as_in_opendss(tmp_path, lines):
    path = model(tmp_path, *lines)
    expected, feeder = opendss_loading(path), read_feeder(path).feeder
    assert np.nanmax(nominal_flow(feeder).loading) == pytest.approx(expected, rel=2e-3)
    assert np.nanmax(nominal_flow(outline(feeder)).loading) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("phases", ["balanced", "unbalanced"])
def test_the_market_holds_the_thin_line_to_its_current(tmp_path, phases):
    path = model(tmp_path, THIN, THICK, LOAD)
    unit = {"bus": "e", "conventional": {"p_max_kw": 5000, "cost_per_mwh": 150}}
    day = scenario(path, {"generators": [unit]}, phases=phases)
    dispatch = feedermarket.run(day, placement="inline").dispatch.set_index("agent")
    left = LOAD.replace("7000", str(7000 - dispatch.p_kw["generator-e"]))
    assert opendss_loading(model(tmp_path, THIN, THICK, left)) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("phases", ["balanced", "unbalanced"])
def test_a_scenarios_amperes_count_the_phases_of_the_line(tmp_path, phases):
    ratings = [{"branch": f"line.{name}", "rating_a": 90} for name in ("main", "one", "two")]
    day = scenario(model(tmp_path, *LATERALS), phases=phases, ratings=ratings)
    case = build_case(day)
    for feeder in (case.feeder, *([balanced_twin(day, case).case.feeder] if case.phases else [])):
        at = [feeder.branches.name.index(each["branch"]) for each in ratings]
        expected = 90 * KVA_PER_AMPERE * np.array([3, 1, 2]) / 3
        assert feeder.branches.rating_kva[at] == pytest.approx(expected, rel=1e-4)
        assert np.flatnonzero(feeder.branches.rating_is_current).tolist() == sorted(at)
    amperes = case.feeder.circuit.conductors.rating_a
    assert amperes[np.isfinite(amperes)].tolist() == [90] * 12


def test_a_scenarios_amperes_hold_for_each_of_two_lines(tmp_path):
    day = scenario(model(tmp_path, THIN, THICK, LOAD), ratings=[{"between": ["s", "e"], "rating_a": 250}])
    assert build_case(day).feeder.branches.rating_kva == pytest.approx([500 * KVA_PER_AMPERE], rel=1e-4)


@pytest.mark.parametrize(
    ("rating", "words"),
    [
        ({"rating_a": 20}, "rating_a: branch 'transformer.t' joins 12.47 kV to 0.48 kV.*give rating_kva"),
        ({"rating_a": 20, "rating_kva": 500}, "does not give one rating"),
        ({}, "does not give one rating"),
    ],
)
def test_ambiguous_ratings_are_refused(tmp_path, rating, words):
    with pytest.raises(InputError, match=words):
        build_case(scenario(model(tmp_path, *LATERALS), ratings=[{"branch": "transformer.t", **rating}]))


def test_tables_keep_currents_and_powers_apart(tmp_path):
    (tmp_path / "buses.csv").write_text("bus,base_kv,load_kw\n" + "".join(f"{n},10,100\n" for n in range(6)))
    (tmp_path / "branches.csv").write_text(
        "from_bus,to_bus,r_ohm,x_ohm,ratio,rating_kva,rating_a\n"
        "0,1,1,1,1,900,\n1,2,1,1,1,,50\n2,3,1,1,1,500,50\n3,4,1,1,1,,\n4,5,1,1,0.9,,10\n"
    )
    feeder = read_feeder(tmp_path).feeder
    write_tables(feeder, tmp_path / "saved")
    for each in (feeder, read_feeder(tmp_path / "saved").feeder):
        assert each.branches.rating_is_current.tolist() == [False, True, False, False, True]
        flow = nominal_flow(each)
        assert flow.loading[0] == pytest.approx(flow.flow_kva[0] / 900)
        assert flow.loading[4] == pytest.approx(100 / (3**0.5 * 10 * flow.voltage_pu[5]) / 10)


@pytest.mark.quick(1)
@pytest.mark.parametrize("tap", [-4, 0, 4])
@pytest.mark.parametrize("low_kv", [20, 21])
def test_loading_is_pandapowers(tap, low_kv):
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    high, a, b, c, far = (pp.create_bus(net, kv) for kv in (110, low_kv, 21, 10, low_kv))
    pp.create_ext_grid(net, high, vm_pu=0.96)
    pp.create_transformer(net, high, a, "25 MVA 110/20 kV", tap_pos=tap, parallel=2, df=0.9)
    pp.create_transformer3w(net, high, b, c, "63/25/38 MVA 110/20/10 kV", tap_pos=tap)
    pp.create_line(net, a, far, 4, "NA2XS2Y 1x95 RM/25 12/20 kV", parallel=3)
    pp.create_loads(net, [far, b, c], [20, 22 if tap else 15, 25], q_mvar=3)
    feeder = read_feeder(net).feeder
    ours = dict(zip(feeder.branches.name, 100 * nominal_flow(feeder).loading, strict=True))
    pp.runpp(net, numba=False)
    assert ours["line 0"] == pytest.approx(net.res_line.loading_percent[0], rel=1e-6)
    # Iron losses are a shunt here, and are not in the transformer's current.
    assert ours["trafo 0"] == pytest.approx(net.res_trafo.loading_percent[0], rel=2e-3)
    fullest = max(ours[f"trafo3w 0 {side}"] for side in ("hv", "mv", "lv"))
    assert fullest == pytest.approx(net.res_trafo3w.loading_percent[0], rel=2e-3)


@pytest.mark.quick(1)
@pytest.mark.parametrize(
    ("source_pu", "changes", "needed_kw"),
    [
        (0.95, {}, 721),
        (1.05, {}, 375),
        (0.95, {"market.algorithm": "proximal"}, 721),
        (0.95, {"feeder.model": "linear"}, 4000 - 100 * 20 * 3**0.5),
    ],
)
def test_a_line_of_100_amperes_carries_100_amperes(tmp_path, source_pu, changes, needed_kw):
    """The outputs under `ac` are those of pandapower's runopp."""
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    near, far = pp.create_buses(net, 2, 20, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, near, vm_pu=source_pu)
    pp.create_line_from_parameters(net, near, far, 1, 0.4, 0.4, 0, 0.1)
    pp.create_load(net, far, 4)
    pp.create_poly_cost(
        net, pp.create_sgen(net, far, 0, max_p_mw=2, name="unit", controllable=True), "sgen", 150
    )
    pp.to_json(net, str(tmp_path / "net.json"))
    result = feedermarket.run(scenario(tmp_path / "net.json", changes), placement="inline")
    output_kw = result.dispatch.set_index("agent").p_kw["unit"]
    assert output_kw == pytest.approx(needed_kw, abs=1)
    net.sgen["p_mw"] = output_kw / 1000
    pp.runpp(net, numba=False)
    flow = result.flows.iloc[0]
    assert flow.ac_loading_percent == pytest.approx(net.res_line.loading_percent[0], abs=0.01)
    assert result.branches.rating_is_current.tolist() == [True]
    if "feeder.model" not in changes:
        kva = 1000 * np.hypot(net.res_line.p_from_mw[0], net.res_line.q_from_mvar[0])
        assert (flow.flow_kva, flow.ac_flow_kva) == pytest.approx((kva, kva), rel=1e-4)
