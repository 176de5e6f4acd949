from pathlib import Path

import pytest

from tests.helpers.phase_opf import compare, prepare


@pytest.mark.slow
def test_prices_by_phase_match_an_opf_on_opendss_where_a_voltage_and_a_current_bind(tmp_path: Path) -> None:
    found = compare(*prepare(None, tmp_path), seed=0)
    assert found["status"] == "cleared"
    assert found["stationarity"] < 0.01
    assert max(found["active_error"], found["reactive_error"], found["payment_error"]) < 0.1
    assert found["voltage_error"] < 1e-4
