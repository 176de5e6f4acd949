"""The Ray of a run: a private node on this machine, the cluster at an address, or the caller's own."""

import contextlib
import os
import sys
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, cast

from feedermarket.errors import RunError, refuse
from feedermarket.hosting.cluster import NoLiveNode, knock, same_cluster, split
from feedermarket.hosting.driver_process import DriverProcess
from feedermarket.hosting.local_node import LocalNode
from feedermarket.options import Placement

if TYPE_CHECKING:
    from feedermarket.hosting.driver import Driver

_KEEPER_NOTICES_S = 5.0
"""A call can fail on a dying node before the node's process has ended."""


@dataclass(frozen=True)
class Session:
    private: bool
    """Whether the Ray is a node that was started for this run."""
    connect: Callable[[], "Driver"]
    """Waits for Ray, and connects to it. Call it once."""


@contextlib.contextmanager
def ray_session(placement: Placement, address: str | None) -> Iterator[Session | None]:
    """None for an inline run. Otherwise Ray starts in the background, while the caller builds its case.

    At the end, the run's actors are ended, and whatever else was started for it.
    """
    if placement == "inline":
        yield None
        return
    with contextlib.ExitStack() as stack:
        if _caller_is_connected():
            yield Session(False, partial(_borrow, address, stack))
        elif address is None:
            node = stack.enter_context(contextlib.closing(LocalNode()))
            driver = stack.enter_context(contextlib.closing(DriverProcess(node.environment)))
            yield Session(True, partial(_join_node, driver, node))
        else:
            if address == "auto":
                address = _address_in_environment()
            driver = stack.enter_context(contextlib.closing(DriverProcess({})))
            yield Session(False, partial(_join_cluster, driver, address))


def _caller_is_connected() -> bool:
    if "ray" not in sys.modules:
        return False
    import ray

    return bool(ray.is_initialized())


def _address_in_environment() -> str:
    """What Ray would take `auto` for. It would heed `local` there too, and start a node off loopback."""
    address = os.environ.get("RAY_ADDRESS") or "auto"
    if address != "auto":
        split(address, "RAY_ADDRESS")
    return address


def _join_node(driver: DriverProcess, node: LocalNode) -> "Driver":
    dead: list[str] = []

    def death() -> str:
        part = f"{dead[0]} process" if dead else "node"
        return f"The local Ray stopped, because its {part} died. Look for a lack of memory."

    def watch() -> None:
        dead.append(node.wait_for_end() or "keeper")
        driver.abort(death())

    def call(method: str, *arguments: Any) -> Any:
        try:
            return driver.call(method, *arguments)
        except RunError as error:
            watcher.join(_KEEPER_NOTICES_S)
            if dead or isinstance(error, NoLiveNode):
                raise RunError(death()) from None
            raise

    node.wait()
    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    call("connect", node.address)
    return cast("Driver", _Proxy(call))


def _join_cluster(driver: DriverProcess, address: str) -> "Driver":
    if address != "auto":
        knock(address)
    driver.call("connect", address)
    return cast("Driver", _Proxy(driver.call))


def _borrow(address: str | None, stack: contextlib.ExitStack) -> "Driver":
    """The caller's own connection, with its runtime environment and its logs."""
    from feedermarket.hosting.driver import Driver, no_auto_start

    stack.enter_context(no_auto_start)
    driver = cast("Driver", _Proxy(Driver().call))
    connected = driver.address()
    if address is not None and address != "auto" and not same_cluster(address, connected):
        problem = f"this process is already connected to Ray at {connected}"
        raise refuse("--address", "", problem, "leave the address out, or call ray.shutdown() first")

    @stack.callback
    def stop_actors() -> None:
        with contextlib.suppress(RunError):  # They have ended with the connection.
            driver.stop_all()

    return driver


class _Proxy:
    """A stand-in for a Driver, which sends each method through `call`: in this process, or to a child."""

    def __init__(self, call: Callable[..., Any]) -> None:
        self._call = call

    def __getattr__(self, method: str) -> Callable[..., Any]:
        return partial(self._call, method)
