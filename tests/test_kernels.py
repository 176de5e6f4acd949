"""Kernels are compiled before any clock starts, only where needed, and wherever a cache can be kept."""

import logging
import os
import subprocess
import sys

import pytest

import feedermarket
from tests.helpers.village import village

COVERAGE = """
import gc, sys
from numba.core.dispatcher import Dispatcher
from feedermarket import load_scenario
from feedermarket.hosting.inline_market import InlineMarket, precompile
from feedermarket.scenario.building import build_case

def loaded():
    kernels = [each for each in gc.get_objects() if isinstance(each, Dispatcher)]
    ours = [each for each in kernels if each.py_func.__module__.startswith("feedermarket")]
    return {(each.py_func.__name__, types) for each in ours for types in each.signatures}

battery = {"bus": "15", "capacity_kwh": 100, "power_kw": 50}
gradient = {"storage": [battery], "market.algorithm": "gradient_as_written", "market.round_limit": 5}
for name, overrides in (("ieee123", {}), ("ieee123-congested", {}), ("ieee123-congested", gradient)):
    case = build_case(load_scenario(name, {"horizon.slots": 4, **overrides}))
    precompile(case)
    before = loaded()
    assert ("answer_chains" in dict(before)) == bool(overrides)
    market = InlineMarket(case)
    for slot in range(4):
        market.run_slot(slot)
    assert loaded() == before, loaded() - before
"""


def python(code, folder, **environment):
    command, environment = [sys.executable, "-c", code], os.environ | environment
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stderr


@pytest.mark.slow
def test_warming_up_reaches_the_kernels_of_the_case_and_no_others(tmp_path):
    python(COVERAGE, tmp_path)


def test_a_run_with_its_kernels_at_hand_does_not_speak_of_compiling(clean, caplog):
    with caplog.at_level(logging.INFO, "feedermarket"):
        feedermarket.run(village(), placement="inline")
    assert "Compiling" not in caplog.text


ONE_KERNEL = """
import logging
from feedermarket.kernels import announced, kernel

@kernel
def twice(x):
    return 2 * x

logging.basicConfig(level=logging.INFO)
with announced("the test"):
    assert twice(2) == 4 and twice(0.5) == 1
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it is about Unix's permissions")
def test_without_a_writable_install_or_home_the_cache_is_a_private_temporary_folder(tmp_path):
    """Files stand where the folders would go, since permissions do not stop root."""
    (tmp_path / "installed.py").write_text(ONE_KERNEL)
    (tmp_path / "__pycache__").touch()
    nowhere = str(tmp_path / "__pycache__" / "home")
    environment = {"HOME": nowhere, "XDG_CACHE_HOME": nowhere, "NUMBA_CACHE_DIR": "", "TMPDIR": str(tmp_path)}

    def notices():
        said = python("import installed", tmp_path, **environment)
        return said.count("Compiling the kernels of the test"), "Later runs" in said

    assert [notices(), notices()] == [(1, True), (0, False)]
    (tmp_path / f"feedermarket-kernels-{os.getuid()}").chmod(0o777)
    assert notices() == (1, False)


@pytest.mark.slow
def test_a_kernel_is_compiled_again_when_one_that_it_calls_has_changed(tmp_path):
    header = "from feedermarket.kernels import kernel\n{}\n@kernel\ndef {}():\n    return {}\n"
    (tmp_path / "caller.py").write_text(header.format("from callee import inner", "outer", "inner()"))
    for number in (1, 22):
        (tmp_path / "callee.py").write_text(header.format("", "inner", number))
        command = [sys.executable, "-c", "import caller; print(caller.outer())"]
        assert int(subprocess.check_output(command, cwd=tmp_path)) == number


@pytest.mark.slow
def test_a_cache_that_names_a_type_which_is_gone_is_ignored(tmp_path):
    for name in ("Before", "After"):
        (tmp_path / "upgraded.py").write_text(
            "from collections import namedtuple\nfrom feedermarket.kernels import kernel\n"
            f"{name} = namedtuple('{name}', 'x')\n@kernel\ndef first(each):\n    return each.x\n"
        )
        python(f"import upgraded; assert upgraded.first(upgraded.{name}(3)) == 3", tmp_path)
