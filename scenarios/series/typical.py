"""The bundled wholesale prices of a typical day."""

from pathlib import Path

from messages.arrays import Floats
from scenarios.files.table import read_table
from scenarios.series.slots import Season, SlotClock, hours_on_slots

PRICE_TABLE = Path(__file__).parents[1] / "data" / "prices.csv"


def typical_prices(clock: SlotClock, season: Season | None = None) -> Floats:
    """Hourly medians of German day-ahead prices in 2024, per MWh, for a season or the whole year."""
    return hours_on_slots(read_table(PRICE_TABLE, ["hour"]).numbers(season or "year"), clock)
