"""Which agents share an actor, and whether the machines can hold those actors."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass

from feedermarket.agents.specs import AgentSpec, AggregatorSpec, CustomSpec
from feedermarket.errors import refuse
from feedermarket.hosting.nodes import Node

ACTOR_BYTES = 120e6
"""An actor's own memory with Ray, numpy and numba loaded: 110 MB on IEEE 123, and a margin."""

CVXPY_BYTES = 50e6
"""What cvxpy and its solvers add to that."""

COMFORTABLE_ACTORS_A_CORE = 2
"""Beyond this, starting the actors takes longer than a day of the market."""

COMFORTABLE_MEMORY_SHARE = 0.5

CVXPY_HOUSEHOLDS = 100
"""One cvxpy solve costs at least as much as this many households on the fast path."""


@dataclass(frozen=True)
class Layout:
    placement: str
    reason: str
    groups: tuple[tuple[int, ...], ...] = ()
    """The addresses in each agents' actor."""


def lay_out(agents: Sequence[AgentSpec], placement: str, nodes: Sequence[Node], actors: int | None) -> Layout:
    """Raises InputError where `dedicated` was asked for and cannot fit."""
    cores = sum(node.cores for node in nodes)
    free_bytes = sum(node.memory_bytes for node in nodes)
    needed_bytes = sum(ACTOR_BYTES + CVXPY_BYTES * _uses_cvxpy(spec) for spec in agents)
    memory = f"about {needed_bytes / 1e9:.1f} GB of the {free_bytes / 1e9:.1f} GB that are free"
    one_each = tuple((address,) for address in range(len(agents)))
    if placement == "dedicated":
        if needed_bytes > free_bytes:
            problem = f"an actor for each of the {len(agents)} agents needs {memory}"
            fix = "use --placement pooled, which gives the same results, or a larger cluster with --address"
            raise refuse("--placement dedicated", "", problem, fix)
        return Layout("dedicated", "as asked", one_each)
    if placement == "pooled" or actors is not None:
        reason = "as asked"
    elif len(agents) > COMFORTABLE_ACTORS_A_CORE * cores:
        reason = f"an actor for each of the {len(agents)} agents would crowd {cores} core{'s' * (cores > 1)}"
    elif needed_bytes > COMFORTABLE_MEMORY_SHARE * free_bytes:
        reason = f"an actor for each agent would take {memory}"
    else:
        return Layout(
            "dedicated", f"{cores} cores and the free memory hold an actor for each agent", one_each
        )
    return Layout("pooled", reason, _balance(agents, min(actors or cores, len(agents))))


def _uses_cvxpy(spec: AgentSpec) -> bool:
    return isinstance(spec, CustomSpec) or getattr(spec, "solver", None) == "cvxpy"


def _work(spec: AgentSpec) -> int:
    households = spec.households if isinstance(spec, AggregatorSpec) else 0
    return (1 + households) * (CVXPY_HOUSEHOLDS if _uses_cvxpy(spec) else 1)


def _balance(agents: Sequence[AgentSpec], actors: int) -> tuple[tuple[int, ...], ...]:
    """Give the largest agent left to the actor with the least work, since a round waits for the slowest."""
    groups: list[list[int]] = [[] for _ in range(actors)]
    loads = [(0, actor) for actor in range(actors)]
    for address in sorted(range(len(agents)), key=lambda address: -_work(agents[address])):
        work, actor = loads[0]
        groups[actor].append(address)
        heapq.heapreplace(loads, (work + _work(agents[address]), actor))
    return tuple(tuple(sorted(group)) for group in groups)
