import pytest

import feedermarket
from feedermarket import runner
from feedermarket.hosting.cluster import Node
from feedermarket.hosting.local_node import LocalNode
from feedermarket.hosting.ray_market import lay_out
from feedermarket.scenario.building import build_case
from tests.helpers.village import village


@pytest.fixture(scope="module")
def agents():
    return build_case(feedermarket.load_scenario("ieee123")).agents


def machines(count, cores, gigabytes):
    return [Node(f"node {number}", cores, gigabytes * 1e9) for number in range(count)]


@pytest.mark.parametrize(
    ("nodes", "placement", "why"),
    [
        (machines(1, 2, 500), "pooled", "would crowd 2 cores"),
        (machines(4, 32, 2), "pooled", "of the 8.0 GB that are free"),
        (machines(4, 32, 64), "dedicated", "128 cores"),
    ],
)
def test_auto_says_which_and_why(agents, nodes, placement, why):
    layout = lay_out(agents, "auto", nodes, None)
    assert layout.placement == placement and why in layout.reason
    assert sorted(address for group in layout.groups for address in group) == list(range(len(agents)))


def test_a_pool_has_an_actor_a_core_with_even_shares_of_the_households(agents):
    groups = lay_out(agents, "pooled", machines(2, 2, 8), None).groups
    households = [sum(getattr(agents[address], "households", 0) for address in group) for group in groups]
    assert len(groups) == 4 and max(households) < 1.05 * min(households)


def test_no_pooled_actor_is_left_empty(agents):
    assert sorted(lay_out(agents[:3], "pooled", machines(1, 2, 8), 50).groups) == [(0,), (1,), (2,)]


def test_dedicated_refuses_before_ray_is_up_and_spares_the_run_it_would_replace(monkeypatch, tmp_path):
    feedermarket.run(village(), tmp_path, placement="inline")
    monkeypatch.setattr(runner, "this_machine", lambda: Node("small", 2, 0.3e9))
    monkeypatch.setattr(LocalNode, "wait", lambda _: pytest.fail("it waited for Ray"))
    with pytest.raises(
        feedermarket.InputError, match=r"6 agents needs about [\d.]+ GB of the 0.3 GB.*pooled"
    ):
        feedermarket.run(village(), tmp_path, placement="dedicated", overwrite=True)
    assert feedermarket.load_result(tmp_path).status == "cleared"
