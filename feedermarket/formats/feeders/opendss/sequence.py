"""Models of the positive sequence, each of whose elements stands for three alike."""

from feedermarket.formats.feeders.opendss.engine import Engine
from feedermarket.formats.feeders.opendss.ratings import marked_transformers

POSITIVE_SEQUENCE = 1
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
            if phases < 3 and engine.api.Settings.CktModel() != POSITIVE_SEQUENCE:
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
