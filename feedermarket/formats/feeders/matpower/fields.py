"""The columns of MATPOWER's matrices, and what is done with each.

They have the names that its `idx_` functions give them, and are numbered from 1.
"""

from feedermarket.formats.feeders.fields import ANY, WHOLE, FieldRule, FieldTable, Use


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


BUS = _numbered(
    "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"
)
BUS_TYPES = _numbered("PQ PV REF NONE")
BRANCH = (
    _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20)
)
GEN = (
    _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11)
)
COST = _numbered("MODEL STARTUP SHUTDOWN NCOST COST")
COST_MODELS = _numbered("PW_LINEAR POLYNOMIAL")

INDEX_FUNCTIONS = {
    "idx_bus": BUS_TYPES | BUS,
    "idx_brch": BRANCH,
    "idx_gen": GEN,
    "idx_cost": COST_MODELS | COST,
}
"""The names and numbers that each `idx_` function returns, in order."""


USED, NOTED, REFUSED, NO_EFFECT = Use.USED, Use.NOTED, Use.REFUSED, Use.NO_EFFECT

TABLE = FieldTable(
    "MATPOWER",
    "A column counts as set where it is not zero in a row that is in service. An angle limit of 360° is "
    "none, and so is a `RATE_B` or `RATE_C` that repeats `RATE_A`.",
    (
        FieldRule("baseMVA", WHOLE, USED, "the base of the impedances"),
        FieldRule("bus gen branch gencost", WHOLE, USED, "by the rows below"),
        FieldRule("bus", "BUS_I BASE_KV PD QD GS BS", USED, "its name, base voltage, load and shunt"),
        FieldRule(
            "bus",
            "BUS_TYPE",
            USED,
            "type 3 is a source while a generator runs there. With none left, the first such bus of type 2 "
            "is. Type 4 is left out",
        ),
        FieldRule("bus", "VM VA", USED, "the angle of a source, and its voltage if it has no generator"),
        FieldRule("bus", "VMAX VMIN", USED, "its voltage limits. A source holds `VG`, and a note says so"),
        FieldRule("bus", "BUS_AREA ZONE LAM_P LAM_Q MU_VMAX MU_VMIN", NO_EFFECT, "labels and results"),
        FieldRule("branch", "F_BUS T_BUS BR_R BR_X BR_B TAP SHIFT BR_STATUS", USED, "the branch"),
        FieldRule("branch", "RATE_A", USED, "its limit of apparent power"),
        FieldRule("branch", "RATE_B RATE_C", NOTED, "only RATE_A limits a flow"),
        FieldRule("branch", "ANGMIN ANGMAX", NOTED, "the market does not limit angles"),
        FieldRule("branch", "PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX", NO_EFFECT, "results"),
        FieldRule(
            "gen", "GEN_BUS GEN_STATUS PG QG VG", USED, "its place, and its part in the nominal power flow"
        ),
        FieldRule(
            "gen",
            "PMAX PMIN QMAX QMIN",
            USED,
            "its limits. Those of a source's first generator are the substation's. With `PMIN` < 0 = `PMAX` "
            "it is a priced load, at the power factor of `PMIN` and the reactive limit that is not zero",
        ),
        FieldRule(
            "gen", "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX", NOTED, "only QMIN and QMAX limit reactive power"
        ),
        FieldRule(
            "gen", "RAMP_AGC RAMP_10 RAMP_30 RAMP_Q", NOTED, "an output may change freely between slots"
        ),
        FieldRule("gen", "APF", NOTED, "the substation alone balances the feeder"),
        FieldRule(
            "gen", "MBASE MU_PMAX MU_PMIN MU_QMAX MU_QMIN", NO_EFFECT, "the machine's base, and results"
        ),
        FieldRule(
            "gencost",
            "MODEL NCOST COST",
            USED,
            "a convex quadratic with its constant, or a piecewise-linear curve. Any other polynomial is "
            "refused, or at the source noted",
        ),
        FieldRule("gencost", "STARTUP SHUTDOWN", NOTED, "generators are never started or stopped"),
        FieldRule("gencost", "reactive", NOTED, "reactive power costs a generator nothing"),
        FieldRule(
            "gentype",
            WHOLE,
            USED,
            "`PV` is PV; `WT`, `WS` and `W1` to `W4` are wind; `BA`, `CE`, `ES`, `FW` and `PS` are storage",
        ),
        FieldRule(
            "genfuel", WHOLE, USED, "where `gentype` says none of that: `solar`, `wind`, `ess` and `hydrops`"
        ),
        FieldRule("dcline", WHOLE, REFUSED, "DC lines are not supported", "replace them by loads"),
        FieldRule(
            "A l u N fparm H Cw z0 zl zu", WHOLE, NOTED, "the market takes no further constraints or costs"
        ),
        FieldRule(
            "reserves if softlims", WHOLE, NOTED, "there are no reserves, interface limits or soft limits"
        ),
        FieldRule("bus_name", WHOLE, NOTED, "buses are named by their numbers"),
        FieldRule(
            "version areas dclinecost success et f iterations order", ANY, NO_EFFECT, "labels and results"
        ),
    ),
)
