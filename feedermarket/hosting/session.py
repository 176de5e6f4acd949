"""The Ray of a run: a private node on this machine, the cluster at an address, or the caller's own."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, cast

from feedermarket.errors import RunError, refuse
from feedermarket.hosting.addresses import knock, same_cluster
from feedermarket.hosting.driver_process import DriverProcess
from feedermarket.hosting.local_node import LocalNode
from feedermarket.options import Placement

if TYPE_CHECKING:
    from feedermarket.hosting.driver import Driver


@dataclass(frozen=True)
class Session:
    private: bool
    """Whether it is a node that was started for this run."""
    connect: Callable[[], "Driver"]
    """Call it once. It waits for Ray."""
    close: Callable[[], None]
    """End the run's actors, and whatever else was started for it."""


@contextlib.contextmanager
def ray_session(placement: Placement, address: str | None) -> Iterator[Session | None]:
    """None for an inline run. Otherwise Ray starts in the background, while the caller builds its case."""
    if placement == "inline":
        yield None
        return
    with contextlib.ExitStack() as stack:
        if _caller_is_connected():
            yield Session(False, partial(_borrow, address, stack), stack.close)
        elif address is None:
            node = stack.enter_context(contextlib.closing(LocalNode()))
            driver = stack.enter_context(contextlib.closing(DriverProcess(node.environment)))
            yield Session(True, partial(_join_node, driver, node), stack.close)
        else:
            driver = stack.enter_context(contextlib.closing(DriverProcess({})))
            yield Session(False, partial(_join_cluster, driver, address), stack.close)


def _caller_is_connected() -> bool:
    if "ray" not in sys.modules:
        return False
    import ray

    return bool(ray.is_initialized())


def _join_node(driver: DriverProcess, node: LocalNode) -> "Driver":
    def watch() -> None:
        dead = node.wait_for_end() or "keeper"
        driver.abort(f"The local Ray stopped, because its {dead} process died. Look for a lack of memory.")

    node.wait()
    threading.Thread(target=watch, daemon=True).start()
    driver.connect(node.address)
    return cast("Driver", driver)


def _join_cluster(driver: DriverProcess, address: str) -> "Driver":
    if address != "auto":
        knock(address)
    driver.connect(address)
    return cast("Driver", driver)


def _borrow(address: str | None, stack: contextlib.ExitStack) -> "Driver":
    """The caller's own connection, with its runtime environment and its logs."""
    from feedermarket.hosting.driver import Driver, no_auto_start

    stack.enter_context(no_auto_start)
    driver = cast("Driver", _WhileConnected(Driver()))
    connected = driver.address()
    if address is not None and address != "auto" and not same_cluster(address, connected):
        problem = f"this process is already connected to Ray at {connected}"
        raise refuse("--address", "", problem, "leave the address out, or call ray.shutdown() first")

    @stack.callback
    def stop_actors() -> None:
        with contextlib.suppress(RunError):  # They have ended with the connection.
            driver.stop_all()

    return driver


class _WhileConnected:
    """A driver whose calls fail with the cause once the caller has shut its Ray down."""

    def __init__(self, driver: "Driver") -> None:
        self._driver, self._job = driver, _job()

    def __getattr__(self, method: str) -> Callable[..., Any]:
        return partial(self._call, method)

    def _call(self, method: str, *arguments: Any) -> Any:
        self._check()
        try:
            return getattr(self._driver, method)(*arguments)
        except Exception:
            self._check()
            raise

    def _check(self) -> None:
        if self._job is None or _job() != self._job:
            raise RunError("Ray was shut down during the run. Call ray.shutdown() only once it has returned.")


def _job() -> tuple[str, str] | None:
    """What tells this connection from a later one."""
    import ray

    if not ray.is_initialized():
        return None
    context = ray.get_runtime_context()
    return context.get_node_id(), context.get_job_id()
