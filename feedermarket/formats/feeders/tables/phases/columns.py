"""The files and columns of a folder of tables with phases."""

from feedermarket.formats.feeders.tables.columns import BALANCED, PROFILE_COLUMNS, TableSet

MATRICES = ("r_matrix_ohm", "x_matrix_ohm", "b_matrix_us")
SEQUENCES = ("r1_ohm", "x1_ohm", "r0_ohm", "x0_ohm", "b1_us", "b0_us")


def _named_alike(columns: str) -> dict[str, str]:
    return {column: column for column in columns.split()}


# These three give the field that each column fills. A column keeps its name when its field is renamed.
NAMEPLATE = _named_alike(
    "from_kv to_kv kva r_percent x_percent tap no_load_loss_percent magnetising_percent half_r_percent "
    "half_x_percent leak_ppm"
)
REGULATOR_SETTINGS = {"step_pu": "step", "lowest_tap": "lowest", "highest_tap": "highest"} | _named_alike(
    "winding_volts pt_ratio set_point_v band_v pt_phase ct_primary_a compensator_r_v compensator_x_v "
    "compensator_z_v limit_v remote_pt_ratio delay_s in_reverse reverse_kw reverse_set_point_v "
    "reverse_band_v reverse_r_v reverse_x_v reverse_z_v middle_tap"
)
CAPACITOR_SETTINGS = _named_alike(
    "senses on_setting off_setting ct_phase pt_phase override_low_volts override_high_volts least_kvar "
    "on_delay_s off_delay_s starts_on"
)
REQUIRED_NAMEPLATE = ("from_kv", "to_kv", "kva", "r_percent", "x_percent")

WITH_PHASES = TableSet(
    columns={
        "buses": ("bus", "base_kv", "voltage_min_pu", "voltage_max_pu", "x", "y"),
        "sources": ("source", "bus", "phases", "voltage_pu", "angle_deg", *MATRICES[:2]),
        "lines": ("line", "from_bus", "to_bus", "phases", "to_phases", "code", "length", "rating_a"),
        "line_codes": ("code", *MATRICES),
        "transformers": (
            "transformer",
            "from_bus",
            "to_bus",
            "from_connection",
            "to_connection",
            "code",
            "from_rating_a",
            "to_rating_a",
        ),
        "transformer_codes": ("code", *NAMEPLATE),
        "capacitors": ("capacitor", "bus", "connection", "kv", "kvar", "kw"),
        "regulators": (
            "regulator",
            "transformer",
            "tap_side",
            "sensed_side",
            "pt",
            "ct",
            *REGULATOR_SETTINGS,
            "remote_bus",
            "remote_pt",
        ),
        "capacitor_controls": (
            "control",
            "capacitor",
            "conductors",
            "ct_element",
            "ct_side",
            "ct",
            "pt_bus",
            "pt",
            *CAPACITOR_SETTINGS,
        ),
        "loads": ("load", "bus", "connection", "kw", "kvar"),
        "generators": (
            *(each for each in BALANCED.columns["generators"] if each not in PROFILE_COLUMNS),
            "connection",
        ),
        "admittances": (
            "element",
            "kind",
            "bus",
            "node",
            "rating_a",
            "source_volts",
            "source_angle_deg",
            "g_siemens",
            "b_siemens",
        ),
    },
    required={
        "buses": ("bus", "base_kv"),
        "sources": ("bus",),
        "lines": ("from_bus", "to_bus", "phases"),
        "line_codes": ("code",),
        "transformers": ("from_bus", "to_bus", "from_connection", "to_connection"),
        "transformer_codes": ("code", *REQUIRED_NAMEPLATE),
        "capacitors": ("bus", "kvar"),
        "regulators": ("transformer", "set_point_v"),
        "capacitor_controls": ("capacitor", "senses", "on_setting", "off_setting"),
        "loads": ("bus", "connection", "kw"),
        "generators": BALANCED.required["generators"],
        "admittances": ("element", "kind", "bus", "node", "g_siemens", "b_siemens"),
    },
    also_read={
        "buses": ("earthing_ohm",),
        "sources": SEQUENCES[:4],
        "lines": (*SEQUENCES, *MATRICES, "closed"),
        "line_codes": (*SEQUENCES, "rating_a"),
        "transformers": (*NAMEPLATE, "rating_kva"),
    },
    needed=("buses",),
    other_names={"buses": ("bus",), "lines": ("branch", "branches"), "line_codes": ("linecodes",)},
    misplaced={
        "buses": {
            "source_voltage_pu": "give voltage_pu in sources.csv",
            "load_kvar": "give kvar in loads.csv",
            "shunt_kw": "give kw in capacitors.csv",
            "shunt_kvar": "give kvar in capacitors.csv",
        },
        "lines": {
            "ratio": "list the branch in transformers.csv",
            "rating_kva": "give rating_a, the current in each conductor",
            "charging_kvar": "give b1_us or b_matrix_us",
        },
        "loads": {"pf": "give kvar", "power_factor": "give kvar"},
        "capacitors": {"on_above_load": "give the capacitor a row in capacitor_controls.csv"},
    },
)
