"""Placements and recovery, on a real Ray cluster of several nodes on loopback."""

import contextlib
import inspect
import logging
import os
import secrets
import shutil
import signal
import sys
import threading
from importlib import import_module

import psutil
import pytest
import ray
from numba.core.caching import UserProvidedCacheLocator
from numba.extending import is_jitted
from ray.exceptions import RaySystemError

import feedermarket
from feedermarket import CustomAgent, InputError, RunError
from feedermarket.agents.aggregators.answers import answer_shiftable
from feedermarket.hosting import ray_market
from feedermarket.hosting.cluster import same_cluster
from feedermarket.hosting.driver import Driver
from feedermarket.hosting.local_node import start_node
from tests.helpers.processes import descendants, kill, survivors
from tests.helpers.village import BAD_LINKS, assert_same_day, interrupt, run_with, village

pytestmark = pytest.mark.slow

AGENTS, DNO = "ray::AgentActor", "ray::DNOActor"


@pytest.fixture(scope="module")
def kernel_cache(clean, tmp_path_factory):
    """A copy of the kernels compiled so far, from which a test may drop some."""
    folder = tmp_path_factory.mktemp("kernels")
    modules = [module for name, module in sys.modules.items() if name.startswith("feedermarket.")]
    for kernel in (each for module in modules for each in vars(module).values() if is_jitted(each)):
        copy = folder / UserProvidedCacheLocator.get_suitable_cache_subpath(inspect.getfile(kernel.py_func))
        if not copy.exists():
            shutil.copytree(kernel.stats.cache_path, copy)
    return folder


@pytest.fixture(scope="module")
def head(kernel_cache):
    """A node that this process is connected to, as a caller's own Ray would be."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RAY_AUTH_TOKEN", secrets.token_hex())
        handler = signal.getsignal(signal.SIGTERM)
        with start_node(cores=1, environment={"NUMBA_CACHE_DIR": str(kernel_cache)}) as node:
            Driver().connect(node.address)
            signal.signal(signal.SIGTERM, handler)
            yield node
            ray.shutdown()


def actors(title):
    return descendants(os.getpid(), title)


def test_ieee13_is_the_same_with_an_actor_for_each_agent(head):
    result = feedermarket.run("ieee13", placement="dedicated")
    assert_same_day(result, feedermarket.run("ieee13", placement="inline"))
    assert result.summary["actors"] == result.summary["agents"] + 1
    assert (result.slots.ray_calls == result.summary["agents"] * (result.slots.rounds + 1)).all()
    assert ray.is_initialized() and not survivors(actors(AGENTS) + actors(DNO), grace_s=30)


def test_a_day_over_bad_links_may_change_its_placement_as_it_goes(head, tmp_path):
    scenario = village(links=BAD_LINKS["links"] | {"outages": [{"agent": "generator-farm", "last_slot": 1}]})
    interrupt(scenario, tmp_path, slots=1)
    interrupt(scenario, tmp_path, slots=3, placement="pooled", actors=2, resume=True)
    result = feedermarket.run(scenario, tmp_path, placement="inline", resume=True)
    assert_same_day(result, feedermarket.run(scenario, placement="inline"))


def test_actors_compile_before_the_first_slot_and_the_run_says_so(head, kernel_cache, clean, caplog):
    """A kernel of the rounds is dropped from the cache that the actors read."""
    indexes = f"*.{answer_shiftable.__name__}-*.nbi"
    for index in list(kernel_cache.rglob(indexes)):
        index.unlink()

    def look(done):
        if done == 0:
            assert any(kernel_cache.rglob(indexes))
            assert caplog.text.count("Compiling the kernels of the market") == 1

    with caplog.at_level(logging.INFO, "feedermarket"):
        assert_same_day(run_with(village(), look, actors=2), clean)


def test_dead_and_hung_actors_are_replaced(head, clean, caplog):
    """A hung actor is lost in mid-round: the other actor has answered that round by then."""
    blows = {1: (AGENTS, signal.SIGKILL), 2: (DNO, signal.SIGSTOP), 3: (AGENTS, signal.SIGSTOP)}
    struck = []

    def strike(done):
        if done in blows:
            title, number = blows[done]
            struck.append(max(actors(title), key=psutil.Process.create_time))
            struck[-1].send_signal(number)

    result = run_with(village(), strike, placement="pooled", actors=2, timeout_s=4)
    kill(struck)
    assert_same_day(result, clean)
    assert result.summary["restarts"] >= 3
    assert "In slot 1, the actor of " in caplog.text and "other agents died" in caplog.text
    assert "In slot 2, the DNO's actor gave no answer for 4 s" in caplog.text


def test_the_dno_and_a_whole_node_are_killed_in_mid_slot(head, tmp_path):
    orders = tmp_path / "pids"

    def saboteur(p_kw, slot, applied_kw, slot_hours):
        # This runs inside a round, when the slot's first signal arrives.
        if orders.exists():
            pids = orders.read_text().split()
            orders.unlink()
            for pid in sorted(map(int, pids), key=lambda pid: pid == os.getpid()):
                os.kill(pid, signal.SIGKILL)
        return 0.0, [p_kw == 0]

    def give_orders(done):
        if done == 1:
            assert len(descendants(worker.keeper_pid, AGENTS)) == 1
            orders.write_text(" ".join(str(process.pid) for process in actors(DNO)))
        if done == 3:
            orders.write_text(" ".join(str(process.pid) for process in descendants(worker.keeper_pid)))

    agents = [CustomAgent("saboteur", "mill", 1.0, saboteur)]
    with start_node(head.address, cores=1) as worker:
        result = run_with(village(), give_orders, agents, placement="pooled", address=head.address)
    assert result.summary["restarts"] >= 2 and result.summary["nodes"] == 1
    assert_same_day(result, feedermarket.run(village(), agents=agents, placement="inline"))


def test_restarts_are_bounded_and_the_finished_slots_are_kept(head, tmp_path, monkeypatch, caplog):
    def crash(p_kw, slot, applied_kw, slot_hours):
        return (0.0, [p_kw == 0]) if slot == 0 else os._exit(1)

    monkeypatch.setattr(ray_market, "RESTARTS_A_SLOT", 1)
    with pytest.raises(RunError, match=r"In slot 1, the actor of .* died.*the run stops") as failure:
        feedermarket.run(village(), tmp_path, agents=[CustomAgent("crash", "mill", 1.0, crash)], actors=1)
    assert caplog.text.count("Starting the slot again") == 1
    assert "1 of 4 slots saved" in str(failure.value)


@pytest.mark.parametrize("placement", ["inline", "pooled"])
def test_an_exception_in_an_agent_names_it_and_is_not_retried(head, placement, caplog):
    def faulty(p_kw, slot, applied_kw, slot_hours):
        return 0.0 / (2 - slot), [p_kw == 0]

    with pytest.raises(RunError, match=r"In slot 2.*'bakery'.*ZeroDivisionError"):
        feedermarket.run(village(), agents=[CustomAgent("bakery", "mill", 1.0, faulty)], placement=placement)
    assert "Starting the slot again" not in caplog.text


def test_an_agent_that_cannot_travel_is_refused(head):
    lock = threading.Lock()
    with pytest.raises(InputError, match=r"bakery.*cannot be sent"):
        feedermarket.run(village(), agents=[CustomAgent("bakery", "mill", 1.0, lambda *_: lock)])


def test_an_agent_travels_with_the_modules_that_the_node_lacks(head, tmp_path, monkeypatch):
    modules = {
        "depot_limits": "def drawn_kw(): return 0.75",
        "depot": "import depot_limits\ndef problem(p_kw, *_): return 0, [p_kw == -depot_limits.drawn_kw()]",
        "locked_depot": "import threading\nlock = threading.Lock()\ndef problem(*_): return lock",
    }
    for name, code in modules.items():
        (tmp_path / f"{name}.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    depot, locked = (
        CustomAgent(name, "mill", 1.0, import_module(name).problem) for name in list(modules)[1:]
    )
    result = feedermarket.run(village(), agents=[depot], actors=1)
    assert result.dispatch.query("agent == 'depot'").p_kw.tolist() == pytest.approx([-0.75] * 4)
    assert not ray.cloudpickle.cloudpickle.list_registry_pickle_by_value()
    with pytest.raises(
        RunError, match=r"your own 'locked_depot'.*No module named 'locked_depot'.*cannot be sent"
    ):
        feedermarket.run(village(), agents=[locked], actors=1)


def test_a_second_cluster_is_refused(head):
    for address in ("127.0.0.1:1", head.address.replace("127.0.0.1", "127.0.0.2")):
        with pytest.raises(InputError, match="already connected"):
            feedermarket.run(village(), address=address)
    assert same_cluster(head.address.replace("127.0.0.1", "localhost"), head.address)


def test_a_shutdown_in_mid_run_starts_no_other_ray_and_the_day_resumes_by_address(
    head, clean, tmp_path, monkeypatch
):
    def shut_down(done):
        if done == 2:
            ray.shutdown()
            with contextlib.suppress(RaySystemError):
                ray.put(0)  # Left to itself, this starts a default Ray.

    kill(actors(AGENTS) + actors(DNO))  # Ray can lose track of an actor whose node an earlier test killed.
    with monkeypatch.context() as patch:
        patch.setattr(ray, "init", lambda *_, **__: pytest.fail("Ray started itself"))
        with pytest.raises(RunError, match=r"(?s)Ray was shut down.*2 of 4 slots saved"):
            run_with(village(), shut_down, out=tmp_path, actors=1)
    try:
        result = feedermarket.run(village(), tmp_path, address=head.address, actors=1, resume=True)
        assert not ray.is_initialized() and not survivors(actors(AGENTS) + actors(DNO), grace_s=30)
    finally:
        Driver().connect(head.address)
    assert_same_day(result, clean)


def test_nodes_without_this_release_are_named(head, tmp_path):
    def python_that_has(name, module):
        (tmp_path / name).mkdir()
        code = "import sys, types\nif 'keeper.py' not in str(sys.orig_argv):"
        code += f" sys.modules['feedermarket'] = {module}"
        (tmp_path / name / "sitecustomize.py").write_text(code)
        return {"PYTHONPATH": str(tmp_path / name)}

    with (
        start_node(head.address, 1, python_that_has("none", "None")),
        start_node(head.address, 1, python_that_has("old", "types.SimpleNamespace(__version__='0.1')")),
        pytest.raises(RunError) as failure,
    ):
        feedermarket.run(village(), address=head.address)
    assert f"has no feedermarket in {sys.executable}" in str(failure.value)
    assert "has feedermarket 0.1 in" in str(failure.value)
    assert f"Install feedermarket {feedermarket.__version__}" in str(failure.value)
