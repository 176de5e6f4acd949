"""All that the child process sends back."""

from dataclasses import dataclass
from pathlib import Path

from feedermarket.dno.network.circuit import Circuit
from feedermarket.dno.network.feeder import NoCircuit
from feedermarket.errors import Fault
from feedermarket.formats.feeders.coordinates import Coordinates
from feedermarket.formats.feeders.opendss.survey import Survey
from feedermarket.formats.feeders.opendss.unloaded import Unloaded


@dataclass(frozen=True)
class DssModel:
    """What OpenDSS makes of a model. A field may be of any type that `transport` carries."""

    name: str
    loaded: Survey
    unloaded: Unloaded
    circuit: Circuit | None
    """Some of its devices' pairs may have no supply."""
    no_circuit: NoCircuit
    circuit_notes: list[str]
    band_pu: tuple[float, float]
    """The voltage limits, which are NaN unless the file sets them."""
    coordinates: Coordinates
    files: tuple[Path, ...]
    notes: list[str]


@dataclass(frozen=True)
class Answer:
    findings: DssModel | None
    faults: tuple[Fault, ...] = ()
    """What is wrong with the file, if there are no findings."""
    failure: str = ""
    """What went wrong in our own code, if there are no faults either."""
