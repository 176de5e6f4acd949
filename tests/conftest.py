import os
import re
from itertools import groupby
from zlib import crc32

import pytest
from filelock import FileLock
from numba.core.dispatcher import Dispatcher

import feedermarket
from feedermarket.cli import main
from feedermarket.formats.feeders.opendss import supervisor
from feedermarket.formats.feeders.opendss.child import ProgressFile, decode, encode
from feedermarket.formats.feeders.opendss.survey import Answer
from tests.helpers import ROOT
from tests.helpers.town import Town
from tests.helpers.village import village


def _slow_by_rule(items):
    """Tests that open a browser, and the cases of a parametrised test that its `quick` mark leaves out."""
    yield from (item for item in items if "browser" in item.fixturenames)
    for _, group in groupby(items, lambda item: item.function):
        cases = list(group)
        if mark := cases[0].get_closest_marker("quick"):
            (kept,) = mark.args
            if isinstance(kept, int):  # A checksum picks across all parameters, and the same cases each time.
                yield from sorted(cases, key=lambda case: crc32(case.name.encode()))[kept:]
            else:
                yield from (case for case in cases if not re.search(kept, case.callspec.id))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Under `--dist loadgroup`, each top folder goes to one worker.

    Its fixtures are then made once, and the workers start on different kernels.
    """
    for item in _slow_by_rule(items):
        item.add_marker("slow")
    for item in items:
        if item.config.pluginmanager.hasplugin("xdist"):
            item.add_marker(pytest.mark.xdist_group(item.path.relative_to(ROOT / "tests").parts[0]))


@pytest.fixture(scope="session", autouse=True)
def kernels_compile_once(tmp_path_factory):
    """A worker that needs a kernel which another is compiling waits, and then finds it in the cache."""
    locks, unlocked = tmp_path_factory.getbasetemp().parent, Dispatcher.compile

    def locked(kernel, signature):
        name = f"{kernel.py_func.__module__}.{kernel.py_func.__name__}"
        if not name.startswith("feedermarket."):
            return unlocked(kernel, signature)
        with FileLock(locks / f"{name}.lock", is_singleton=True):
            return unlocked(kernel, signature)

    with pytest.MonkeyPatch.context() as patch:
        if "PYTEST_XDIST_WORKER" in os.environ:
            patch.setattr(Dispatcher, "compile", locked)
        yield


@pytest.fixture(scope="session")
def shared():
    """Third parties' feeders and series, which lie beside the repository when present."""
    folder = ROOT.parent / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the public reference data are not beside the repository")
    return folder


@pytest.fixture
def opendss_in_process(monkeypatch, tmp_path_factory):
    """For models that cannot crash: the child's work and its answer's encoding, without its start."""
    from feedermarket.formats.feeders.opendss.engine import Engine
    from feedermarket.formats.feeders.opendss.examine import examine

    def attempt(path):
        scratch = tmp_path_factory.mktemp("scratch")
        return decode(Answer, encode(examine(path, Engine(scratch), ProgressFile(scratch))))

    monkeypatch.setattr(supervisor, "_attempt", attempt)


@pytest.fixture(scope="session")
def clean():
    """The village's day, inline and undisturbed."""
    return feedermarket.run(village(), placement="inline")


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder, and gives its exit status, standard output and standard error."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        with pytest.raises(SystemExit) as ending:
            main([str(argument) for argument in arguments])
        return ending.value.code, *capsys.readouterr()

    return call


@pytest.fixture(params=["balanced", "unbalanced"])
def phases(request):
    return request.param


@pytest.fixture(params=["newton", "proximal", "gradient"])
def algorithm(request):
    return request.param


@pytest.fixture
def town(tmp_path, phases, algorithm):
    return Town(tmp_path, phases, algorithm)
