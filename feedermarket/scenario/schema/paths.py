"""Paths in a scenario. They are made absolute on loading, so that the scenario runs from any folder."""

import os
from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator, ValidationInfo

from feedermarket.formats.feeders import BUNDLED
from feedermarket.scenario.schema.values import text, wrong

LONGEST_PATH = 4000


class Typed(str):
    """Text from an override. As a path it may also be relative to the working directory."""

    __slots__ = ()


def _absolute(value: object, info: ValidationInfo) -> str:
    written = os.path.expanduser(text(value))
    if len(written) > LONGEST_PATH:
        raise wrong(f"the path is longer than {LONGEST_PATH} characters", "give the path of a file")
    folders = [(info.context or {}).get("folder", Path.cwd())]
    if isinstance(value, Typed):
        folders.append(Path.cwd())
    spellings = (written, written.replace("\\", "/"))
    candidates = [os.path.realpath(folder / spelling) for folder in folders for spelling in spellings]
    return next(filter(os.path.exists, candidates), candidates[-1])


def _feeder_source(value: object, info: ValidationInfo) -> str:
    name = text(value).lower()
    return name if name in BUNDLED else _absolute(value, info)


FilePath = Annotated[str, BeforeValidator(_absolute)]
FeederSource = Annotated[str, BeforeValidator(_feeder_source)]
