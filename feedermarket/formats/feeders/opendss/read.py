"""Importing an OpenDSS model: run it, solve it, unload it, reduce it."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from opendssdirect import DSSException

from feedermarket.errors import refuse
from feedermarket.formats.feeders.agreement import agreement_note
from feedermarket.formats.feeders.checks import check_size
from feedermarket.formats.feeders.coordinates import place_buses
from feedermarket.formats.feeders.imported import Imported, SourceSolution
from feedermarket.formats.feeders.opendss.circuit import node_volts
from feedermarket.formats.feeders.opendss.engine import Engine, private_engine
from feedermarket.formats.feeders.opendss.equivalent import balanced_equivalent
from feedermarket.formats.feeders.opendss.script import Script, plain_words
from feedermarket.formats.feeders.opendss.survey import disable_strays, survey
from feedermarket.formats.feeders.opendss.unloaded import unload

_TOLERANCE_PU = 1e-7


def read_opendss(path: Path) -> Imported:
    with private_engine() as engine:
        script = Script(engine)
        script.run(path)
        notes = script.notes()
        try:
            _solve_nominal(engine, path, notes)
            name, band = engine.api.Circuit.Name(), _stated_band(engine, script)
            loaded = survey(engine, notes)
            unloaded = unload(engine, loaded, notes)
        except DSSException as error:
            problem = f"OpenDSS cannot solve the model: {plain_words(error)}"
            raise refuse(path, "", problem, "correct it until it solves in OpenDSS") from None
    circuit = unloaded.circuit
    if (
        not all(circuit.live[source.element.conductors[0]] for source in circuit.sources)
        or not circuit.sources
    ):
        raise refuse(
            path, "", "a source has no voltage, or none is enabled", "check each Vsource's basekV and pu"
        )
    feeder = place_buses(balanced_equivalent(unloaded, loaded, name, str(path), notes), script.coordinates)
    lowest, highest = (np.full(feeder.size, limit) for limit in band)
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
    notes.append(agreement_note(feeder, solution))
    return Imported(feeder, tuple(notes), tuple(script.files), solution)


def _solve_nominal(engine: Engine, path: Path, notes: list[str]) -> None:
    """Some masters never solve, and some solve too loosely to compare with."""
    if not engine.api.Basic.NumCircuits():
        raise refuse(
            path, "", "the script defines no circuit", "name the master file, which has `New Circuit`"
        )
    if engine.api.Solution.ControlMode() > 0:  # Controls by time or event would wait for a clock.
        engine.run("set controlmode=static")
    disable_strays(engine, notes)
    engine.run("makebuslist")
    check_size(path, engine.api.Circuit.NumBuses())
    engine.solve()
    usual = engine.api.Solution.Convergence()
    engine.api.Solution.Convergence(_TOLERANCE_PU)
    converged = engine.solve()
    engine.api.Solution.Convergence(usual)
    converged = converged or engine.solve()
    if not converged or not np.isfinite(engine.api.Circuit.Losses()).all():
        problem = "OpenDSS's own power flow does not converge"
        raise refuse(path, "", problem, "check the loads' kW and kV, and the units of the lines' lengths")

    # A singular circuit "converges" to no voltage at all.
    volts = node_volts(engine)
    if not any(
        abs(volts.get(f"{engine.bus()}.{n}", 0)) > 1 for _ in engine.each("Vsource") for n in (1, 2, 3)
    ):
        problem = "OpenDSS's own solution has no voltage, even at the source"
        raise refuse(
            path, "", problem, "check the Vsource, and look for a device on a phase that its bus lacks"
        )


def _stated_band(engine: Engine, script: Script) -> tuple[float, float]:
    """The voltage limits, if the file sets either. OpenDSS's default completes the pair."""
    if not script.options & {"normvminpu", "normvmaxpu"}:
        return np.nan, np.nan
    return engine.api.Settings.NormVminpu(), engine.api.Settings.NormVmaxpu()
