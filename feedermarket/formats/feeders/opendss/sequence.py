"""Models of the positive sequence, each of whose elements stands for three alike."""

from pathlib import Path

from feedermarket.errors import refuse
from feedermarket.formats.feeders.opendss.engine import Engine
from feedermarket.formats.feeders.opendss.ratings import marked_transformers

_POSITIVE_SEQUENCE = 1
_RATINGS = {
    "Generator": (),
    "PVSystem": ("pmpp", "kva", "kvarmax", "kvarmaxabs"),
    "Storage": ("kwrated", "kva", "kvarmax", "kvarmaxabs"),
}
"""`MakePosSeq` divides only one of each inverter's. A battery's kWh count once in OpenDSS too."""


def make_positive_sequence(engine: Engine, remarks: dict[str, list[str]]) -> None:
    edits = []
    for kind, keys in _RATINGS.items():
        for name in engine.each(kind):
            element, phases = f"{kind.lower()}.{name}", engine.api.CktElement.NumPhases()
            if phases < 3 and engine.api.Settings.CktModel() != _POSITIVE_SEQUENCE:
                remarks["Made larger by MakePosSeq, which gives them three phases"].append(element)
            if keys and phases > 1:
                remarks["Each rating is taken per phase, although MakePosSeq divides only one"].append(
                    element
                )
                shares = " ".join(f"{key}={engine.number(key) / phases!r}" for key in keys)
                edits.append(f'edit "{element}" {shares}')
    rated = [element for element, holds in marked_transformers(engine).items() if holds]
    for command in ("makeposseq", *edits):
        engine.run(command)
    for element in rated:  # The mark of a stated rating is divided with it.
        engine.activate(element)
        engine.run(f'edit "{element}" hsrise={engine.value("normhkva")}')


def count_phase_copies(engine: Engine, path: Path, notes: list[str]) -> None:
    if engine.api.Settings.CktModel() != _POSITIVE_SEQUENCE:
        return
    if any(engine.api.CktElement.NumPhases() > 1 for _ in engine.each("Vsource")):
        fix = "remove `Set CktModel=Positive`, or write `MakePosSeq` in its place"
        raise refuse(path, "", "a model of the positive sequence has a source of several phases", fix)
    engine.phase_copies = 3
    notes.append("The model is of the positive sequence, so each power and rating counts for three phases.")
