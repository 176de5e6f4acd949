"""Open a market under any placement."""

import contextlib
import logging
from collections.abc import Iterator

from feedermarket.hosting.nodes import cluster_nodes, this_machine
from feedermarket.hosting.placement import Layout, lay_out
from feedermarket.market import DayState, InlineMarket, Market
from feedermarket.options import RunOptions
from feedermarket.scenario.case import Case

_log = logging.getLogger(__name__)


@contextlib.contextmanager
def open_market(case: Case, options: RunOptions, state: DayState | None) -> Iterator[tuple[Market, Layout]]:
    """A market that is ready for the slot of `state`, or for the first. It leaves nothing running."""
    if options.placement == "inline":
        yield InlineMarket(case, options.trace, state), Layout("inline", "as asked")
        return

    import ray

    from feedermarket.hosting.ray_market import RayMarket, check_portable
    from feedermarket.hosting.session import ray_session
    from feedermarket.hosting.versions import check_versions

    check_portable(case.agents)
    local = options.address is None and not ray.is_initialized()
    if local:  # Here a refusal need not wait for Ray.
        layout = lay_out(case.agents, options.placement, [this_machine()], options.actors)
    with ray_session(options.address):
        nodes = cluster_nodes()
        if not local:
            layout = lay_out(case.agents, options.placement, nodes, options.actors)
            check_versions(nodes)
        _log.info(
            "Placement: %s (%s). Actors: %d for the agents, 1 for the DNO.",
            layout.placement,
            layout.reason,
            len(layout.groups),
        )
        market = RayMarket(case, layout.groups, nodes, options, state)
        try:
            market.start()
            yield market, layout
        finally:
            market.stop()
