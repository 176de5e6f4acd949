"""Tests share code through tests/helpers alone, with each other and with the benchmarks."""

import re

from tests.helpers import ROOT

OWN_IMPORT = re.compile(r"^\s*(?:from|import) ((?:tests|benchmarks|conftest)\b\S*|\.\S*)", re.MULTILINE)


def test_tests_import_neither_each_other_nor_the_benchmarks():
    imports = [
        (file.relative_to(ROOT).as_posix(), module)
        for file in (ROOT / "tests").rglob("*.py")
        for module in OWN_IMPORT.findall(file.read_text("utf-8"))
    ]
    assert imports
    assert [(file, module) for file, module in imports if not module.startswith("tests.helpers")] == []
