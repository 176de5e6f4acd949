"""A script's data files, which OpenDSS finds in the scratch folder under names of our own."""

import re
import sys
from pathlib import Path

from feedermarket.formats.feeders.opendss.progress import ProgressFile
from feedermarket.formats.files.text import read_bytes


class DataFiles:
    def __init__(self, scratch: Path, progress: ProgressFile) -> None:
        self._scratch, self._progress = scratch, progress
        self._names: dict[Path, str] = {}

    def local_name(self, path: Path) -> str:
        if path not in self._names:
            content = read_bytes(path)
            self._progress.add_file(path)
            self._names[path] = f"data{len(self._names)}"
            local = self._scratch / self._names[path]
            if sys.platform == "win32":  # Links need a privilege there. Elsewhere no file can be written.
                local.write_bytes(content)
            else:
                local.symlink_to(path.resolve())
        return self._names[path]

    def with_true_names(self, message: str) -> str:
        true = {local: path.name for path, local in self._names.items()}
        return re.sub(r"\bdata\d+\b", lambda match: true.get(match[0], match[0]), message)
