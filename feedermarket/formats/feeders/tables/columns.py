"""The files and columns of a feeder's folder."""

FORMAT_VERSION = 1
ABOUT_FILE = "feeder-tables.json"

COLUMNS = {
    "buses": (
        "bus",
        "base_kv",
        "source_voltage_pu",
        "load_kw",
        "load_kvar",
        "shunt_kw",
        "shunt_kvar",
        "voltage_min_pu",
        "voltage_max_pu",
        "x",
        "y",
    ),
    "branches": (
        "branch",
        "from_bus",
        "to_bus",
        "r_ohm",
        "x_ohm",
        "charging_kvar",
        "ratio",
        "shift_deg",
        "rating_kva",
    ),
    "regulators": (
        "regulator",
        "branch",
        "set_point_pu",
        "band_pu",
        "compensator_r_ohm",
        "compensator_x_ohm",
        "step_pu",
        "lowest_tap",
        "highest_tap",
    ),
    "capacitors": ("capacitor", "bus", "kvar", "on_above_load"),
    "generators": (
        "generator",
        "bus",
        "kind",
        "p_kw",
        "q_kvar",
        "p_min_kw",
        "p_max_kw",
        "q_min_kvar",
        "q_max_kvar",
        "voltage_pu",
        "cost_per_mwh",
        "cost_per_mw2h",
    ),
    "aliases": ("alias", "bus"),
}
"""As they are written, by the name of each table's file."""

REQUIRED = {
    "buses": ("bus", "base_kv"),
    "branches": ("from_bus", "to_bus"),
    "regulators": ("branch", "set_point_pu"),
    "capacitors": ("bus", "kvar"),
    "generators": ("bus", "p_max_kw"),
    "aliases": ("alias", "bus"),
}

ALSO_READ = {"branches": ("closed", "r_pu", "x_pu", "base_mva", "rating_a")}
"""Columns for tables that are made by hand."""
