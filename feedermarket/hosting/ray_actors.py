"""The Ray actors that hold the agents and the operator, and how to wait for actors that may die or hang.

Arguments and results that hold arrays travel pickled by hand. Ray would hand them over as read-only views
of its object store, for which numba compiles anew, and which die with the store.
"""

import pickle
import time
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import ray
from ray.exceptions import GetTimeoutError, RayError, RayTaskError
from threadpoolctl import threadpool_limits

from feedermarket.hosting.cluster import ActorsLost, hung
from feedermarket.hosting.process_settings import set_up_actor
from feedermarket.messages.arrays import Records
from feedermarket.messages.records import encode


def gather(calls: Mapping[int, Any], timeout_s: float) -> list[Any]:
    """The results of calls to numbered actors. An exception inside a call is raised as itself."""
    deadline = time.monotonic() + timeout_s
    try:
        return list(ray.get(list(calls.values()), timeout=timeout_s))
    except RayError:
        pass  # Ray names only the first failure, and a dead node takes many actors with it.
    results, causes = [], {}
    for number, call in calls.items():
        try:
            results.append(ray.get(call, timeout=max(deadline - time.monotonic(), 0)))
        except RayTaskError as error:
            raise error.cause from error
        except GetTimeoutError:
            causes[number] = hung(timeout_s)
        except RayError as error:
            causes[number] = f"died ({type(error).__name__})"
    if causes:
        raise ActorsLost(causes)
    return results


class AgentActor:
    """The actor that holds one agent, or a pool of them."""

    def __init__(self) -> None:
        set_up_actor()

    def try_loading(self, parcel: bytes) -> tuple[str, str] | None:
        """None if users' own agents load here. Otherwise the missing module, if any, and the error."""
        try:
            pickle.loads(parcel)
        except Exception as error:
            missing = error.name if isinstance(error, ModuleNotFoundError) else None
            return missing or "", f"{type(error).__name__}: {error}"
        return None

    def load_kernels(self, parcel: bytes) -> bool:
        """Take the agents' specs, and say whether all their kernels were in the cache."""
        from feedermarket.agents.host import precompile_agents
        from feedermarket.kernels import runs_from_cache

        self._specs, self._horizon = pickle.loads(parcel)
        self._precompile = partial(precompile_agents, self._specs.values(), self._horizon)
        return runs_from_cache(self._precompile)

    def compile_kernels(self) -> None:
        self._precompile()

    def build(self, epoch: int, parcel: bytes) -> dict[str, int]:
        """Draw the agents' private data and, given a state, take up the run from it. Returns the census."""
        from feedermarket.agents.host import Host

        slot, state = pickle.loads(parcel)
        self._epoch = epoch
        self._host = Host(self._specs, self._horizon)
        if state is not None:
            self._host.restore(slot, state)
        threadpool_limits(1)
        return self._host.census()

    def register(self, epoch: int) -> list[bytes]:
        self._admit(epoch)
        return self._host.register()

    def answer(self, epoch: int, signals: bytes) -> list[bytes]:
        self._admit(epoch)
        return self._host.answer(signals)

    def close(self, epoch: int, awards: bytes) -> list[bytes]:
        self._admit(epoch)
        readings, self._books = self._host.close(awards)
        return [readings]

    def report(self) -> bytes:
        """The closed slot's books and the state after it. They go to the main process, never to the DNO."""
        return pickle.dumps((self._books, self._host.state()), pickle.HIGHEST_PROTOCOL)

    def _admit(self, epoch: int) -> None:
        if epoch != self._epoch:
            raise RuntimeError("this call was still on its way from a DNO that has been replaced")


class _Stopwatch:
    _since: float | None = None

    def restart(self) -> None:
        self._since = time.monotonic()

    def stop(self) -> None:
        self._since = None

    def seconds(self) -> float:
        since = self._since  # Another thread may stop it.
        return 0.0 if since is None else time.monotonic() - since


class _RayTransport:
    """A Transport that makes one call to each actor with mail, all at once."""

    def __init__(
        self, epoch: int, actors: Sequence[Any], groups: Sequence[Sequence[int]], timeout_s: float
    ) -> None:
        self._epoch, self._actors, self._timeout_s = epoch, actors, timeout_s
        self._actor_of = np.zeros(sum(map(len, groups)), np.int64)
        for number, addresses in enumerate(groups):
            self._actor_of[list(addresses)] = number
        self.calls = 0
        self.clock = _Stopwatch()
        """The time since the operator last took over from the agents. It stops while they answer."""

    def register(self) -> list[bytes]:
        return self._call("register", dict.fromkeys(range(len(self._actors)), ()))

    def answer(self, signals: Records) -> list[bytes]:
        return self._call("answer", self._sort(signals))

    def close(self, awards: Records) -> list[bytes]:
        return self._call("close", self._sort(awards))

    def _sort(self, records: Records) -> dict[int, tuple[bytes]]:
        actor_of = self._actor_of[records["address"]]
        order = np.argsort(actor_of, kind="stable")
        numbers, firsts = np.unique(actor_of[order], return_index=True)
        mail = np.split(records.take(order), firsts[1:])
        return {number: (encode(part),) for number, part in zip(numbers.tolist(), mail, strict=True)}

    def _call(self, method: str, mail: Mapping[int, tuple[bytes, ...]]) -> list[bytes]:
        self.clock.stop()
        calls = {
            number: getattr(self._actors[number], method).remote(self._epoch, *packets)
            for number, packets in mail.items()
        }
        self.calls += len(calls)
        replies = gather(calls, self._timeout_s)
        self.clock.restart()
        return [packet for packets in replies for packet in packets]


class DNOActor:
    """The operator's actor. It runs a slot's rounds by itself, calling the agents' actors directly.

    It has two threads, so that `busy_seconds` answers during a slot.
    """

    def __init__(
        self, epoch: int, actors: Sequence[Any], groups: Sequence[Sequence[int]], timeout_s: float
    ) -> None:
        self._transport = _RayTransport(epoch, actors, groups, timeout_s)
        set_up_actor()

    def load_kernels(self, parcel: bytes) -> bool:
        """Take the public case, and say whether all its kernels were in the cache."""
        from feedermarket.hosting.operator_host import precompile_operator
        from feedermarket.kernels import runs_from_cache

        self._case = pickle.loads(parcel)
        self._precompile = partial(precompile_operator, self._case)
        return runs_from_cache(self._precompile)

    def compile_kernels(self) -> None:
        self._precompile()

    def build(self, parcel: bytes) -> None:
        from feedermarket.hosting.operator_host import OperatorHost

        trace, state = pickle.loads(parcel)
        self._operator_host = OperatorHost(self._case, self._transport, trace, state)

    def run_slot(self, slot: int) -> bytes:
        """The operator's part of the slot's record, and its state after the slot."""
        from feedermarket.kernels import on_compiling

        start, clock = time.perf_counter(), self._transport.clock
        self._transport.calls = 0
        clock.restart()
        # Precompiling may miss a fallback of the operator, and compiling one is not hanging.
        with on_compiling(clock.stop, clock.restart):
            clearing = self._operator_host.clear(slot)
            delivery, readings, traffic = self._operator_host.settle(clearing)
        public = {
            "clearing": clearing,
            "delivery": delivery,
            "readings": readings,
            "traffic": traffic,
            "seconds": time.perf_counter() - start,
            "ray_calls": self._transport.calls,
        }
        return pickle.dumps((public, self._operator_host.operator.state()), pickle.HIGHEST_PROTOCOL)

    def busy_seconds(self) -> float:
        """How long the operator has worked without turning to the agents."""
        return self._transport.clock.seconds()
