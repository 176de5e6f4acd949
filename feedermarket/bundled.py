"""Where the bundled scenarios and their tables are."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent

SCENARIOS = next(folder for root in (_PACKAGE, _PACKAGE.parent) if (folder := root / "scenarios").is_dir())
"""The scenarios' folder: inside the package once it is installed, and beside it in a clone."""

DATA = SCENARIOS / "data"
