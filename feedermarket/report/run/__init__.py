"""The report of one run. It is made from the Result alone, so it can be made again from a folder."""

import os

from feedermarket.report.page import Page, write_page
from feedermarket.report.run import agents, headlines, network, rounds
from feedermarket.report.run.feeder_map import map_data
from feedermarket.results import Result


def write_report(result: Result, path: str | os.PathLike[str]) -> None:
    page = Page(
        kind="Market report",
        title=result.summary["name"],
        subtitle=headlines.subtitle(result),
        status=result.status,
        figures=headlines.figures(result),
        alerts=headlines.alerts(result),
        feeder_map=map_data(result),
        sections=[
            agents.supply_and_demand(result),
            network.voltages_and_lines(result),
            agents.renewables(result),
            agents.devices(result),
            agents.settlement(result),
            rounds.convergence(result),
            rounds.messages(result),
        ],
        scenario_yaml=result.scenario_yaml,
        versions=result.summary["versions"],
    )
    write_page(page, path)
