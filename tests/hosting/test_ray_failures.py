"""Failures around Ray, with a mock in the place of whatever could start one."""

import pickle
import subprocess
import threading
from unittest import mock

import pytest
import ray
from ray.exceptions import RpcError

import feedermarket
from feedermarket import InputError, RunError
from feedermarket.agents.specs import CustomSpec
from feedermarket.hosting import driver_process, session
from feedermarket.hosting.cluster import ActorsLost, NoLiveNode, hung
from feedermarket.hosting.local_node import LocalNode
from feedermarket.hosting.ray_market import RayMarket
from feedermarket.options import RunOptions
from feedermarket.scenario.building import build_case
from tests.helpers.village import village


@pytest.fixture
def popen(monkeypatch):
    monkeypatch.setattr(subprocess, "Popen", mock.MagicMock())
    return subprocess.Popen


@pytest.mark.parametrize("value", ["local", "ray://127.0.0.1:10001"])
def test_auto_refuses_what_is_no_address_in_the_environment(popen, monkeypatch, value):
    monkeypatch.setenv("RAY_ADDRESS", value)
    with pytest.raises(InputError, match=r"RAY_ADDRESS.*HOST:PORT"):
        feedermarket.run(village(), address="auto")
    assert not popen.called


def test_auto_takes_the_address_in_the_environment_and_hides_it_from_ray(popen, monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", "127.0.0.1:1")
    monkeypatch.setattr(session, "knock", knock := mock.Mock())
    monkeypatch.setattr(driver_process.DriverProcess, "call", call := mock.Mock())
    with session.ray_session("auto", "auto") as opened:
        opened.connect()
    knock.assert_called_once_with("127.0.0.1:1")
    call.assert_called_once_with("connect", "127.0.0.1:1")
    assert "RAY_ADDRESS" not in popen.call_args.kwargs["env"]


def test_rays_own_exception_is_a_run_error_that_says_what_is_saved(monkeypatch, tmp_path):
    monkeypatch.setattr(session, "_caller_is_connected", lambda: True)
    monkeypatch.setattr(ray, "get_runtime_context", mock.Mock())
    monkeypatch.setattr(ray, "nodes", mock.Mock(side_effect=RpcError("the GCS is gone")))
    with pytest.raises(RunError, match=r"(?s)RpcError: the GCS is gone.*0 of 4 slots saved"):
        feedermarket.run(village(), tmp_path)


@pytest.mark.parametrize(
    ("keeper_says", "words"), [("raylet", "its raylet process died"), (None, "its node died")]
)
def test_a_call_that_fails_before_the_keeper_speaks_names_the_local_node(monkeypatch, keeper_says, words):
    failed, over = threading.Event(), threading.Event()

    def call(method, *_):
        if method == "nodes":
            failed.set()
            raise NoLiveNode("Add one with `ray start --address`.")

    if not keeper_says:
        monkeypatch.setattr(session, "_KEEPER_NOTICES_S", 0)
    node = mock.Mock(wait_for_end=lambda: (failed if keeper_says else over).wait() and keeper_says)
    with pytest.raises(RunError, match=f"The local Ray stopped, because {words}"):
        session._join_node(mock.Mock(call=call), node).nodes()
    over.set()


def test_a_lost_actor_is_named_by_the_users_own_agents():
    own = [("mill", CustomSpec(name, 1.0, print)) for name in ("depot", "bakery")]
    case = build_case(village(), own)
    groups = [[0], range(1, len(case.agents))]
    market = RayMarket(mock.Mock(), case, groups, [], RunOptions(), None)
    with (
        mock.patch.object(market, "_start_actors", side_effect=ActorsLost({0: "died", 1: hung(4)})),
        pytest.raises(
            RunError, match=r"your own 'depot', 'bakery' and \d+ other agents gave no answer for 4 s"
        ),
    ):
        market.start()


class TwoPartError(Exception):
    """It pickles, but does not unpickle."""

    def __init__(self, one, other):
        super().__init__(f"{one} {other}")


@pytest.mark.parametrize("error", [ValueError("held", threading.Lock()), TwoPartError("held", "up")])
def test_an_exception_that_cannot_travel_is_told_in_words(error):
    arrived = pickle.loads(pickle.dumps(driver_process._portable(error)))
    assert isinstance(arrived, RunError) and type(error).__name__ in str(arrived) and "held" in str(arrived)


def test_a_node_that_cannot_be_launched_says_why_and_leaves_no_folder(popen, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("RAY_TMPDIR", "absent")
    with pytest.raises(RunError, match=r"absent.*temporary folder"):
        LocalNode()
    monkeypatch.setenv("RAY_TMPDIR", ".")
    popen.side_effect = OSError("too many processes")
    with pytest.raises(RunError, match="too many processes"):
        LocalNode()
    assert not list(tmp_path.iterdir())
