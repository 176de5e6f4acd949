"""Importing an OpenDSS model: have a child process solve it, and reduce what that finds."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from feedermarket.errors import refuse
from feedermarket.formats.feeders.agreement import agreement_note
from feedermarket.formats.feeders.coordinates import place_buses
from feedermarket.formats.feeders.imported import Imported, SourceSolution
from feedermarket.formats.feeders.opendss.equivalent import balanced_equivalent
from feedermarket.formats.feeders.opendss.multiphase.attachment import attach_circuit
from feedermarket.formats.feeders.opendss.supervisor import examine_in_child


def read_opendss(path: Path) -> Imported:
    found = examine_in_child(path)
    circuit, loaded, notes = found.unloaded.circuit, found.loaded, found.notes
    if (
        not all(circuit.live[source.element.conductors[0]] for source in circuit.sources)
        or not circuit.sources
    ):
        raise refuse(
            path, "", "a source has no voltage, or none is enabled", "check each Vsource's basekV and pu"
        )
    balanced: list[str] = []
    feeder = balanced_equivalent(found.unloaded, loaded, found.name, str(path), balanced)
    notes += balanced
    feeder = place_buses(feeder, found.coordinates)
    lowest, highest = (np.full(feeder.size, limit) for limit in found.band_pu)
    feeder = replace(feeder, buses=replace(feeder.buses, voltage_min_pu=lowest, voltage_max_pu=highest))
    if unrated := np.isinf(feeder.branches.rating_kva).sum():
        notes.append(
            f"{unrated:,} of {len(feeder.branches.name):,} branches have no rating: OpenDSS's defaults "
            "(400 A, and 110% of a transformer's kVA) are not taken for one."
        )
    voltage_pu = circuit.mean_pu(circuit.ordered(loaded.volts[1.0]))
    solution = SourceSolution(
        "OpenDSS",
        {bus: pu for bus, pu in zip(circuit.buses, voltage_pu.tolist(), strict=True) if pu},
        loaded.losses_kw,
    )
    balanced.append(agreement_note(feeder, solution))
    notes.append(balanced[-1])
    feeder = attach_circuit(feeder, found, notes)
    return Imported(feeder, tuple(notes), found.files, solution, balanced_notes=tuple(balanced))
