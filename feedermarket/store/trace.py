"""The trace of every message, as a table."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from feedermarket.messages.accounts import Columns
from feedermarket.results.text_files import csv_text, write_whole
from feedermarket.scenario.case import Case


def write_trace(path: Path, case: Case, traces_by_slot: Sequence[Columns]) -> None:
    names = np.array([spec.name for spec in case.agents], object)
    kinds = np.array([spec.kind for spec in case.agents], object)
    texts = []
    for slot, trace in enumerate(traces_by_slot):
        columns = dict(trace)
        addresses = columns.pop("address")
        frame = pd.DataFrame({"slot": slot, "agent": names[addresses], "kind": kinds[addresses], **columns})
        text = csv_text(frame)
        texts.append(text.partition("\n")[2] if slot else text)
    write_whole(path, "".join(texts))
