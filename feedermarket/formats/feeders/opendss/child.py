"""The process in which OpenDSS runs.

Its arguments are the master file, a scratch folder and, in the search for a crash, a number of statements.
"""

import os
import shutil
import sys
import threading
from pathlib import Path

from feedermarket.formats.feeders.opendss import limits
from feedermarket.formats.feeders.opendss.progress import Progress
from feedermarket.formats.feeders.opendss.transport import encode


def main(path: Path, scratch: Path, statements: int | None = None) -> None:
    threading.Thread(target=_end_with_parent, args=(scratch,), daemon=True).start()
    channel = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What OpenDSS prints must not mix with the answer.

    # opendssdirect does without pandas, which would take a third of the start.
    sys.modules["pandas"] = None  # type: ignore[assignment]
    from feedermarket.formats.feeders.opendss.engine import Engine
    from feedermarket.formats.feeders.opendss.examine import examine

    engine, progress = Engine(scratch), Progress(scratch)
    _restrict()
    channel.write(encode(examine(path, engine, progress, statements)))
    channel.flush()
    os._exit(0)  # OpenDSS can crash as it frees a faulty circuit.


def _end_with_parent(scratch: Path) -> None:
    os.read(0, 1)
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(1)


def _restrict() -> None:
    """No byte goes to a file. The bounds on time and memory stand behind the parent's closer ones."""
    if sys.platform == "win32":
        return
    import resource

    sys.dont_write_bytecode = True
    bounds = {
        resource.RLIMIT_FSIZE: 0,
        resource.RLIMIT_CORE: 0,
        resource.RLIMIT_CPU: int(2 * limits.PROCESSOR_SECONDS.most),
        resource.RLIMIT_DATA: int(2 * limits.MEMORY_GB.most * 2**30),
    }
    for name, bound in bounds.items():
        present = resource.getrlimit(name)[0]
        lowest = bound if present == resource.RLIM_INFINITY else min(bound, present)
        resource.setrlimit(name, (lowest, lowest))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), *map(int, sys.argv[3:]))
