"""The only place that starts Ray or connects to it.

Left to itself, Ray listens on the machine's routable address and asks cloud metadata addresses who the
provider is, even with usage statistics off. A node started here uses loopback alone.
"""

import contextlib
import ipaddress
import logging
import os
import secrets
import signal
import site
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any
from unittest import mock
from urllib.parse import urlsplit

import ray
from ray._private import ray_constants

from feedermarket.errors import RunError, refuse
from feedermarket.hosting.agent_actor import OWNERS_HOME
from feedermarket.hosting.nodes import this_machine

_LONGEST_SCRATCH_ROOT = 20
"""Ray's socket names add about 80 characters to it, and Unix allows 103 in all."""

_CONNECT_TIMEOUT_S = 10.0
"""Ray itself tries a dead address for minutes."""

_START_ATTEMPTS = 2
"""Ray gives its helpers a fixed time to start, which a first import on a slow or busy machine can miss."""

_LOG_LINES_SHOWN = 5
"""The end of the keeper's traceback, which holds the cause."""

_NODE_SETTINGS = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # On every system, this means: use loopback.
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # Under `uv run`, Ray would upload the working directory.
    "RAY_task_events_report_interval_ms": "0",
    "RAY_enable_metrics_collection": "0",
    "RAY_worker_niceness": "0",
    "RAY_max_direct_call_object_size": str(2**22),  # A host's offers ride in the reply, not the object store.
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
}


@dataclass(frozen=True)
class LocalNode:
    address: str
    """Of the cluster that it heads or has joined."""
    keeper_pid: int
    """Every process of the node descends from this one."""


@contextlib.contextmanager
def ray_session(address: str | None) -> Iterator[None]:
    """Be connected to Ray: to the caller's own, to the cluster at `address`, or to a new local node."""
    if ray.is_initialized():
        connected = ray.get_runtime_context().gcs_address
        if address not in (None, "auto") and _port(str(address)) != _port(connected):
            problem = f"this process is already connected to Ray at {connected}"
            raise refuse("--address", "", problem, "leave the address out, or call ray.shutdown() first")
        yield
        return
    with contextlib.ExitStack() as stack:
        if address is None:
            address = stack.enter_context(start_node()).address
        elif address != "auto":
            _knock(address)
        stack.callback(ray.shutdown)
        _connect(address)
        yield


@contextlib.contextmanager
def start_node(
    join: str = "", cores: int | None = None, environment: Mapping[str, str] | None = None
) -> Iterator[LocalNode]:
    """Run a Ray node on loopback: a head, or a worker that joins a head on this machine."""
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        for _ in range(_START_ATTEMPTS):
            with _keeper(join, cores or this_machine().cores, environment or {}, log) as node:
                if node.address:
                    yield node
                    return
        log.seek(0)
        said = "".join(log.readlines()[-_LOG_LINES_SHOWN:])
    raise RunError(f"Ray did not start. --placement inline runs without it. Ray said:\n{said}")


@contextlib.contextmanager
def _keeper(join: str, cores: int, environment: Mapping[str, str], log: IO[str]) -> Iterator[LocalNode]:
    """One attempt at a node. Its address is empty if it did not start."""
    token = _token()
    root = os.environ.get("RAY_TMPDIR") or tempfile.gettempdir()
    if len(root) > _LONGEST_SCRATCH_ROOT and os.name == "posix":
        root = "/tmp"
    # The keeper removes this folder, once no process can miss the file that stands in it.
    home = Path(tempfile.mkdtemp(prefix="ray-", dir=root)).absolute()
    (home / "ray_bootstrap_config.yaml").write_text("{}")  # With it, Ray asks nobody for its provider.
    with subprocess.Popen(
        [sys.executable, "-P", Path(__file__).with_name("keeper.py"), home, str(cores), join],
        env={**_node_environment(home), **token, **environment},
        cwd=home,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=log,
        text=True,
        start_new_session=True,  # Ctrl-C reaches the owner alone, which then ends the node in order.
    ) as keeper:
        assert keeper.stdout
        try:
            yield LocalNode(keeper.stdout.readline().strip(), keeper.pid)
        finally:
            # A byte as well as the close, since a forked child of the caller may hold the pipe open.
            keeper.communicate("\n")


def _node_environment(home: Path) -> dict[str, str]:
    environment = {**os.environ, **_NODE_SETTINGS}
    for elsewhere in ("RAY_ADDRESS", "RAY_REDIS_ADDRESS"):
        environment.pop(elsewhere, None)
    if not os.path.exists(ray.__spec__.cached or ""):
        # Installed without bytecode and unable to write it, each of a dozen processes would compile Ray anew.
        environment.pop("PYTHONDONTWRITEBYTECODE", None)
        environment["PYTHONPYCACHEPREFIX"] = str(home / "bytecode")
    return environment | {
        "HOME": str(home),
        "USERPROFILE": str(home),
        OWNERS_HOME: os.path.expanduser("~"),
        "PYTHONUSERBASE": site.getuserbase(),
        # Actors find the modules that the caller finds, such as those of a user's own agents.
        "PYTHONPATH": os.pathsep.join(os.path.abspath(folder) for folder in sys.path),
    }


def _token() -> dict[str, str]:
    """The user's Ray token, which a private HOME would hide. A missing one is made as `ray.init` makes it."""
    core: Any = ray._raylet
    if core.get_authentication_mode() != core.AuthenticationMode.TOKEN:
        return {}
    loader = core.AuthenticationTokenLoader.instance()
    try:
        loader.create_token_if_missing()
    except (RuntimeError, ray.exceptions.AuthenticationError):
        # The home cannot be written, as in many containers. The loader keeps this token in memory.
        with mock.patch.dict(os.environ, RAY_AUTH_TOKEN=secrets.token_hex()):
            loader.reset_cache()
            loader.has_token()
    return {"RAY_AUTH_TOKEN": loader.get_raw_token()}


def _port(address: str) -> int:
    with contextlib.suppress(ValueError):
        parts = urlsplit(f"//{address}")
        if parts.hostname and parts.port and not parts.path:
            return parts.port
    fix = "give the HOST:PORT that `ray start --head` printed, or `auto`; ray:// addresses are not supported"
    raise refuse("--address", "", f"{address!r} is not of the form HOST:PORT", fix)


def _host(address: str) -> str:
    return urlsplit(f"//{address}").hostname or ""


def _knock(address: str) -> None:
    port = _port(address)
    try:
        socket.create_connection((_host(address), port), _CONNECT_TIMEOUT_S).close()
    except OSError as error:
        raise RunError(
            f"No Ray cluster answers at {address} ({error}). Start one with `ray start --head`, "
            "or leave out --address to run on this machine."
        ) from error


def _is_loopback(address: str) -> bool:
    try:
        return ipaddress.ip_address(_host(address)).is_loopback
    except ValueError:
        return _host(address) == "localhost"


def _connect(address: str) -> None:
    """Connect this process, and leave its environment and its signal handlers as they were."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.dict(os.environ))
        # Ray reads these two from the environment when it is imported, which the caller may have done.
        stack.enter_context(mock.patch.object(ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False))
        if _is_loopback(address):
            stack.enter_context(mock.patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False))
        handler = signal.getsignal(signal.SIGTERM)
        if handler is not None and threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGTERM, handler)
        try:
            ray.init(address=address, logging_level=logging.ERROR, log_to_driver=False)
        except (ConnectionError, RuntimeError, ray.exceptions.RayError) as error:
            raise RunError(
                f"Could not join the Ray cluster at {address}: {str(error).rstrip('.')}. This machine must "
                "be one of its nodes (`ray start --address`), with the same versions of Ray and Python."
            ) from error
