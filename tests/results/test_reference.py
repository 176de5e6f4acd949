from feedermarket.results.tables import reference
from tests.helpers import ROOT

PAGE = (ROOT / "docs" / "reference" / "results.md").read_text("utf-8")


def test_the_docs_end_with_the_declared_columns():
    assert PAGE.endswith(reference()), "paste the text of feedermarket.results.tables.reference()"


def test_the_docs_name_every_key_of_the_summary(small_day):
    assert [key for key in small_day().summary if f"`{key}`" not in PAGE] == []
