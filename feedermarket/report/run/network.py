"""The section on voltages, loadings, losses and controls."""

from feedermarket.report.charts import BLUE, INK, TIME, Axis, Chart, band, colour_at, limit, line
from feedermarket.report.page import Section
from feedermarket.results import Result

_BRANCHES_SHOWN = 3


def voltages_and_lines(result: Result) -> Section:
    times = result.slots.time.tolist()
    charts = [
        _voltages(result, times),
        _loadings(result, times),
        _losses(result, times),
        _controls(result, times),
    ]
    return Section(
        "Network",
        [chart for chart in charts if chart],
        "Market values come from the model that set the prices. Delivered values come from the AC power flow "
        "of what the meters showed, renewable shortfalls included.",
    )


def _voltages(result: Result, times: list[str]) -> Chart | None:
    limited = result.buses[~result.buses.slack]
    if limited.empty:
        return None
    by_slot = result.prices[result.prices.bus.isin(limited.bus)].groupby("slot")
    market, delivered = by_slot.voltage_pu, by_slot.ac_voltage_pu
    one_band = limited.voltage_min_pu.nunique() == limited.voltage_max_pu.nunique() == 1
    name = "Limits" if one_band else "Widest limits"
    traces = [
        *band("Market", times, market.min(), market.max(), BLUE),
        line("Delivered, highest", times, delivered.max(), INK, "dash"),
        line("Delivered, lowest", times, delivered.min(), INK),
        limit(name, times, limited.voltage_min_pu.min()),
        {**limit(name, times, limited.voltage_max_pu.max()), "showlegend": False},
    ]
    caption = "The range over all buses but the substation's."
    if not one_band:
        caption += " Limits differ between buses: choose a bus on the map to see its own."
    return Chart("Voltages against their limits", TIME, Axis("Voltage (p.u.)"), traces, caption)


def _loadings(result: Result, times: list[str]) -> Chart | None:
    loading = result.flows.ac_loading_percent.to_numpy().reshape(len(times), -1)
    rated = result.branches[result.branches.rating_kva.notna()]
    if rated.empty:
        return None
    heaviest = sorted(rated.index, key=lambda branch: -loading[:, branch].max())[:_BRANCHES_SHOWN]
    traces = [
        line(rated.branch[branch], times, loading[:, branch], colour_at(rank))
        for rank, branch in enumerate(heaviest)
    ]
    axis = Axis("Delivered loading (% of rating)", options={"rangemode": "tozero"})
    return Chart("The most loaded branches", TIME, axis, [*traces, limit("Rating", times, 100)])


def _losses(result: Result, times: list[str]) -> Chart:
    traces = [
        line("Market", times, result.slots.losses_kw, BLUE),
        line("Delivered", times, result.slots.ac_losses_kw, INK, "dash"),
    ]
    caption = "The linear model has no losses in branches." if result.summary["model"] == "linear" else ""
    return Chart("Losses", TIME, Axis("Losses (kW)", options={"rangemode": "tozero"}), traces, caption)


def _controls(result: Result, times: list[str]) -> Chart | None:
    controls = result.controls
    if controls.empty:
        return None
    positions = controls.position.to_numpy().reshape(len(times), -1)
    views: dict[str, list] = {}
    for index, device in enumerate(controls[controls.slot == 0].itertuples()):
        traces = views.setdefault(f"{device.kind.capitalize()}s", [])
        trace = line(device.device, times, positions[:, index], colour_at(len(traces)))
        trace["line"]["shape"] = "hvh"
        traces.append({**trace, "showlegend": True})
    return Chart("Voltage controls", TIME, Axis("Position (taps; 1 is on for a capacitor)"), views)
