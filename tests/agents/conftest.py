from types import SimpleNamespace

import pytest

from tests.helpers.agents import Driver, aggregator, catalogue, generator, kind, substation, town


@pytest.fixture(scope="session")
def make():
    return SimpleNamespace(
        kind=kind,
        aggregator=aggregator,
        catalogue=catalogue,
        generator=generator,
        substation=substation,
        town=town,
        driver=Driver,
    )
