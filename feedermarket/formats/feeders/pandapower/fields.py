"""What is done with each table and column of a pandapower network, and of those that SimBench adds."""

from feedermarket.formats.feeders.fields import ANY, WHOLE, FieldRule, FieldTable, Use

USED, NOTED, REFUSED, NO_EFFECT = Use.USED, Use.NOTED, Use.REFUSED, Use.NO_EFFECT

_LIMITS = "min_p_mw max_p_mw min_q_mvar max_q_mvar"
_TAPS = (
    "tap_side tap_neutral tap_pos tap_step_percent tap_step_degree tap_changer_type tap_phase_shifter "
    "tap_dependency_table id_characteristic_table"
)
_BY_PHASE = "p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar"

TABLE = FieldTable(
    "pandapower",
    "A column counts as set where it is neither empty, zero nor false in a row that is in service. `net` "
    "stands for the network's own settings. The names are those of pandapower 3.5 and SimBench 1.6.",
    (
        FieldRule(
            "bus line trafo trafo3w impedance switch shunt ext_grid gen sgen storage load motor ward "
            "xward asymmetric_load asymmetric_sgen poly_cost pwl_cost",
            WHOLE,
            USED,
            "by the rows below",
        ),
        FieldRule(
            ANY, "name in_service bus scaling", USED, "its name and place, and the factor on its set power"
        ),
        FieldRule("net", "sn_mva f_hz", USED, "the base power and the frequency"),
        FieldRule("bus", "vn_kv min_vm_pu max_vm_pu geo", USED, "its base voltage, limits and position"),
        FieldRule(
            "line",
            "from_bus to_bus length_km r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km",
            USED,
            "as in `runpp`",
        ),
        FieldRule(
            "line trafo trafo3w",
            "max_i_ka df parallel max_loading_percent",
            USED,
            "its rated current, as in the `loading_percent` of `runpp`",
        ),
        FieldRule(
            "line",
            "alpha temperature_degree_celsius tdpf",
            NOTED,
            "resistance follows temperature only under consider_line_temperature in user_pf_options",
        ),
        FieldRule(
            "trafo",
            "hv_bus lv_bus sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent pfe_kw i0_percent shift_degree "
            "leakage_resistance_ratio_hv leakage_reactance_ratio_hv tap2_side tap2_neutral tap2_pos "
            "tap2_step_percent tap2_step_degree tap2_changer_type",
            USED,
            "as in `runpp`",
        ),
        FieldRule(
            "trafo3w",
            "hv_bus mv_bus lv_bus sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv vn_mv_kv vn_lv_kv vk_hv_percent "
            "vk_mv_percent vk_lv_percent vkr_hv_percent vkr_mv_percent vkr_lv_percent pfe_kw i0_percent "
            "shift_mv_degree shift_lv_degree tap_at_star_point",
            USED,
            "as in `runpp`",
        ),
        FieldRule("trafo trafo3w", _TAPS, USED, "the tap where it stands, as in `runpp`"),
        FieldRule("trafo trafo3w", "autoTap", NOTED, "taps stay where they stand, as they do in runpp"),
        FieldRule("controller", WHOLE, NOTED, "controllers do not act, so taps and powers stay as in runpp"),
        FieldRule("trafo_characteristic_table shunt_characteristic_table", ANY, USED, "as in `runpp`"),
        FieldRule(
            "impedance",
            "from_bus to_bus rft_pu xft_pu rtf_pu xtf_pu gf_pu bf_pu gt_pu bt_pu sn_mva",
            USED,
            "as in `runpp`, with no rating. A series impedance that differs by direction is refused",
        ),
        FieldRule("switch", "element et closed z_ohm", USED, "as in `runpp`"),
        FieldRule("switch", "in_ka", NOTED, "a switch limits no current"),
        FieldRule(
            "shunt",
            "p_mw q_mvar vn_kv step step_dependency_table id_characteristic_table",
            USED,
            "a fixed shunt, at its present step",
        ),
        FieldRule("ext_grid", "vm_pu va_degree", USED, "a source"),
        FieldRule("ext_grid", _LIMITS, USED, "the substation's limits, where the scenario states none"),
        FieldRule(
            "ext_grid",
            "controllable",
            NOTED,
            "a source holds its vm_pu, which runopp would be free to choose",
        ),
        FieldRule("gen", "slack", USED, "a source, like an `ext_grid`"),
        FieldRule("gen", "vm_pu", USED, "held in the nominal power flow, and not in the market"),
        FieldRule("gen", "min_vm_pu max_vm_pu", USED, "they narrow the limits of its bus"),
        FieldRule("gen sgen storage load", "p_mw q_mvar", USED, "its set power"),
        FieldRule(
            "gen sgen load",
            "controllable",
            USED,
            "true is dispatchable, and for a load priced. Unset is true for a `gen` alone",
        ),
        FieldRule(
            "gen sgen load", _LIMITS, USED, "its range if it is dispatchable, and the size of PV or wind"
        ),
        FieldRule(
            "gen sgen",
            "type",
            USED,
            "by whole words, also as in `WindOnshore`: `PV`, `solar`, `photovoltaic` and SimBench's `lv_RES` "
            "are PV; `wind`, `WP`, `WT`, `WKA` and `WEC` are wind; `battery`, `BESS` and `storage` are "
            "storage",
        ),
        FieldRule(
            "gen sgen",
            "reactive_capability_curve",
            NOTED,
            "only min_q_mvar and max_q_mvar limit reactive power",
        ),
        FieldRule("gen sgen", "sn_mva", NO_EFFECT, "`runpp` and `runopp` take it for no limit either"),
        FieldRule("gen sgen load", "profile", USED, "its column of `profiles`"),
        FieldRule(
            "profiles", WHOLE, USED, "SimBench's `load`, `renewables` and `powerplants`, with their `time`"
        ),
        FieldRule("storage ext_grid", "profile", NOTED, "the market chooses its power"),
        FieldRule("loadcases", WHOLE, NOTED, "powers are the set ones, or follow the profiles"),
        FieldRule("storage", "max_e_mwh min_e_mwh soc_percent", USED, "its capacity, least and first charge"),
        FieldRule(
            "storage",
            "controllable min_p_mw max_p_mw sn_mva",
            USED,
            "every battery is dispatched. Its power is its limits, or else `sn_mva`, or else its set power",
        ),
        FieldRule(
            "storage", "efficiency_percent", USED, "of a round trip. Up to 1 it is a share, as in SimBench"
        ),
        FieldRule("storage", "min_q_mvar max_q_mvar", NOTED, "a battery of the file gives no reactive power"),
        FieldRule("storage", "self-discharge_percent_per_day", NOTED, "a battery keeps its charge"),
        FieldRule(
            "load",
            "const_z_p_percent const_i_p_percent const_z_q_percent const_i_q_percent const_z_percent "
            "const_i_percent",
            NOTED,
            "loads that depend on voltage are taken at constant power",
        ),
        FieldRule(
            "motor", "pn_mech_mw loading_percent cos_phi efficiency_percent", USED, "load, as in `runpp`"
        ),
        FieldRule("ward xward", "ps_mw qs_mvar pz_mw qz_mvar", USED, "load and a shunt"),
        FieldRule(
            "xward",
            "vm_pu r_ohm x_ohm",
            NOTED,
            "its inner source holds no voltage, and is a constant load at its power in runpp",
        ),
        FieldRule(
            "asymmetric_load", _BY_PHASE, USED, "load, summed over the phases, with a note if they differ"
        ),
        FieldRule("asymmetric_sgen", _BY_PHASE, USED, "a fixed generator, summed in the same way"),
        FieldRule(
            "poly_cost",
            "element et cp0_eur cp1_eur_per_mw cp2_eur_per_mw2",
            USED,
            "the cost of a generator, a priced load or the substation. Of a battery, the size of "
            "`cp1_eur_per_mw` is its wear, and the rest is noted",
        ),
        FieldRule(
            "pwl_cost", "element et points power_type", USED, "the same in blocks. Those of `q` are noted"
        ),
        FieldRule(
            "poly_cost",
            "cq0_eur cq1_eur_per_mvar cq2_eur_per_mvar2",
            NOTED,
            "reactive power costs a device nothing",
        ),
        FieldRule(
            "poly_cost",
            "redispatch_up_eur_per_mw redispatch_down_eur_per_mw",
            NOTED,
            "there is no earlier dispatch to depart from",
        ),
        FieldRule(
            "dcline svc ssc tcsc vsc vsc_stacked vsc_bipolar b2b_vsc bi_vsc line_dc",
            WHOLE,
            REFUSED,
            "DC links and FACTS devices are not supported",
            "replace them by loads or generators, or take them out of service",
        ),
        FieldRule("bus_dc load_dc source_dc", WHOLE, NOTED, "there is no DC network"),
        FieldRule(
            "characteristic q_capability_characteristic q_capability_curve_table protection",
            WHOLE,
            NOTED,
            "curves and relays do not act",
        ),
        FieldRule(
            "user_pf_options",
            "trafo_model switch_rx_ratio trafo3w_losses consider_line_temperature",
            USED,
            "as in `runpp`",
        ),
        FieldRule(
            "user_pf_options",
            "enforce_q_lims enforce_p_lims distributed_slack trafo_loading run_control tdpf",
            NOTED,
            "the market keeps its own rules for limits, ratings and balancing",
        ),
        FieldRule(
            "user_pf_options",
            "algorithm init init_vm_pu init_va_degree init_results max_iteration tolerance_mva numba "
            "lightsim2grid recycle check_connectivity calculate_voltage_angles voltage_depend_loads delta",
            NO_EFFECT,
            "settings of pandapower's solver",
        ),
        FieldRule(
            ANY,
            "type std_type zone geo coords sn_mva sn_a_mva sn_b_mva sn_c_mva vn_kv max_step tap_min tap_max "
            "tap2_min tap2_max slack_weight curve_style id_q_capability_characteristic",
            NO_EFFECT,
            "where no row above names them: labels, and data of what does not act",
        ),
        FieldRule(
            ANY,
            "subnet voltLvl substation phys_type autoTapSetp autoTapSide",
            NO_EFFECT,
            "SimBench's labels, and the settings of `autoTap`",
        ),
        FieldRule(
            ANY,
            "s_sc_max_mva s_sc_min_mva rx_max rx_min r0x0_max x0x_max r0x0_min x0x_min k rx current_source "
            "generator_type lrc_pu max_ik_ka kappa xdss_pu rdss_ohm cos_phi cos_phi_n efficiency_n_percent "
            "pg_percent power_station_trafo power_station_unit pt_percent oltc xn_ohm rn_ohm endtemp_degree "
            "vector_group vk0_percent vkr0_percent mag0_percent mag0_rx si0_hv_partial vk0_hv_percent "
            "vk0_mv_percent vk0_lv_percent vkr0_hv_percent vkr0_mv_percent vkr0_lv_percent r0_ohm_per_km "
            "x0_ohm_per_km c0_nf_per_km g0_us_per_km rft0_pu xft0_pu rtf0_pu xtf0_pu gf0_pu bf0_pu gt0_pu "
            "bt0_pu",
            NO_EFFECT,
            "for short circuits and the zero sequence",
        ),
        FieldRule(
            "measurement group substation output_writer bus_geodata line_geodata trafo_characteristic_spline "
            "shunt_characteristic_spline",
            ANY,
            NO_EFFECT,
            "they take no part in a power flow",
        ),
    ),
)
