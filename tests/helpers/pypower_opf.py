"""Random one-slot markets on a MATPOWER feeder, against PYPOWER's AC optimal power flow."""

import re
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pypower import idx_brch, idx_bus, idx_gen
from pypower.api import opf, ppoption, runpf

from feedermarket.dno.network.feeder import BASE_KVA, Feeder
from feedermarket.formats.feeders import read_feeder
from feedermarket.hosting.inline_market import InlineMarket
from feedermarket.messages.units import KW_PER_MW
from feedermarket.scenario.building import build_case
from feedermarket.scenario.loading import load_scenario

PRICE_BOUND_PER_MWH = 0.1
VOLTAGE_BOUND_PU = 2e-4
UNLIMITED_MW = 1e3
"""PYPOWER's OPF needs finite limits on the substation and a rating on some branch."""
BINDING_MULTIPLIER = 1e-2
"""An interior-point method leaves far smaller multipliers than this on limits that do not bind."""
TOLERANCES = (1e-10, 1e-9, 1e-8)
"""PYPOWER's, tried in turn: its default of 1e-6 leaves errors in prices of the size being measured."""
QUIET = {"VERBOSE": 0, "OUT_ALL": 0}

Settings = dict[str, Any]


@dataclass(frozen=True)
class Agreement:
    status: str
    rounds: int
    active_per_mwh: float
    """The largest difference over the buses, like the next two."""
    reactive_per_mvarh: float
    voltage_pu: float
    binding_voltages: int
    binding_ratings: int

    @property
    def within_bounds(self) -> bool:
        prices = max(self.active_per_mwh, self.reactive_per_mvarh)
        return (
            self.status == "cleared" and prices <= PRICE_BOUND_PER_MWH and self.voltage_pu <= VOLTAGE_BOUND_PU
        )


def draw_settings(feeder: Feeder, random: np.random.Generator) -> Settings:
    """Limits lie just outside the flow of a random dispatch, so that they can be met and often bind."""
    load_kw, others = feeder.buses.load_kw.sum(), np.delete(np.arange(feeder.size), feeder.slack)
    buses = random.choice(others, min(random.integers(2, 7), len(others)), replace=False)
    units = [
        {
            "p_max_kw": load_kw * random.uniform(0.05, 0.35),
            "q_max_kvar": load_kw * random.uniform(0.02, 0.15),
            "cost_per_mwh": random.uniform(40, 120),
            "cost_per_mw2h": random.uniform(10, 100) * KW_PER_MW / load_kw,
        }
        for _ in buses
    ]
    settings: Settings = {
        "substation.price_per_mwh": random.uniform(40, 80),
        "generators": [
            {"bus": feeder.buses.name[bus], "conventional": unit}
            for bus, unit in zip(buses, units, strict=True)
        ],
        "feeder.voltage_pu": [0.5, 1.5],
        "feeder.ratings": [],
    }
    witness = pypower_case(feeder, settings)
    for output, most in ((idx_gen.PG, idx_gen.PMAX), (idx_gen.QG, idx_gen.QMAX)):
        witness["gen"][1:, output] = witness["gen"][1:, most] * random.uniform(0.4, 0.9, len(buses))
    flow, _ = runpf(witness, ppoption(**QUIET))
    voltage = flow["bus"][others, idx_bus.VM]
    room = np.ptp(voltage) * random.uniform(0.01, 0.3, 2)
    settings["feeder.voltage_pu"] = [voltage.min() - room[0], voltage.max() + room[1]]
    ends = flow["branch"][:, [idx_brch.PF, idx_brch.PT]], flow["branch"][:, [idx_brch.QF, idx_brch.QT]]
    flow_kva = KW_PER_MW * np.hypot(*ends).max(axis=1)
    settings["feeder.ratings"] = [
        {"branch": feeder.branches.name[branch], "rating_kva": flow_kva[branch] * random.uniform(1.02, 1.2)}
        for branch in random.choice(len(flow_kva), 2, replace=False, p=flow_kva / flow_kva.sum())
    ]
    return settings


def pypower_case(feeder: Feeder, settings: Settings) -> dict[str, Any]:
    buses, branches = feeder.buses, feeder.branches
    bus = np.zeros((feeder.size, idx_bus.VMIN + 1))
    bus[:, idx_bus.BUS_I] = np.arange(feeder.size)
    bus[:, [idx_bus.BUS_TYPE, idx_bus.BUS_AREA, idx_bus.VM, idx_bus.BASE_KV, idx_bus.ZONE]] = 1
    powers = np.column_stack([buses.load_kw, buses.load_kvar, buses.shunt_kw, buses.shunt_kvar])
    bus[:, [idx_bus.PD, idx_bus.QD, idx_bus.GS, idx_bus.BS]] = powers / KW_PER_MW
    bus[:, [idx_bus.VMIN, idx_bus.VMAX]] = settings["feeder.voltage_pu"]
    bus[feeder.slack, [idx_bus.VMIN, idx_bus.VMAX]] = feeder.slack_voltage_pu
    bus[feeder.slack, idx_bus.BUS_TYPE] = idx_bus.REF

    branch = np.zeros((len(branches.name), idx_brch.ANGMAX + 1))
    branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]] = np.column_stack([branches.start, branches.end])
    branch[:, [idx_brch.BR_R, idx_brch.BR_X]] = np.column_stack([branches.r_pu, branches.x_pu])
    branch[:, idx_brch.BR_B] = branches.charging_pu
    branch[:, [idx_brch.TAP, idx_brch.SHIFT]] = np.column_stack([branches.ratio, branches.shift_deg])
    branch[:, [idx_brch.BR_STATUS, idx_brch.ANGMIN, idx_brch.ANGMAX]] = 1, -360, 360
    for rating in settings["feeder.ratings"]:
        branch[branches.name.index(rating["branch"]), idx_brch.RATE_A] = rating["rating_kva"] / KW_PER_MW

    limits = [(feeder.slack, -UNLIMITED_MW, UNLIMITED_MW, UNLIMITED_MW)]
    costs = [(0.0, settings["substation.price_per_mwh"])]
    for generator in settings["generators"]:
        unit = generator["conventional"]
        most = unit["p_max_kw"] / KW_PER_MW, unit["q_max_kvar"] / KW_PER_MW
        limits.append((buses.name.index(generator["bus"]), 0.0, *most))
        costs.append((unit["cost_per_mw2h"], unit["cost_per_mwh"]))
    gen = np.zeros((len(limits), idx_gen.APF + 1))
    gen[:, [idx_gen.GEN_BUS, idx_gen.PMIN, idx_gen.PMAX, idx_gen.QMAX]] = limits
    gen[:, idx_gen.QMIN] = -gen[:, idx_gen.QMAX]
    gen[:, [idx_gen.VG, idx_gen.MBASE, idx_gen.GEN_STATUS]] = feeder.slack_voltage_pu, 1, 1
    # A polynomial, with no start-up or shut-down cost, and three coefficients.
    gencost = np.array([(2, 0, 0, 3, *cost, 0) for cost in costs])
    tables = {"bus": bus, "branch": branch, "gen": gen, "gencost": gencost}
    return {"version": "2", "baseMVA": BASE_KVA / KW_PER_MW, **tables}


def reference(feeder: Feeder, settings: Settings) -> dict[str, Any] | None:
    for tolerance in TOLERANCES:
        tight = {f"PDIPM_{name}TOL": tolerance for name in ("FEAS", "GRAD", "COMP", "COST")}
        solution = opf(pypower_case(feeder, settings), ppoption(**QUIET, **tight))
        if solution["success"]:
            return solution
    return None


def compare(source: Path, seed: int) -> Agreement | None:
    """One trial. None where PYPOWER does not converge."""
    feeder = read_feeder(source).feeder
    settings = draw_settings(feeder, np.random.default_rng(seed))
    if (solution := reference(feeder, settings)) is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "scenario.yaml").write_text("horizon: {slots: 1}")
        fixed = {"aggregators.households": 0, "aggregators.fixed_load": "nominal"}
        network = {"feeder.source": str(source.resolve()), "feeder.model": "ac"}
        plain = {"feeder.file_generators": False, "feeder.file_ratings": False}
        case = build_case(load_scenario(path, fixed | network | plain | settings))
    clearing = InlineMarket(case).clear(0)
    bus, branch = solution["bus"], solution["branch"]
    held = np.delete(bus[:, [idx_bus.MU_VMIN, idx_bus.MU_VMAX]], feeder.slack, axis=0)
    return Agreement(
        status=clearing.status,
        rounds=len(clearing.rounds),
        active_per_mwh=np.abs(clearing.active_per_mwh[:, 0] - bus[:, idx_bus.LAM_P]).max(),
        reactive_per_mvarh=np.abs(clearing.reactive_per_mvarh[:, 0] - bus[:, idx_bus.LAM_Q]).max(),
        voltage_pu=np.abs(clearing.voltage_pu[:, 0] - bus[:, idx_bus.VM]).max(),
        binding_voltages=int((held > BINDING_MULTIPLIER).sum()),
        binding_ratings=int((branch[:, [idx_brch.MU_SF, idx_brch.MU_ST]] > BINDING_MULTIPLIER).sum()),
    )


def with_ties_closed(source: Path, folder: Path) -> list[Path]:
    """A copy in `folder` with every branch in service, if the feeder has one that is not."""
    text, ties = re.subn(r"(?<=\s)0(?=\s+-360\s+360\s*;)", "1", source.read_text())
    if not ties:
        return []
    (closed := folder / f"{source.stem}-meshed.m").write_text(text)
    return [closed]
