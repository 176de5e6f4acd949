"""Carry out a study, and write study.json, its tables and its report."""

import json
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from feedermarket.errors import refuse
from feedermarket.report.page import Page, write_page
from feedermarket.results.alerts import Alert
from feedermarket.results.phrases import counted, number
from feedermarket.results.saving import csv_text, json_text, write_whole
from feedermarket.results.summary import package_versions, worst_status
from feedermarket.scenario.building import build_case
from feedermarket.scenario.loading import scenario_yaml
from feedermarket.store.run_folder import REPORT_FILE, run_files
from feedermarket.studies import (
    StudyName,
    algorithms,
    demand_response,
    foresight,
    links,
    phases,
    risk,
    scaling,
    tariffs,
    topics_of,
)
from feedermarket.studies.context import StudyContext, StudyResult, StudyRun

FORMAT_VERSION = 1
STUDY_FILE = "study.json"
RUNS_FILE = "runs.csv"

_TOPICS = {
    "demand-response": demand_response.study,
    "risk": risk.study,
    "foresight": foresight.study,
    "algorithms": algorithms.study,
    "links": links.study,
    "scaling": scaling.study,
    "phases": phases.study,
    "tariffs": tariffs.study,
}
_CHECKS = {
    "demand-response": demand_response.check,
    "risk": risk.check,
    "foresight": foresight.check,
    "phases": phases.prepare,
    "tariffs": tariffs.check,
}


def check_scenarios(name: StudyName, context: StudyContext) -> None:
    """Refuse at once what would otherwise fail minutes into the study."""
    context.case()
    for scenario in context.scenarios[1:]:
        build_case(scenario)
    for topic in topics_of(name):
        if topic in _CHECKS:
            _CHECKS[topic](context)


def check_folder(name: StudyName, folder: Path, overwrite: bool) -> None:
    """Refuse a folder where the study would replace anything but, if asked to, an earlier study."""
    earlier = _earlier_study(folder)
    patterns = (STUDY_FILE, RUNS_FILE, *(f"{topic}-*.csv" for topic in topics_of(name)))
    taken = {*run_files(folder), *(path for pattern in patterns for path in folder.glob(pattern))}
    if foreign := sorted(path.name for path in taken.difference(earlier)):
        problem = f"it holds {', '.join(foreign[:3])}, from a run or from elsewhere"
        raise refuse(folder, "", problem, "give the study a folder of its own with --out")
    if earlier and not overwrite:
        fix = "add --overwrite to replace it, or choose another --out"
        raise refuse(folder, "", "this folder holds another study", fix)


def _earlier_study(folder: Path) -> list[Path]:
    try:
        names = {STUDY_FILE, *json.loads((folder / STUDY_FILE).read_bytes())["files"]}
    except (OSError, ValueError, KeyError, TypeError):
        return []
    return [path for path in folder.iterdir() if path.name in names]


def run_study(name: StudyName, context: StudyContext, folder: Path) -> Page:
    """Run a study and write its files. An earlier one in the folder is kept until all figures are in."""
    started = time.perf_counter()
    findings = {topic: _TOPICS[topic](context) for topic in topics_of(name)}
    seconds = time.perf_counter() - started

    tables = {
        f"{topic}-{table}.csv": frame
        for topic, found in findings.items()
        for table, frame in found.tables.items()
    }
    runs = [run.stored() for run in context.runs]
    tables[RUNS_FILE] = pd.DataFrame(runs)
    page = _page(name, context, findings, seconds)
    study: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "study": name,
        "status": page.status,
        "seconds": seconds,
        "findings": {topic: found.figures for topic, found in findings.items()},
        "runs": runs,
        "notes": _notes(context, findings),
        "scenarios": {scenario.name: scenario_yaml(scenario) for scenario in context.scenarios},
        "files": [*tables, REPORT_FILE],
        "versions": page.versions,
    }
    for path in sorted(_earlier_study(folder), key=lambda path: path.name == STUDY_FILE):
        path.unlink()
    write_whole(folder / STUDY_FILE, json_text(study))
    for file, frame in tables.items():
        write_whole(folder / file, csv_text(frame))
    write_page(page, folder / REPORT_FILE)
    return page


def _notes(context: StudyContext, findings: Mapping[str, StudyResult]) -> list[str]:
    own = [note for found in findings.values() for note in found.notes]
    return [*own, *(context.case().notes if len(context.scenarios) == 1 else ())]


def _page(name: str, context: StudyContext, findings: Mapping[str, StudyResult], seconds: float) -> Page:
    names = ", ".join(str(scenario.name) for scenario in context.scenarios)
    notes = _notes(context, findings)
    status = worst_status(run.status for run in context.runs if not run.may_fail)
    return Page(
        kind="Study",
        title=name,
        subtitle=f"On {names} · {counted(len(context.runs), 'run')} in {number(seconds, 2)} s",
        status=status,
        figures=[figure for found in findings.values() for figure in found.headlines],
        alerts=[*_alerts(context.runs), *([Alert("note", "Assumed for this study", notes)] if notes else [])],
        sections=[section for found in findings.values() for section in found.sections],
        scenario_yaml=scenario_yaml(context.scenario) if len(context.scenarios) == 1 else "",
        versions=package_versions(),
        badge="Complete" if status == "cleared" else "",  # A trial in it may not have cleared.
    )


def _alerts(runs: Sequence[StudyRun]) -> Iterator[Alert]:
    def uncleared(may_fail: bool) -> list[str]:
        return [
            f"{run.name}: {run.status.replace('_', ' ')}, with {run.slots_cleared} of "
            f"{counted(run.slots, 'slot')} cleared."
            for run in runs
            if run.status != "cleared" and run.may_fail == may_fail
        ]

    if lines := uncleared(may_fail=False):
        yield Alert(
            "fault", f"{counted(len(lines), 'run')} did not clear, and the figures below include that", lines
        )
    if lines := uncleared(may_fail=True):
        yield Alert(
            "warning", f"{counted(len(lines), 'trial')} did not clear, which is among the findings", lines
        )
