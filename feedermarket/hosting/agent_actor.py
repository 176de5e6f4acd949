"""The actor that holds one agent, or a pool of them.

Arguments and results that hold arrays travel pickled by hand. Ray would hand them over as read-only views
of its object store, for which numba compiles anew, and which die with the store.
"""

import pickle
from functools import partial

from threadpoolctl import threadpool_limits

from feedermarket.hosting.process_setup import set_up_actor


class AgentActor:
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
        from feedermarket.agents.rehearsal import rehearse_agents
        from feedermarket.kernels import runs_from_cache

        self._specs, self._horizon = pickle.loads(parcel)
        self._rehearse = partial(rehearse_agents, self._specs.values(), self._horizon)
        return runs_from_cache(self._rehearse)

    def compile_kernels(self) -> None:
        self._rehearse()

    def build(self, epoch: int, parcel: bytes) -> dict[str, int]:
        """Draw the agents' private data and, given a state, take up the day from it. Returns the census."""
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
