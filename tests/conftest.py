from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """Public feeders, series and reference results, which lie beside the repository when present."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the public reference data are not beside the repository")
    return folder
