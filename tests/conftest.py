import pytest

import feedermarket
from feedermarket.cli import main
from feedermarket.formats.feeders.opendss import supervisor
from feedermarket.formats.feeders.opendss.child import ProgressFile, decode, encode
from feedermarket.formats.feeders.opendss.survey import Answer
from tests.helpers import ROOT
from tests.helpers.town import Town
from tests.helpers.village import village


@pytest.fixture(scope="session")
def shared():
    """Public feeders, series and reference results, which lie beside the repository when present."""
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
