import pytest

import feedermarket
from feedermarket.cli import main
from tests.runtime.village import village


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
