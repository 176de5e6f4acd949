"""A page that shows every slot: a short run, or one day of a long one."""

from feedermarket.report.page import Page
from feedermarket.report.run import agents, headlines, network, rounds
from feedermarket.report.run.feeder_map import map_data
from feedermarket.report.run.room import Room
from feedermarket.results import Result
from feedermarket.results.alerts import alerts


def short_page(result: Result, room: Room) -> Page:
    return Page(
        kind="Market report",
        title=result.summary["name"],
        subtitle=headlines.subtitle(result),
        status=result.status,
        figures=headlines.figures(result),
        alerts=alerts(result),
        feeder_map=map_data(result, room),
        sections=[
            agents.supply_and_demand(result),
            network.voltages_and_lines(result),
            agents.renewables(result, room),
            agents.devices(result, room),
            agents.settlement(result),
            rounds.convergence(result, room),
            rounds.messages(result),
        ],
        scenario_yaml=result.scenario_yaml,
        versions=result.summary["versions"],
    )
