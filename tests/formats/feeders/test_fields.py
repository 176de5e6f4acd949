import pytest

from feedermarket.errors import InputError
from feedermarket.formats.feeders.fields import ANY, WHOLE, Audit, FieldRule, FieldTable, Use, reference
from tests.helpers import ROOT

TABLE = FieldTable(
    "Toy",
    "",
    (
        FieldRule("Load Pump", "kW", Use.USED, "its power"),
        FieldRule("Load", "growth", Use.NOTED, "loads do not grow"),
        FieldRule(ANY, "colour", Use.NO_EFFECT, "for plots"),
        FieldRule("Meter", ANY, Use.NO_EFFECT, "it only measures"),
        FieldRule("Link", WHOLE, Use.REFUSED, "there is no direct current", "remove it"),
    ),
)


def test_the_page_is_current():
    page = (ROOT / "docs" / "reference" / "fields.md").read_text("utf-8")
    assert page == reference(), (
        "run: python -m feedermarket.formats.feeders.fields > docs/reference/fields.md"
    )


def test_a_field_is_used_noted_or_passed_over_and_an_unknown_one_is_noted():
    audit = Audit(TABLE)
    met = [("pump", "KW"), ("load", "growth"), ("load", "colour"), ("meter", "zone"), ("load", "age")]
    assert [audit.meet(*each, names=["a"], file="f") for each in met] == [True, False, False, False, False]
    audit.meet("load", "growth", names=["b"], file="f")
    assert audit.notes() == [
        "Not used: load growth (a, b): loads do not grow.",
        "Not used: load age (a): unknown to this reader.",
    ]


def test_a_refusal_has_its_place_and_fix():
    with pytest.raises(
        InputError, match=r"f, row 2: link \(a\) cannot be read: there is no .* Fix: remove it"
    ):
        Audit(TABLE).meet("link", names=["a"], file="f", place="row 2")
