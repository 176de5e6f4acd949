"""The process that holds a local Ray node, and takes it down when its owner lets go or dies.

`session.start_node` runs this file. The owner's end of standard input closes however the owner ends,
even by SIGKILL, so no Ray process and no scratch file outlives a run.
"""

import contextlib
import ctypes
import os
import shutil
import sys
import threading
import traceback
from pathlib import Path
from typing import NoReturn

import psutil

_PR_SET_CHILD_SUBREAPER = 36
"""From <linux/prctl.h>: orphaned descendants become this process's children, so none is missed."""


def _object_store_bytes() -> int:
    """Room for one slot's messages and states; more spills to disk. Ray would take 30% of the memory."""
    return min(2**30, psutil.virtual_memory().available // 8)


def _start_head(folder: Path, cores: int) -> str:
    import ray

    ray.init(
        address="local",
        num_cpus=cores,
        num_gpus=0,
        object_store_memory=_object_store_bytes(),
        include_dashboard=False,
        log_to_driver=False,
        _temp_dir=str(folder),
    )
    return str(ray.get_runtime_context().gcs_address)


def _join(head: str, folder: Path, cores: int) -> str:
    # `ray start` refuses to join over loopback; this is what Ray's own test clusters do.
    from ray._private.node import Node
    from ray._private.parameter import RayParams

    settings = RayParams(
        gcs_address=head,
        num_cpus=cores,
        num_gpus=0,
        object_store_memory=_object_store_bytes(),
        temp_dir=str(folder),
        node_manager_port=0,
        min_worker_port=0,
        max_worker_port=0,
    )
    settings.dashboard_agent_listen_port = None
    Node(settings, head=False, shutdown_at_exit=False, spawn_reaper=True)
    return head


def _take_down(folder: Path) -> NoReturn:
    while descendants := psutil.Process().children(recursive=True):
        for process in descendants:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        psutil.wait_procs(descendants, timeout=0.1)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


def _wait_for_owner(folder: Path) -> NoReturn:
    os.read(0, 1)
    _take_down(folder)


def main(folder: Path, cores: int, head: str) -> None:
    """Start a node, print its cluster's address, and wait. All other output goes to standard error."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    to_owner = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    watcher = threading.Thread(target=_wait_for_owner, args=(folder,))
    watcher.start()
    try:
        with to_owner:
            print(_join(head, folder, cores) if head else _start_head(folder, cores), file=to_owner)
    except Exception:
        traceback.print_exc()
    watcher.join()


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
