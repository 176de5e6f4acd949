"""The process in which OpenDSS runs, and the time and memory that it may take.

Its arguments are the master file, a scratch folder and, in the search for a crash, a number of statements.
"""

import contextlib
import os
import shutil
import sys
import threading
import traceback
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from feedermarket.child_process import take_pipes
from feedermarket.formats.feeders.opendss.progress import ProgressFile
from feedermarket.formats.feeders.opendss.transport import encode


@dataclass(frozen=True)
class Allowance:
    """It grows with the size of the model's files."""

    least: float
    per_megabyte: float
    most: float

    def after(self, bytes_read: int) -> float:
        return min(self.least + self.per_megabyte * bytes_read / 2**20, self.most)


PROCESSOR_SECONDS = Allowance(least=20, per_megabyte=30, most=1800)
MEMORY_GB = Allowance(least=1, per_megabyte=0.1, most=16)


def main(path: Path, scratch: Path, statements: int | None = None) -> None:
    from_parent, channel = take_pipes()
    threading.Thread(target=_end_with_parent, args=(from_parent, scratch), daemon=True).start()

    # opendssdirect does without pandas, which would take a third of the start.
    sys.modules["pandas"] = None  # type: ignore[assignment]
    from feedermarket.formats.feeders.opendss.engine import Engine
    from feedermarket.formats.feeders.opendss.examine import examine
    from feedermarket.formats.feeders.opendss.findings import Answer

    engine, progress = Engine(scratch), ProgressFile(scratch)
    _restrict()
    try:
        answer = encode(examine(path, engine, progress, statements))
    except Exception as error:  # The parent would take silence for a crash of OpenDSS.
        frame = traceback.extract_tb(error.__traceback__)[-1]
        failure = f"{type(error).__name__}: {error}, at {Path(frame.filename).name}:{frame.lineno}"
        answer = encode(Answer(None, failure=failure))
    channel.write(answer)
    channel.flush()
    os._exit(0)  # OpenDSS can crash as it frees a faulty circuit.


def _end_with_parent(from_parent: BinaryIO, scratch: Path) -> None:
    from_parent.read(1)
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(1)


def _restrict() -> None:
    """No byte goes to a file. The bounds on time and memory stand behind the parent's closer ones."""
    nowhere = os.open(os.devnull, os.O_WRONLY)
    for stream in (1, 2):  # They lead to a file, and a print that fails would stop OpenDSS.
        os.dup2(nowhere, stream)
    if sys.platform == "win32":
        return
    import resource

    sys.dont_write_bytecode = True
    bounds = {
        resource.RLIMIT_FSIZE: 0,
        resource.RLIMIT_CORE: 0,
        resource.RLIMIT_CPU: int(2 * PROCESSOR_SECONDS.most),
        resource.RLIMIT_DATA: int(2 * MEMORY_GB.most * 2**30),
    }
    for name, bound in bounds.items():
        present = resource.getrlimit(name)[0]
        lowest = bound if present == resource.RLIM_INFINITY else min(bound, present)
        with contextlib.suppress(ValueError, OSError):  # macOS refuses a bound below the address space.
            resource.setrlimit(name, (lowest, lowest))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), *map(int, sys.argv[3:]))
