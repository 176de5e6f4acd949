"""The operator's actor. It runs a slot's rounds by itself, calling the agents' actors directly."""

import pickle
import time
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from feedermarket.hosting.calls import gather
from feedermarket.hosting.process_setup import set_up_actor
from feedermarket.messages.arrays import Records
from feedermarket.messages.records import encode


class Stopwatch:
    _since: float | None = None

    def restart(self) -> None:
        self._since = time.monotonic()

    def stop(self) -> None:
        self._since = None

    def seconds(self) -> float:
        since = self._since  # Another thread may stop it.
        return 0.0 if since is None else time.monotonic() - since


class RayPost:
    """A Post that makes one call to each actor with mail, all at once."""

    def __init__(
        self, epoch: int, actors: Sequence[Any], groups: Sequence[Sequence[int]], timeout_s: float
    ) -> None:
        self._epoch, self._actors, self._timeout_s = epoch, actors, timeout_s
        self._actor_of = np.zeros(sum(map(len, groups)), np.int64)
        for number, addresses in enumerate(groups):
            self._actor_of[list(addresses)] = number
        self.calls = 0
        self.clock = Stopwatch()
        """It runs from when the operator last took over from the agents, and not while it waits for them."""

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
    """It has two threads, so that `busy_seconds` answers during a slot."""

    def __init__(
        self, epoch: int, actors: Sequence[Any], groups: Sequence[Sequence[int]], timeout_s: float
    ) -> None:
        self._post = RayPost(epoch, actors, groups, timeout_s)
        set_up_actor()

    def load_kernels(self, parcel: bytes) -> bool:
        """Take the public case, and say whether all its kernels were in the cache."""
        from feedermarket.hosting.operator_rehearsal import rehearse_operator
        from feedermarket.kernels import runs_from_cache

        self._case = pickle.loads(parcel)
        self._rehearse = partial(rehearse_operator, self._case)
        return runs_from_cache(self._rehearse)

    def compile_kernels(self) -> None:
        self._rehearse()

    def build(self, parcel: bytes) -> None:
        from feedermarket.hosting.operator_host import OperatorHost

        trace, state = pickle.loads(parcel)
        self._operator_host = OperatorHost(self._case, self._post, trace, state)

    def run_slot(self, slot: int) -> bytes:
        """The operator's part of the slot's record, and its state after the slot."""
        from feedermarket.kernels import on_compiling

        start, clock = time.perf_counter(), self._post.clock
        self._post.calls = 0
        clock.restart()
        # No rehearsal is sure to reach every fallback of the operator, and compiling one is not hanging.
        with on_compiling(clock.stop, clock.restart):
            clearing = self._operator_host.clear(slot)
            delivery, readings, traffic = self._operator_host.settle(clearing)
        public = {
            "clearing": clearing,
            "delivery": delivery,
            "readings": readings,
            "traffic": traffic,
            "seconds": time.perf_counter() - start,
            "ray_calls": self._post.calls,
        }
        return pickle.dumps((public, self._operator_host.operator.state()), pickle.HIGHEST_PROTOCOL)

    def busy_seconds(self) -> float:
        """How long the operator has worked without turning to the agents."""
        return self._post.clock.seconds()
