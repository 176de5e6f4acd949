import shutil
from dataclasses import replace

import pytest

from feedermarket.scenario.building import build_case
from feedermarket.scenario.loading import load_scenario
from tests.helpers.reports import run_day

HOSTILE = '</script><script>window.ran=1</script><a href="x">%{y}</a><img src=x onerror="window.ran=1">'

# Without these, Chromium itself calls home as it starts.
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
]


@pytest.fixture(scope="session")
def hostile():
    return HOSTILE


@pytest.fixture(scope="session")
def day():
    """Four slots on IEEE 13 with a battery and lossy links, and a tag in every name."""
    battery = {"bus": "675", "capacity_kwh": 200, "power_kw": 100}
    overrides = {"horizon.slots": 4, "storage": [battery], "links.loss": 0.1}
    overrides["feeder.ratings"] = [{"between": ["632", "633"], "rating_kva": 5000}]
    case = build_case(load_scenario("ieee13", overrides))
    feeder = case.feeder

    def marked(names):
        return tuple(f"{name}{HOSTILE}" for name in names)

    feeder = replace(
        feeder,
        buses=replace(feeder.buses, name=marked(feeder.buses.name)),
        branches=replace(feeder.branches, name=marked(feeder.branches.name)),
        regulators=tuple(replace(each, name=HOSTILE) for each in feeder.regulators),
    )
    agents = tuple(replace(spec, name=spec.name + HOSTILE) for spec in case.agents)
    return run_day(replace(case, name=HOSTILE, feeder=feeder, agents=agents, notes=(HOSTILE,)))


@pytest.fixture(scope="session")
def unbalanced_day():
    """Three slots on IEEE 13 by phase, with a rating, PV on one phase, and a tag in every bus's name."""
    overrides = {"horizon.slots": 3, "aggregators.households": 10, "feeder.phases": "unbalanced"}
    overrides["feeder.ratings"] = [{"between": ["632", "633"], "rating_kva": 5000}]
    pv = {"bus": "675", "connection": "b", "renewable": {"kind": "pv", "capacity_kw": 100}}
    case = build_case(load_scenario("ieee13", overrides | {"generators": [pv]}))
    buses = replace(case.feeder.buses, name=tuple(name + HOSTILE for name in case.feeder.buses.name))
    return run_day(replace(case, feeder=replace(case.feeder, buses=buses)))


@pytest.fixture(scope="session")
def lopsided_day():
    """A balanced run of IEEE 13's own load. Its buses keep the band and the rating, and its phases do not."""
    overrides = {
        "horizon.slots": 2,
        "generators": [],
        "aggregators.households": 0,
        "aggregators.fixed_load": "nominal",
        "feeder.voltage_pu": [0.98, 1.07],
        "feeder.ratings": [{"between": ["632", "645"], "rating_kva": 500}],
    }
    return run_day(build_case(load_scenario("ieee13", overrides)))


@pytest.fixture(scope="session")
def scarce_day():
    """One slot, no generator, and a fixed load that the substation may not serve."""
    overrides = {
        "horizon.slots": 1,
        "generators": [],
        "aggregators.households": 0,
        "aggregators.fixed_load": "nominal",
        "substation.import_max_kw": 1000,
    }
    return run_day(build_case(load_scenario("ieee13", overrides)))


@pytest.fixture(scope="session")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        pytest.skip("Chromium is not on the PATH")
    with playwright.sync_playwright() as driver:
        chromium = driver.chromium.launch(executable_path=path, args=QUIET)
        yield chromium
        chromium.close()


@pytest.fixture
def open_page(browser):
    """Opens a file. Afterwards the page must have logged no error, and asked for nothing but that file."""
    page, errors, requests, opened = browser.new_page(), [], [], []
    page.set_default_timeout(120_000)
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.on("request", lambda request: requests.append(request.url))

    def open_file(path, ready="body[data-charts][data-map]"):
        opened.append(path.as_uri())
        page.goto(path.as_uri())
        page.wait_for_selector(ready)
        return page

    yield open_file
    page.close()
    assert errors == []
    assert requests == opened
