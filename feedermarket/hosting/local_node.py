"""The only place that starts Ray.

Left to itself, Ray listens on the machine's routable address and asks cloud metadata addresses who the
provider is, even with usage statistics off. A node started here uses loopback alone.
"""

import contextlib
import os
import secrets
import shutil
import site
import subprocess
import tempfile
from collections.abc import Iterator, Mapping
from importlib.util import find_spec
from pathlib import Path

from feedermarket.child_process import child_process, last_words
from feedermarket.errors import RunError
from feedermarket.hosting.cluster import this_machine
from feedermarket.hosting.process_settings import OWNERS_HOME

_LONGEST_SCRATCH_ROOT = 20
"""Ray's socket names add about 80 characters to the scratch folder's path, and Unix allows 103 in all."""

_START_ATTEMPTS = 2
"""Ray gives its helpers a fixed time to start, which a first import on a slow or busy machine can miss."""

_STORE_BYTES = (80 * 2**20, 2**30)
"""The object store's size runs from the least that Ray allows to room for one slot's messages and states.
More spills to disk. Ray would take 30% of the memory."""

_NODE_SETTINGS = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # On every system, this means: use loopback.
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_AUTO_CONNECT": "0",
    "RAY_enable_worker_prestart": "1",  # Workers import Ray while the case is still being built.
    "RAY_task_events_report_interval_ms": "0",
    "RAY_enable_metrics_collection": "0",
    "RAY_worker_niceness": "0",
    "RAY_max_direct_call_object_size": str(2**22),  # A host's offers ride in the reply, not the object store.
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
}

_OF_ANOTHER_CLUSTER = (
    "RAY_ADDRESS",
    "RAY_REDIS_ADDRESS",
    "RAY_JOB_CONFIG_JSON_ENV_VAR",  # A job's runtime environment, whose files only its own cluster has.
    "RAY_RUNTIME_ENV_HOOK",
    "RAY_OVERRIDE_RESOURCES",  # The autoscaler's count of cores, which is often 0 on a head.
)
"""What a Ray job inherits from the cluster that runs it. None of it holds for a node that is started here."""


class LocalNode:
    """A node that starts in the background: a head, or a worker that joins a head on this machine."""

    def __init__(self, join: str = "", cores: int | None = None, environment: Mapping[str, str] = {}) -> None:
        machine, (least, most) = this_machine(), _STORE_BYTES
        store_bytes = min(max(int(machine.memory_bytes) // 8, least), most)
        self._arguments = (str(cores or machine.cores), str(store_bytes), join)
        # Other users of the machine can reach loopback too.
        token = os.environ.get("RAY_AUTH_TOKEN") or secrets.token_hex()
        self.environment: dict[str, str | None] = {
            **dict.fromkeys(_OF_ANOTHER_CLUSTER),
            **_NODE_SETTINGS,
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": token,
            **environment,
        }
        """What a process needs in its environment to connect. None removes a variable."""
        self.address = ""
        """The address of the cluster that the node heads or has joined. It is known after `wait`."""
        self._stack = contextlib.ExitStack()
        self._launch()

    @property
    def keeper_pid(self) -> int:
        """Every process of the node descends from this one."""
        return self._keeper.pid

    def wait(self) -> None:
        """Wait until the node is up."""
        for attempt in range(_START_ATTEMPTS):
            if attempt:
                self.close()
                self._launch()
            self.address = self._next_line()
            if self.address:
                return
        said = last_words(self._log)
        raise RunError(f"Ray did not start. --placement inline runs without it. Ray said:\n{said}")

    def wait_for_end(self) -> str:
        """Wait until the node is taken down. Returns which of its processes died, if that was the cause."""
        with contextlib.suppress(ValueError):  # It was closed before the wait began.
            return self._next_line()
        return ""

    def close(self) -> None:
        self._stack.close()

    def _next_line(self) -> str:
        assert self._keeper.stdout
        return self._keeper.stdout.readline().decode().strip()

    def _launch(self) -> None:
        try:
            # The keeper removes this folder, once no process can miss the file that stands in it.
            home = Path(tempfile.mkdtemp(prefix="ray-", dir=_scratch_root())).absolute()
            self._stack.callback(shutil.rmtree, home, ignore_errors=True)  # If it is killed, or never starts.
            # With this file, Ray asks nobody for its provider.
            (home / "ray_bootstrap_config.yaml").write_text("{}")
            environment = _private_environment(home) | self.environment
            keeper = child_process(
                Path(__file__).with_name("keeper.py"), [str(home), *self._arguments], environment, home
            )
            self._keeper, self._log = self._stack.enter_context(keeper)
        except OSError as error:
            self.close()
            raise RunError(
                f"Ray could not be started ({error}). It needs a temporary folder that can be written, "
                f"named by RAY_TMPDIR in at most {_LONGEST_SCRATCH_ROOT} characters. "
                "--placement inline runs without it."
            ) from error
        self._stack.callback(_let_go, self._keeper)


@contextlib.contextmanager
def start_node(
    join: str = "", cores: int | None = None, environment: Mapping[str, str] = {}
) -> Iterator[LocalNode]:
    """A node that is up. Nodes and runs that are to meet need the same RAY_AUTH_TOKEN."""
    with contextlib.closing(LocalNode(join, cores, environment)) as node:
        node.wait()
        yield node


def _scratch_root() -> str:
    root = os.environ.get("RAY_TMPDIR") or tempfile.gettempdir()
    return "/tmp" if len(root) > _LONGEST_SCRATCH_ROOT and os.name == "posix" else root


def _let_go(keeper: subprocess.Popen[bytes]) -> None:
    assert keeper.stdin
    with contextlib.suppress(OSError):
        # A byte rather than a close, since a forked child of the caller may hold the pipe open.
        os.write(keeper.stdin.fileno(), b"\n")
    keeper.wait()


def _private_environment(home: Path) -> dict[str, str | None]:
    environment: dict[str, str | None] = {
        "HOME": str(home),
        "USERPROFILE": str(home),
        OWNERS_HOME: os.path.expanduser("~"),
        "PYTHONUSERBASE": site.getuserbase(),
    }
    ray = find_spec("ray")
    if ray and not os.path.exists(ray.cached or ""):
        # Installed without bytecode and unable to write it, each of a dozen processes would compile Ray anew.
        environment |= {"PYTHONDONTWRITEBYTECODE": None, "PYTHONPYCACHEPREFIX": str(home / "bytecode")}
    return environment
