"""Profiles against OpenDSS's own solutions in time, and batteries against their ratings."""

import numpy as np
import pytest
from opendssdirect import dss

from feedermarket.dno.network.feeder import EnergyStore
from feedermarket.formats.feeders import read_feeder

pytestmark = pytest.mark.usefixtures("opendss_in_process")

HEAD = """
new circuit.t basekv=12.47 bus1=s r1=0 x1=0.0001 r0=0 x0=0.0001
new line.l bus1=s bus2=a r1=0.01 x1=0.01
new loadshape.plain npts=4 interval=1 mult=[0.1 0.25 1.2 0.25]
new loadshape.both npts=3 minterval=60 pqcsvfile=pq.csv
new loadshape.kw npts=3 mult=(sngfile=kw.sng) useactual=yes
new loadshape.kva npts=3 dblfile=kw.dbl qmult=(file=pq.csv column=2) useactual=yes
new loadshape.gaps npts=3 mult=[20 50 100] qmult=[5 0 30] useactual=yes
new loadshape.scaled npts=3 sinterval=3600 mult=(dblfile=kw.dbl) action=normalize
new loadshape.uneven npts=3 hour=[0.5 2 4] mult=[0.2 1 0.5]
new loadshape.steps npts=3 hour=[0 1.5 4] mult=[0.2 1 0.5] interpolation=edge
new xycurve.inverter npts=3 xarray=[0.3 0.5 0.8] yarray=[0.86 0.93 0.97]
new xycurve.heat npts=2 xarray=[25 75] yarray=[1 0.8]
new tshape.noon npts=4 temp=[25 40 70 30]
new tshape.swing npts=2 minterval=60 temp=[10 60]
"""
LOADS = [
    *(f"kw=10 pf=0.8 daily={name}" for name in ("plain", "both", "kw", "kva", "gaps", "scaled")),
    "kw=10 pf=-0.9 daily=gaps",
    "kw=10 kvar=4 daily=gaps",
    "kw=10 pf=0.8 status=exempt",
    "kw=10 pf=0.8 daily=kw status=exempt",
    "kw=10 pf=0.8 daily=kw status=fixed",
    "kw=10 daily=plain daily=both",
    "kw=10 pf=0.8 daily=plain status=exempt",
    "kw=10 pf=0.8 daily=plain status=fixed",
    "daily=kw kw=10 kvar=5",
    "daily=kw kw=10",
    "daily=kw kw=0",
    "kw=10 daily=plain yearly=both duty=scaled",
    "kw=10 yearly=both",
]
GENERATORS = [
    "generator.§ kw=50 pf=0.9 daily=plain",
    "generator.§ kw=50 daily=kw yearly=plain",
    "generator.§ kw=50 daily=plain status=fixed",
    "pvsystem.§ pmpp=100 kva=110 daily=plain",
    "pvsystem.§ pmpp=100 kva=110 daily=plain duty=both %cutin=30 %cutout=15 %pmpp=80",
    "pvsystem.§ pmpp=100 kva=60 kvar=20 daily=plain yearly=scaled",
    "pvsystem.§ pmpp=100 kva=110 irradiance=0.9 temperature=50 p-tcurve=heat effcurve=inverter daily=plain",
    "pvsystem.§ pmpp=100 kva=100 p-tcurve=heat daily=plain tdaily=noon tyearly=swing",
    "pvsystem.§ pmpp=100 kva=100 pf=0.8 irradiance=0.75 daily=plain",
    "pvsystem.§ pmpp=100 kva=100 kvar=5 pf=-0.8 kvarmaxabs=60 irradiance=0.75 daily=plain",
    "pvsystem.§ pmpp=100 kva=90 pf=0.8 pfpriority=yes daily=plain",
    "pvsystem.§ pmpp=100 kva=90 pf=0.8 wattpriority=yes daily=plain",
    "pvsystem.§ pmpp=100 kva=90 kvar=40 pfpriority=yes daily=plain",
    "pvsystem.§ pmpp=100 kva=100 pf=0.8 pfpriority=yes kvarmax=20 daily=plain",
    "pvsystem.§ pmpp=100 kva=60 kvar=40 pfpriority=yes kvarmax=30 daily=plain",
    "pvsystem.§ pmpp=100 kva=30 kvar=25 %pminnovars=40 daily=plain",
    "pvsystem.§ pmpp=100 kva=30 kvar=25 %pminkvarmax=40 daily=plain",
]


def write(folder, lines):
    (folder / "pq.csv").write_text("0.2,0.9\n0.5,0.8\n1,0.7\n")
    np.array([20, 50, 100], "<f4").tofile(folder / "kw.sng")
    np.array([30, 10, 60], "<f8").tofile(folder / "kw.dbl")
    (folder / "m.dss").write_text(HEAD + "\n".join(lines))
    return folder / "m.dss"


def solved_kva(path, commands, steps, elements):
    engine, found = dss.NewContext(), []
    engine.Commands(f'redirect "{path}"\nset tolerance=1e-8 number=1 {commands}')
    for _ in range(steps):
        engine.Command("solve")
        for element in elements:
            engine.Circuit.SetActiveElement(element)
            found.append(complex(*engine.CktElement.TotalPowers()[:2]))
    return np.reshape(found, (steps, -1)).T


@pytest.mark.parametrize("mode", ["daily", "yearly", "duty", "time loadshapeclass=yearly hour=1"])
def test_each_device_follows_what_opendss_solves(tmp_path, mode):
    devices = [f"load.§ {each}" for each in LOADS] + GENERATORS
    elements = [each.split()[0].replace("§", f"d{n}") for n, each in enumerate(devices)]
    lines = [
        f"new {name} bus1=a kv=12.47 {each.partition(' ')[2]}"
        for name, each in zip(elements, devices, strict=True)
    ]
    path = write(tmp_path, [*lines, f"set loadmult=0.5 genmult=1.6 mode={mode}"])
    feeder = read_feeder(path).feeder
    theirs = dict(zip(elements, solved_kva(path, "stepsize=1h", 8, elements), strict=True))
    profiles = {each.name: each for each in feeder.profiles}
    assert {each.step_minutes for each in feeder.profiles if each.name != "constant"} == {60}

    drawn_kva = np.full(8, complex(feeder.buses.load_kw.sum(), feeder.buses.load_kvar.sum()))
    for load in feeder.profiled_loads:
        profile = profiles[load.follows.profile]
        of_kvar = profile.of_kw if profile.of_kvar is None else profile.of_kvar
        kva = np.resize(load.follows.kw * profile.of_kw + 1j * load.follows.kvar * of_kvar, 8)
        assert kva == pytest.approx(theirs[f"load.{load.name}"], abs=0.01), load.name
        drawn_kva += kva - complex(load.load_kw, load.load_kvar)
    assert drawn_kva == pytest.approx(sum(list(theirs.values())[: len(LOADS)]), abs=0.05)
    for one, kva in zip(feeder.generators, list(theirs.values())[len(LOADS) :], strict=True):
        kw = one.follows.kw * np.resize(profiles[one.follows.profile].of_kw, 8) if one.follows else one.p_kw
        assert -kva.real == pytest.approx(kw, abs=0.01), one.name
        assert one.follows or one.kind == "pv" or one.p_max_kw == pytest.approx(kw, abs=0.01), one.name


def test_a_replaced_daily_shape_is_neither_followed_nor_called_unused(tmp_path):
    lines = [f"new load.{name} bus1=a kv=12.47" for name in "abcd"]
    lines += ["batchedit load..* daily=plain", "load.b.daily=both", "load.c.daily=none", "load.d.duty=both"]
    imported = read_feeder(write(tmp_path, lines))
    followed = {load.name: load.follows.profile for load in imported.feeder.profiled_loads}
    assert followed == {"a": "plain", "b": "both", "d": "plain"}
    assert "load shapes" not in " ".join(imported.notes)


@pytest.mark.parametrize("shape", ["uneven", "steps"])
def test_uneven_hours_give_opendss_values_in_the_middle_of_each_step(tmp_path, shape):
    path = write(tmp_path, [f"new load.x bus1=a kv=12.47 kw=100 daily={shape}", "set mode=daily"])
    (profile,) = read_feeder(path).feeder.profiles
    # Before the first hour OpenDSS reads outside its array.
    (theirs,) = solved_kva(path, "stepsize=5m hour=0 sec=1650", 42, ["load.x"])
    assert (profile.step_minutes, len(profile.of_kw)) == (5, 48)
    assert 100 * profile.of_kw[6:] == pytest.approx(theirs.real, abs=0.01)


def test_a_long_yearly_shape_counts_from_new_year_and_faulty_shapes_get_a_note(tmp_path):
    lines = [
        "new loadshape.long npts=2 interval=24 mult=[1 2]",
        "new loadshape.uncounted mult=[1 2]",
        "new loadshape.gone npts=2 mult=(file=gone.csv)",
        "new loadshape.falling npts=2 hour=[3 1] mult=[1 2]",
        *(
            f"new load.{name} bus1=a kv=12.47 yearly={name}"
            for name in ("long", "uncounted", "gone", "falling")
        ),
        "load.long.duty=plain daily=NONE",
        "new pvsystem.shapeless bus1=a kv=12.47 tdaily=noon",
    ]
    imported = read_feeder(write(tmp_path, lines))
    (profile,) = imported.feeder.profiles
    assert (profile.name, profile.step_minutes, profile.start[4:]) == ("long", 1440, "-01-01T00:00")
    for words in (
        "shapes uncounted, gone: they have no",
        "shapes falling: their hours",
        "shapes plain: `Set",
        "shapes noon: temperatures need",
    ):
        assert words in " ".join(imported.notes)


def test_storage_is_a_battery_on_its_own_phases(tmp_path):
    ratings = "kwrated=40 %kwrated=75 kwhrated=80 %stored=50 %reserve=10 %effcharge=80 %effdischarge=80"
    feeder = read_feeder(write(tmp_path, [f"new storage.b phases=1 bus1=a.2 kv=7.2 {ratings}"])).feeder
    (battery,), ((name, ((node, _),)),) = feeder.generators, feeder.circuit.generator_connections
    assert (battery.kind, battery.p_min_kw, battery.p_max_kw) == ("battery", -30, 30)
    assert battery.store == EnergyStore(80, 40, 8, 0.64)
    assert (name, feeder.circuit.nodes.number[node], feeder.buses.load_kw.sum()) == ("b", 2, 0)
