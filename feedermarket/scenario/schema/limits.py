"""Limits on a scenario, set well above real use. Input past them is refused before memory is taken."""

FORMAT_VERSION = 2

FILE_BYTES = 8 * 2**20
NESTING = 20
ALIASES = 20_000
VALUES = 500_000
"""Keys and values, counting what every alias stands for."""

SLOTS = 220_000
"""The most slots of a run: two years of five minutes."""
DAYS = 732
STEPS = 1440
"""The most steps of the window that a slot plans. Without a look-ahead, they are the run's slots."""
HOURS = 168
"""The longest window that a slot plans."""
RETRIES = 1000
"""The most repeats of one signal in one round."""
BLOCKS = 200
"""The most cost blocks of one generator."""
AGENTS = 50_000
HOUSEHOLDS = 3_000_000
APPLIANCE_KINDS = 1000
APPLIANCE_STEPS = 800_000_000
"""Appliances times steps, since an appliance holds a plan for its window."""
SLOPE_ENTRIES = 250_000_000
"""Agents times steps squared: the slopes of one round under `newton`, which is 2 GB."""
AGENT_SLOTS = 200_000_000
"""Agents times the run's slots, since each may have series of its own and has a row of results in each."""
