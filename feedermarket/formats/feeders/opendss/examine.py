"""The child process's work: run a model, mend what would keep it from solving, solve it, and unload it."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from opendssdirect import DSSException

from feedermarket.dno.network.circuit import Circuit
from feedermarket.dno.network.feeder import BASE_KVA, NoCircuit
from feedermarket.errors import InputError, refuse
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.feeders.opendss.child import ProgressFile
from feedermarket.formats.feeders.opendss.circuit import assemble
from feedermarket.formats.feeders.opendss.engine import DEFAULT_HZ, Engine, plain_words
from feedermarket.formats.feeders.opendss.loads import DEVICES, Shapes, closed_pairs
from feedermarket.formats.feeders.opendss.ratings import overwritten_notes
from feedermarket.formats.feeders.opendss.script import POSITIVE_SEQUENCE, Script
from feedermarket.formats.feeders.opendss.survey import Answer, DssModel, Survey, Unloaded, survey, unload
from feedermarket.formats.feeders.opendss.wiring import Unrepresentable
from feedermarket.formats.feeders.tidy import LEAST_IMPEDANCE_PU, SHORT_PU, check_size

_WITH_OHMS = {
    "Line": "r1=0 r0=0 x1={0!r} x0={0!r} c1=0 c0=0 length=1 units=none",
    "Reactor": "r=0 x={0!r}",
}

_TOLERANCE_PU = 1e-7


def examine(path: Path, engine: Engine, progress: ProgressFile, statements: int | None = None) -> Answer:
    """Run and solve a model. Given `statements`, the script ends after that many, in search of a crash."""
    progress.reach(path)
    script = Script(engine, progress, statements)
    try:
        script.run(path)
        if not engine.api.Basic.NumCircuits():
            fix = "name the master file, which has `New Circuit`"
            raise refuse(path, "", "the script defines no circuit", fix)
        notes = _settle_frequency(path, engine, script)
        if statements is None:
            progress.reach(path)
        try:
            return Answer(_solved_model(path, engine, script, [*script.notes(), *notes]))
        except DSSException as error:
            script.refuse_user_model(error)
            problem = f"OpenDSS cannot solve the model: {plain_words(error)}"
            raise refuse(path, "", problem, "correct it until it solves in OpenDSS") from None
    except InputError as error:
        return Answer(None, error.faults)


def _solved_model(path: Path, engine: Engine, script: Script, notes: list[str]) -> DssModel:
    undivided = script.turbines.hand_over(engine)  # MakePosSeq has taken any that came before it.
    _count_phase_copies(engine, path, notes)
    for turbine in undivided:
        turbine.copies = engine.phase_copies
    _solve_nominal(engine, path, notes)
    notes += overwritten_notes(engine)
    name, band_pu = engine.api.Circuit.Name(), _stated_band(engine, script)
    loaded = survey(engine, Shapes(engine, script.shape_class, script.mode), script.turbines.handed, notes)
    unloaded = unload(engine, loaded, notes)
    exact = _exact_circuit(engine, loaded, unloaded)
    files = tuple(script.progress.files)
    return DssModel(name, loaded, unloaded, *exact, band_pu, script.coordinates, files, notes)


def _exact_circuit(
    engine: Engine, loaded: Survey, unloaded: Unloaded
) -> tuple[Circuit | None, NoCircuit, list[str]]:
    """The circuit or the reason for none, and its notes. A balanced run can do without it."""
    notes: list[str] = []
    try:
        return assemble(engine, loaded, unloaded.circuit, notes), NoCircuit(), notes
    except Unrepresentable as error:
        return None, error.why, []
    except (DSSException, ArithmeticError, LookupError, ValueError) as error:
        problem = f"its phases cannot be read ({type(error).__name__}: {error})"
        return None, NoCircuit(problem, "check its RegControls, CapControls and Vsources"), []


def _solve_nominal(engine: Engine, path: Path, notes: list[str]) -> None:
    """Some masters never solve, and some solve too loosely to compare with."""
    if engine.api.Solution.ControlMode() > 0:  # Controls by time or event would wait for a clock.
        engine.run("set controlmode=static")
    _disable_strays(engine, notes)
    _lengthen_sources(engine, notes)
    engine.run("makebuslist")
    check_size(path, engine.api.Circuit.NumBuses())
    engine.solve()
    if engine.has_voltage():
        _lengthen_shorts(engine, notes)
    _disable_opened(engine, notes)
    usual = engine.api.Solution.Convergence()
    engine.api.Solution.Convergence(_TOLERANCE_PU)
    converged = engine.solve()
    engine.api.Solution.Convergence(usual)
    converged = converged or engine.solve()
    if not converged or not np.isfinite(engine.api.Circuit.Losses()).all():
        problem = "OpenDSS's own power flow does not converge"
        raise refuse(path, "", problem, "check the loads' kW and kV, and the units of the lines' lengths")
    if not engine.has_voltage():
        problem = "OpenDSS's own solution has no voltage, even at the source"
        raise refuse(
            path, "", problem, "check the Vsource, and look for a device on a phase that its bus lacks"
        )


def _stated_band(engine: Engine, script: Script) -> tuple[float, float]:
    """The voltage limits, if the file sets either. OpenDSS's default completes the pair."""
    if not script.options & {"normvminpu", "normvmaxpu"}:
        return np.nan, np.nan
    return engine.api.Settings.NormVminpu(), engine.api.Settings.NormVmaxpu()


def _settle_frequency(path: Path, engine: Engine, script: Script) -> list[str]:
    """Give the solution the sources' frequency, without which they have no voltage, and say how."""
    if not (sources_hz := _sources_hz(engine)) or sources_hz == {engine.api.Solution.Frequency()}:
        return []
    notes, base_hz = [], _base_hz(engine)
    if sources_hz != {base_hz} and base_hz != DEFAULT_HZ:
        script.run_again(path, base_hz)
        sources_hz = _sources_hz(engine)
        notes.append(
            f"The base frequency is set to {base_hz:g} Hz only after `New Circuit`. The script was run again "
            "with that frequency from its start."
        )
    solution_hz = engine.api.Solution.Frequency()
    if sources_hz == {base_hz} != {solution_hz}:
        engine.run(f"set frequency={base_hz!r}")
        notes.append(f"Solved at the source's {base_hz:g} Hz, and not at `Set Frequency={solution_hz:g}`.")
    elif sources_hz != {solution_hz}:
        other_hz = min(sources_hz - {solution_hz})
        problem = f"a Vsource has {other_hz:g} Hz and the solution {solution_hz:g} Hz, so it gives no voltage"
        fix = "give all one frequency, with `Set DefaultBaseFrequency` above `New Circuit`"
        raise refuse(path, "", problem, fix)
    return notes


def _sources_hz(engine: Engine) -> set[float]:
    return {engine.number("frequency") for _ in engine.each("Vsource")}


def _base_hz(engine: Engine) -> float:
    engine.run("get basefrequency")
    return float(engine.api.Text.Result())


def _lengthen_sources(engine: Engine, notes: list[str]) -> None:
    """A source without zero-sequence impedance has no admittance, but rounding gives the engine one."""
    for name in engine.each("Vsource"):
        z1, z0 = (abs(complex(engine.number(f"r{n}"), engine.number(f"x{n}"))) for n in "10")
        if engine.api.CktElement.NumPhases() > 1 and z0 < 1e-6 * z1:
            z1_pu = z1 * engine.number("basemva") / engine.number("basekv") ** 2
            z0_text = f"puz0=[0 {z1_pu / 1000!r}]" if engine.states("puZ1") else f"r0=0 x0={z1 / 1000!r}"
            engine.run(f'edit "vsource.{name}" {z0_text}')
            notes.append(f"Given an X0 of 0.1% of its Z1 in place of next to none: vsource.{name}.")


def _lengthen_shorts(engine: Engine, notes: list[str]) -> None:
    """Give an impedance to branches with so little that rounding would swamp the currents at their buses.

    The circuit must be solved, since its voltages tell each element's base.
    """
    ohms = {}
    for kind in _WITH_OHMS:
        for name in engine.each(kind):
            volts = np.abs(np.array(engine.api.CktElement.Voltages(), float).view(complex)).max()
            base_ohm = float(3 * volts**2 / (1000 * BASE_KVA))
            if np.abs(engine.primitive_admittance()).max() * base_ohm > 1 / SHORT_PU:
                ohms[kind, name] = LEAST_IMPEDANCE_PU * base_ohm
    for (kind, name), ohm in ohms.items():
        engine.run(f'edit "{kind}.{name}" {_WITH_OHMS[kind].format(ohm)}')
    if ohms:
        names = listed(f"{kind.lower()}.{name}" for kind, name in ohms)
        notes.append(f"Given {LEAST_IMPEDANCE_PU:g} p.u. of reactance in place of next to none: {names}.")
        engine.solve()


def _disable_strays(engine: Engine, notes: list[str]) -> None:
    """Devices on buses that nothing else touches, and empty loads, can make the whole circuit singular."""
    api, strays = engine.api, []
    wired = {engine.bus() for _ in engine.each("Vsource")}
    more = api.PDElements.First()
    while more:
        wired.update(engine.buses())
        more = api.PDElements.Next()
    for kind in DEVICES:
        for name in engine.each(kind):
            if engine.bus() not in wired:
                strays.append(f"{kind.lower()}.{name}")
                api.CktElement.Enabled(False)
    actual = {shape.Name() for shape in api.LoadShape if shape.UseActual()}
    for load in api.Loads:
        if not (load.kW() or load.kvar() or actual & {load.Daily(), load.Yearly(), load.Duty()}):
            api.CktElement.Enabled(False)
    if strays:
        notes.append(f"Left out, since no branch leads to their bus: {listed(strays)}.")


def _disable_opened(engine: Engine, notes: list[str]) -> None:
    """One open phase stops a generator or a battery, while a load keeps its others."""
    opened = []
    for kind in DEVICES:
        for name in engine.each(kind):
            closed = closed_pairs(engine, kind)
            if not (any(closed) if kind == "Load" else all(closed)):
                opened.append(f"{kind.lower()}.{name}")
                engine.api.CktElement.Enabled(False)
    if opened:
        notes.append(f"Left out, since their terminal is open: {listed(opened)}.")


def _count_phase_copies(engine: Engine, path: Path, notes: list[str]) -> None:
    if engine.api.Settings.CktModel() != POSITIVE_SEQUENCE:
        return
    if any(engine.api.CktElement.NumPhases() > 1 for _ in engine.each("Vsource")):
        fix = "remove `Set CktModel=Positive`, or write `MakePosSeq` in its place"
        raise refuse(path, "", "a model of the positive sequence has a source of several phases", fix)
    engine.phase_copies = 3
    notes.append("The model is of the positive sequence, so each power and rating counts for three phases.")
