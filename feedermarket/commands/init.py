"""`feedermarket init`"""

import shlex
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from feedermarket.commands import stdout
from feedermarket.errors import refuse


def init_command(
    name: Annotated[
        str, typer.Argument(metavar="[NAME]", help="The file to write; .yaml is added.")
    ] = "scenario",
) -> None:
    """Write a commented scenario to start from. An existing file is never replaced."""
    path = Path(name if name.lower().endswith((".yaml", ".yml")) else f"{name}.yaml")
    if not Path(name).name or name.endswith(("/", "\\")):
        path = Path(name) / "scenario.yaml"
    template = files("feedermarket.scenario.schema").joinpath("template.yaml").read_bytes()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(template)
    except FileExistsError as error:
        raise refuse(
            error.filename, "", "this file exists, and was left as it is", "give another name"
        ) from None
    except OSError as error:
        raise refuse(path, "", f"this cannot be written ({error.strerror})", "give another path") from None
    stdout.print(f"Wrote {path}. Run it with: feedermarket run {shlex.quote(str(path))}")
