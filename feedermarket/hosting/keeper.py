"""The process that holds a local Ray node, and takes it down when its owner lets go or dies.

`local_node.LocalNode` runs this file. The owner's end of standard input closes however the owner ends,
even by SIGKILL, so no Ray process and no scratch file outlives a run.
"""

import contextlib
import ctypes
import os
import shutil
import sys
import threading
import time
import traceback
from pathlib import Path
from typing import Any, BinaryIO, NoReturn

import psutil

from feedermarket.child_process import take_pipes

_PR_SET_CHILD_SUBREAPER = 36
"""From <linux/prctl.h>: orphaned descendants become this process's children, so none is missed."""

_WATCH_INTERVAL_S = 0.2

_TAKE_DOWN_S = 30.0
"""The owner waits for this process, so one that cannot be killed must not hold it for ever."""

_OPEN_FILES = 10_240
"""The most that every macOS grants. It starts with 256, too few for the sockets of many actors."""

_ending = threading.Lock()
"""Both threads may come to take the node down, and the first does it."""


def _allow_open_files() -> None:
    """`ray.init` does this for a node that it starts itself."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, _OPEN_FILES)), hard))


def _start(folder: Path, cores: int, store_bytes: int, head: str) -> Any:
    """Start a node as Ray's own test clusters do. `ray start` refuses to join over loopback."""
    from ray._private.node import Node
    from ray._private.parameter import RayParams

    class BareNode(Node):
        def start_api_server(self, **_: Any) -> None:
            """Even without a dashboard, Ray would start this process for usage statistics, and wait."""

    settings = RayParams(
        gcs_address=head or None,
        num_cpus=cores,
        num_gpus=0,
        object_store_memory=store_bytes,
        temp_dir=str(folder),
        node_manager_port=0,
        min_worker_port=0,
        max_worker_port=0,
        include_dashboard=False,
        no_monitor=True,  # The autoscaler.
    )
    settings.update(include_log_monitor=False, dashboard_agent_listen_port=None)
    return BareNode(settings, head=not head, shutdown_at_exit=False, spawn_reaper=True)


def _take_down(folder: Path) -> NoReturn:
    _ending.acquire()
    deadline = time.monotonic() + _TAKE_DOWN_S
    while (descendants := psutil.Process().children(recursive=True)) and time.monotonic() < deadline:
        for process in descendants:
            with contextlib.suppress(psutil.Error):  # Windows denies access to one that is ending.
                process.kill()
        with contextlib.suppress(psutil.Error):
            psutil.wait_procs(descendants, timeout=0.1)
    with contextlib.suppress(OSError):
        os.chdir(folder.parent)  # Windows does not remove a working folder.
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


def _wait_for_owner(from_owner: BinaryIO, folder: Path) -> NoReturn:
    from_owner.read(1)
    _take_down(folder)


def main(folder: Path, cores: int, store_bytes: int, head: str) -> None:
    """Start a node, print its cluster's address and, should one of its processes die, that one's name.

    All other output goes to standard error.
    """
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    from_owner, to_owner = take_pipes()

    def tell(line: str) -> None:
        to_owner.write(f"{line}\n".encode())
        to_owner.flush()

    threading.Thread(target=_wait_for_owner, args=(from_owner, folder)).start()
    try:
        _allow_open_files()
        node = _start(folder, cores, store_bytes, head)
        tell(node.gcs_address)
        while not (dead := node.dead_processes()):
            time.sleep(_WATCH_INTERVAL_S)
        # Ray would wait a minute for a dead GCS to come back.
        tell(" and ".join(name for name, _ in dead))
    except Exception:
        traceback.print_exc()
    finally:
        _take_down(folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]), sys.argv[4])
