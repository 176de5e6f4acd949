"""Facts about the package, for .ci/installed.

python .ci/package.py lowest                  Print each dependency at its lower bound.
python .ci/package.py contents WHEEL SDIST    Check that both hold each committed file of the package once.
"""

import subprocess
import sys
import tarfile
import tomllib
import zipfile
from collections import Counter
from pathlib import Path

PROJECT = tomllib.loads(Path("pyproject.toml").read_text())


def lowest() -> None:
    for requirement in PROJECT["project"]["dependencies"]:
        name, bound = requirement.split(",")[0].split(">=")
        print(f"{name}=={bound}")


def contents(wheel: str, sdist: str) -> None:
    installed_as = {}
    for package, folder in PROJECT["tool"]["setuptools"]["package-dir"].items():
        for file in subprocess.check_output(["git", "ls-files", folder], text=True).splitlines():
            if not Path(file).is_symlink():
                installed_as[file] = package.replace(".", "/") + file.removeprefix(folder)
    with zipfile.ZipFile(wheel) as archive:
        in_wheel = [name for name in archive.namelist() if ".dist-info/" not in name]
    with tarfile.open(sdist) as archive:
        members = [member.name.partition("/")[2] for member in archive if not member.isdir()]
    in_sdist = [name for name in members if "/" in name and ".egg-info/" not in name]
    faults = [
        *_faults("wheel", in_wheel, list(installed_as.values())),
        *_faults("sdist", in_sdist, list(installed_as)),
    ]
    if faults:
        sys.exit("\n".join(faults))
    print(f"The wheel and the sdist each hold the package's {len(installed_as)} files, and no others.")


def _faults(archive: str, found: list[str], wanted: list[str]) -> list[str]:
    missing, extra = Counter(wanted) - Counter(found), Counter(found) - Counter(wanted)
    return [f"The {archive} lacks {name}" for name in missing] + [
        f"The {archive} has a needless {name}" for name in extra
    ]


if __name__ == "__main__":
    {"lowest": lowest, "contents": contents}[sys.argv[1]](*sys.argv[2:])
