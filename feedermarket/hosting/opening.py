"""Open a market under any placement."""

import logging

from feedermarket.hosting.nodes import this_machine
from feedermarket.hosting.placement import Layout, lay_out
from feedermarket.hosting.ray_market import RayMarket, check_portable
from feedermarket.hosting.session import Session
from feedermarket.options import RunOptions
from feedermarket.scenario.case import Case
from feedermarket.slot_records import DayState, Market

_log = logging.getLogger(__name__)


def open_market(
    case: Case, options: RunOptions, session: Session | None, state: DayState | None
) -> tuple[Market, Layout]:
    """A market that is ready for the slot of `state`, or for the first."""
    if session is None:
        # Else only the actors need these modules.
        from feedermarket.hosting.inline_market import InlineMarket, warm_up

        warm_up(case)
        return InlineMarket(case, options.trace, state), Layout("inline", "as asked")

    check_portable(case.agents)
    if session.private:  # Here a refusal need not wait for Ray.
        layout = lay_out(case.agents, options.placement, [this_machine()], options.actors)
        driver = session.connect()
        nodes = driver.nodes()
    else:
        driver = session.connect()
        nodes = driver.nodes()
        layout = lay_out(case.agents, options.placement, nodes, options.actors)
        driver.check_versions(nodes)
    _log.info(
        "Placement: %s (%s). Actors: %d for the agents, 1 for the DNO.",
        layout.placement,
        layout.reason,
        len(layout.groups),
    )
    market = RayMarket(driver, case, layout.groups, nodes, options, state)
    market.start()
    return market, layout
