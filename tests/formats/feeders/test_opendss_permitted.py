"""Only permitted parts of a script reach OpenDSS, as OpenDSS's own parser reads them."""

import contextlib
import re
import tempfile

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from opendssdirect import dss

from feedermarket.errors import InputError
from feedermarket.formats.feeders import read_feeder
from feedermarket.formats.feeders.opendss import fields
from feedermarket.formats.feeders.opendss.child import ProgressFile
from feedermarket.formats.feeders.opendss.engine import Engine, property_names
from feedermarket.formats.feeders.opendss.fields import COMMAND, OPTION, TABLE, rule_for
from feedermarket.formats.feeders.opendss.script import Script

HEAD = """Clear
New Circuit.t basekv=12.47 bus1=s
New Line.a bus1=s bus2=e length=1 units=km
New Load.e bus1=e kv=12.47 kw=500
"""
FORBIDDEN = ("usermodel", "shaftmodel", "dynadll", "debugtrace", "memorymapping")
FILE_FORMS = ("file", "csvfile", "dblfile", "sngfile", "pqcsvfile")


class Listener(Engine):
    """Notes each command, and runs none."""

    def __init__(self, scratch):
        self.heard = []
        super().__init__(scratch)

    def run(self, command):
        self.heard.append(command)

    def active_class(self):
        return "generator"


@pytest.fixture(scope="module")
def listener(tmp_path_factory):
    return Listener(tmp_path_factory.mktemp("scratch"))


def as_opendss_parses(text):
    """The names and values, up to the first empty value, where OpenDSS stops."""
    found = []
    dss.Parser.CmdString(text)
    while True:
        name, value = dss.Parser.NextParam().lower(), dss.Parser.StrValue()
        if not value:
            return found
        found.append((name, value))


def check_properties(parameters):
    for name, value in parameters:
        assert name, "a value without a name can land on any property"
        assert name in ("d", "m") or not any(forbidden.startswith(name) for forbidden in FORBIDDEN)
        assert not ("action".startswith(name) and value != "normalize")
        assert not value.startswith("@")
        if name in FILE_FORMS:
            assert re.fullmatch(r"data\d+", value)
        if name in ("phases", "npts"):
            assert value.isdigit()
        inner = as_opendss_parses(value)
        if name == "editstring":
            check_properties(inner)
        elif any(inner_name for inner_name, _ in inner):
            assert inner[0][0] in FILE_FORMS
            assert {inner_name for inner_name, _ in inner[1:]} <= {"column", "header"}
            check_properties(inner)


MARKS = st.sampled_from([*"\"'()[]{}", " ", ",", "=", "!", "//", "|", "\t", "\x0b", "\xa0", "@v", "@result"])
HARMFUL = [
    "usermodel=x.so",
    "userm=x.so",
    "action=dblsave",
    "a=s",
    "debugtrace=y",
    "file=day.csv",
    "csv=day.csv",
]
WORDS = st.sampled_from(["1", "e", "col=1", "kw=", "qmult=", *HARMFUL])
QUOTES = st.sampled_from(['""', "''", "()", "[]", "{}"])
VALUES = st.recursive(
    st.one_of(MARKS, WORDS, WORDS.map(" {} ".format)),
    lambda inner: st.one_of(
        st.lists(inner, min_size=2, max_size=4).map("".join),
        st.builds(lambda quotes, text: quotes[0] + text + quotes[1], QUOTES, inner),
        # The shape of a break-out: one kind of quote that holds the end and the start of another.
        st.builds(
            lambda outer, other, text, word: f"{outer[0]}{text}{other[1]} {word} kw={other[0]}1{outer[1]}",
            *(QUOTES, QUOTES, inner, WORDS),
        ),
    ),
    max_leaves=6,
)
LINES = st.sampled_from(
    [
        "new generator.g kw=§",
        "new generator.g bus1=§ like=§",
        "new generator.§ kw=1",
        "new generator.g d=1 §",
        "new loadshape.s mult=§",
        "new loadshape.s npts=§",
        "new loadshape.s csvfile=§",
        "new loadshape.s mult=(file=day.csv §)",
        "new loadshape.s mult=(file=day.csv col=§)",
        "batchedit generator.§ kw=§",
        "generator.g.kw=§",
        "~ kw=§",
        "var @v=§\nedit generator.g kw=@v",
        "set keeplist=§",
        "open line.§ §",
        "reconductor a b linecode=§ editstring=§",
        "remove line.a editstring={kw=§}",
    ]
)


@pytest.mark.slow
@settings(max_examples=150, derandomize=True, database=None, deadline=None)
@given(LINES, VALUES)
@example("new loadshape.s mult=§", "(file=day.csv col=1] action=dblsave qmult=[1 1 1)")
@example("new generator.g kw=§", "(file=day.csv col=1] usermodel=x.so kw=[1)")
def test_no_nesting_of_quotes_brings_a_forbidden_property_to_the_engine(listener, line, value):
    for stale in listener.scratch.glob("data*"):
        stale.unlink()
    (listener.scratch / "day.csv").write_text("1\n")
    (listener.scratch / "m.dss").write_text("new generator.g\n" + line.replace("§", value), encoding="utf-8")
    listener.heard.clear()
    with contextlib.suppress(InputError):
        Script(listener, ProgressFile(listener.scratch)).run(listener.scratch / "m.dss")
    assert listener.heard
    for command in listener.heard:
        (_, verb), *rest = as_opendss_parses(command)
        assert verb in ("new", "edit", "batchedit", "more", "set", "open", "reconductor", "remove")
        if verb == "open":
            assert not any(name for name, _ in rest)
        else:
            check_properties(rest[1:] if verb in ("new", "edit", "batchedit") else rest)


def test_the_table_has_a_row_for_every_name_of_the_engine_and_lets_no_other_through(listener):
    names = {kind: property_names(kind) for kind in listener.classes if not rule_for(kind).withheld}
    names |= {COMMAND.lower(): listener.commands, OPTION.lower(): listener.options}
    assert [(kind, name) for kind in names for name in names[kind] if not rule_for(kind, name)] == []
    renamed = {name.rpartition(".")[2] for name in fields.PRESENT_NAMES}
    for row in (row for row in TABLE.rows if not row.withheld):
        kinds = names if row.elements == "*" else row.elements.lower().split()
        assert set(row.fields.lower().split()) - renamed <= {name for kind in kinds for name in names[kind]}


def test_what_writes_or_loads_is_withheld(listener):
    harmful = {*FORBIDDEN, "userdata", "shaftdata", "dynadata", "action"}
    kinds = [kind for kind in listener.classes if not rule_for(kind).withheld]
    passed = {
        f"{kind}.{name}"
        for kind in kinds
        for name in harmful.intersection(property_names(kind))
        if not rule_for(kind, name).withheld
    }
    assert passed == {f"{kind}.action" for kind in ("loadshape", "swtcontrol", "fuse", "recloser", "relay")}
    commands = ("show", "export", "save", "dump", "doscmd", "fileedit", "alignfile", "distribute", "connect")
    options = ("editor", "log", "querylog", "recorder", "tracecontrol", "demandinterval", "year", "casename")
    assert all(rule_for(COMMAND, name).withheld for name in commands)
    assert all(rule_for(OPTION, name).withheld for name in options)


def read(folder, lines):
    (folder / "shape.csv").write_text("1\n0.5\n0.2\n")
    (folder / "m.dss").write_text(HEAD + lines, encoding="utf-8")
    return read_feeder(folder / "m.dss")


@pytest.mark.slow
def test_a_bracket_in_a_value_and_a_path_in_a_name_write_nothing(tmp_path, monkeypatch):
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    line = "New Loadshape.../escaped npts=3 mult=(file=shape.csv col=1] action=dblsave qmult=[1 1 1)"
    with pytest.raises(InputError, match="line 5"):
        read(tmp_path, line)
    assert not list((tmp_path / "temporary").iterdir())


def test_a_continuation_is_judged_by_the_class_that_it_will_edit(tmp_path):
    lines = "New Loadshape.s npts=2 mult=[1 2]\nSet class=swtcontrol\n~ action=dblsave"
    (tmp_path / "m.dss").write_text(HEAD + lines)
    Script(Engine(tmp_path), ProgressFile(tmp_path)).run(tmp_path / "m.dss")
    assert {path.name for path in tmp_path.iterdir()} == {"m.dss", "progress"}


@pytest.mark.usefixtures("opendss_in_process")
@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("New Line.b ph='5e3'", "phases is above the limit"),
        ("New Load.b 5000", "phases is above the limit"),
        ("BatchEdit Line..* seas=1e9", "seasons is above the limit"),
        ("Reconductor a a linecode=c editstring=[seasons=1e9]", "seasons is above the limit"),
        ("Set NumAllocIterations=2e9", "numallociterations is above the limit"),
        ("New Loadshape.s npts=-1", "npts is negative"),
        ("New Loadshape.s npts=$7FFFFFFF", "which is no count"),
        ("New Loadshape.s npts=(30 exp)", "which is no count"),
        ("New Loadshape.s npts=(sqr)", "which is no count"),
        ("New Loadshape.s npts=(1 0 /)", "which is no count"),
        ("New Loadshape.s npts=nan", "which is no count"),
        ("New Load.b bus1=e" + ".1" * 500, "more than 50 nodes"),
        ("New Loadshape.../out npts=1", "is a path"),
        ("New Loadshape.s npts=3 mult=(file=shape.csv col=1] action=dblsave)", "which is no count"),
        ("New Load.b bus1=@lastfile", "@lastfile is not defined"),
        ("New Load.b bus1=(e kw=5", "check its quotes and brackets"),
        ("New Load.b bus1='e\x07'", "control character"),
        ("Reconductor a a linecode='c 1 5000'", "must be one word"),
    ],
)
def test_what_cannot_be_passed_on_is_refused_at_its_line(tmp_path, line, words):
    with pytest.raises(InputError, match=f"m.dss, line 5: .*{words}"):
        read(tmp_path, line)


@pytest.mark.usefixtures("opendss_in_process")
def test_odd_but_honest_names_and_values_keep_their_meaning(tmp_path):
    lines = """
New Linecode.4/0[al] nphases=(6 2 /) r1=1 x1=1
New Line.b(1) bus1=e bus2=o'brien@2 linecode=4/0[al]
New Transformer.t buses=["o'brien@2", 'low side'] kvs=[12.47 (0.24 2 *)] kvas="500, 500"
New Loadshape.s npts=(1, 2 +) mult=(file=shape.csv, col=1, header=yes) useactual=yes
New "Load.a b" bus1="low side" kv=.48 pf=1 yearly=s
"""
    buses = read(tmp_path, lines).feeder.buses
    assert (
        dict(zip(buses.name, buses.load_kw, strict=True)).items() >= {"o'brien@2": 0, "low side": 0.5}.items()
    )


@pytest.mark.usefixtures("opendss_in_process")
def test_commands_that_edit_keep_working(tmp_path):
    lines = """
New Linecode.thick r1=0.1 x1=0.1 units=km
New Line.b bus1=e bus2=f
New Line.c bus1=f bus2=g
New Load.g bus1=g kv=12.47 kw=30
New EnergyMeter.m Line.a
Solve
SetkVBase bus=e kVLN=7
Reconductor Line.a Line.b linecode=thick edit="length=(1 2 *) units=km"
Solve
Remove Line.c keepload=yes editstring="kw=70"
"""
    feeder = read(tmp_path, lines).feeder
    buses = feeder.buses
    assert (buses.load_kw.sum(), "g" in buses.name) == (570, False)
    assert buses.base_kv[buses.name.index("e")] == pytest.approx(7 * 3**0.5)
    branch = feeder.branches.name.index("line.b")
    assert feeder.branches.r_pu[branch] * buses.base_kv[buses.name.index("f")] ** 2 == pytest.approx(
        0.2, rel=1e-3
    )
