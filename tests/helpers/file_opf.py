"""Random MATPOWER cases and pandapower networks, with the optimum that their own programs find."""

import copy
import logging
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pytest

import feedermarket

COST_BOUND = 1e-4
PRICE_BOUND_PER_MWH = 0.1
TOLERANCES = (1e-10, 1e-9, 1e-8)
"""Of the interior-point method, tried in turn. Its default leaves errors of the size being measured."""

MOST_ITERATIONS = 60
"""It needs about 25, and would spend long on a draw that has no solution."""
SCENARIO = """\
horizon: {slots: 1}
feeder: {source: %s, voltage_pu: file}
aggregators: {households: 0, fixed_load: nominal}
"""

Random = np.random.Generator


@dataclass(frozen=True)
class Optimum:
    cost_per_h: float
    prices_per_mwh: dict[str, float]
    solved: Any


@dataclass(frozen=True)
class Agreement:
    status: str
    cost_error: float
    """Relative."""
    price_error_per_mwh: float
    notes: frozenset[str]

    @property
    def within_bounds(self) -> bool:
        close = self.cost_error <= COST_BOUND and self.price_error_per_mwh <= PRICE_BOUND_PER_MWH
        return self.status == "cleared" and close


def _tight(tolerance: float) -> dict[str, float]:
    return {f"PDIPM_{name}TOL": tolerance for name in ("FEAS", "GRAD", "COMP", "COST")} | {
        "PDIPM_MAX_IT": MOST_ITERATIONS
    }


def _parents(random: Random, size: int) -> list[int]:
    return [int(random.integers(max(bus - 3, 0), bus)) for bus in range(1, size)]


def _rising_costs(random: Random, least_mw: float, most_mw: float, cheapest: float) -> list[list[float]]:
    """Two or three ranges of power, each with its cost per MWh."""
    edges = np.linspace(least_mw, most_mw, random.integers(3, 5))
    costs = cheapest + np.cumsum(random.uniform(3, 25, len(edges) - 1))
    return np.column_stack([edges[:-1], edges[1:], costs]).tolist()


class Matpower:
    file = "case.m"

    @staticmethod
    def draw(random: Random) -> dict[str, Any]:
        size, base_mva, source_pu = (
            int(random.integers(6, 15)),
            random.choice([1, 10, 100]),
            random.uniform(1, 1.04),
        )
        numbers = np.sort(random.choice(np.arange(1, 99), size, replace=False))
        bus = np.tile([0, 1, 0, 0, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9], (size, 1))
        bus[:, 0], bus[1:, 2] = numbers, random.uniform(0.1, 0.7, size - 1)
        bus[:, 3] = bus[:, 2] * random.uniform(0.1, 0.5, size)
        bus[random.integers(1, size), 4:6] = random.uniform(0, 0.02), random.uniform(0, 0.3)
        bus[0, [1, 11, 12]] = 3, source_pu, source_pu
        ends = [*zip(_parents(random, size), count(1)), (1, size - 1)]
        branch = np.zeros((len(ends), 13))
        branch[:, :2], branch[:, 10:] = numbers[np.array(ends)], (1, -360, 360)
        branch[:, 2:4] = base_mva * random.uniform(0.001, 0.004, (len(ends), 2))
        branch[:, 4], branch[:, 5] = random.uniform(0, 0.01, len(ends)) / base_mva, 50
        branch[0, 8] = random.uniform(0.98, 1.02)
        branch[-1, 9:11] = random.uniform(-0.2, 0.2), random.integers(2)

        def cost(least_mw: float, most_mw: float, linear: float) -> list[float]:
            if random.random() < 0.6:
                return [2, 0, 0, 3, random.uniform(0.5, 8), linear, random.uniform(0, 20)]
            lower, upper, slopes = np.array(_rising_costs(random, least_mw, most_mw, linear - 15)).T
            money = lower[0] * slopes[0] + np.append(0, np.cumsum(slopes * (upper - lower)))
            return [1, 0, 0, len(money), *np.column_stack([np.append(lower[0], upper), money]).ravel()]

        # Bus, QMAX, QMIN, status, PMAX and PMIN.
        units, costs = [(0, 20, -20, 1, 20, -20)], [cost(-20, 20, random.uniform(40, 80))]
        for at in random.integers(0, size, random.integers(2, 5)):
            most, reactive = random.uniform(0.4, 2), random.uniform(0.05, 0.5)
            units.append((at, reactive, -reactive / 2, 1, most, most * random.choice([0, 0, 0.2])))
            costs.append(cost(0, most, random.uniform(30, 110)))
        for at in random.integers(1, size, random.integers(1, 3)):
            most, ratio = random.uniform(0.2, 1), random.uniform(-0.3, 0.6)
            units.append((at, max(-ratio * most, 0), min(-ratio * most, 0), 1, 0, -most))
            costs.append(cost(-most, 0, random.uniform(50, 130)))
        bus[[at for at, *_ in units[1:3] if at], 1] = 2
        bus[0, 8] = random.uniform(-30, 30)
        if free := sorted(set(range(size)) - {each[0] for each in units}):  # A second source, switched off.
            bus[free[-1], 1] = 3
            units.append((free[-1], 9, -9, 0, 9, 0))
            costs.append(cost(0, 9, 1))
        gen = np.zeros((len(units), 21))
        gen[:, [0, 3, 4, 7, 8, 9]], gen[:, 5], gen[:, 6] = units, source_pu, base_mva
        gen[:, 0] = numbers[gen[:, 0].astype(int)]
        gencost = np.array([row + [0] * (12 - len(row)) for row in costs], float)
        return {
            "version": "2",
            "baseMVA": float(base_mva),
            "bus": bus,
            "gen": gen,
            "branch": branch,
            "gencost": gencost,
        }

    @staticmethod
    def tighten(case: dict[str, Any], solved: dict[str, Any], random: Random) -> None:
        share = random.uniform(0.85, 0.99, 3)
        power, reactive = solved["gen"][0, 1:3]
        if random.random() < 0.5:
            case["gen"][0, 8 if power > 0 else 9] = share[0] * power
        if random.random() < 0.3:
            case["gen"][0, 3 if reactive > 0 else 4] = share[1] * reactive
        if random.random() < 0.6:
            line = random.integers(len(case["branch"]) - 1)
            case["branch"][line, 5] = share[2] * np.hypot(*solved["branch"][line, 13:15])
        if random.random() < 0.5:
            case["bus"][1:, 12] = solved["bus"][1:, 7].min() + random.uniform(0, 0.002)
        elif random.random() < 0.6:
            at = random.integers(1, len(case["bus"]))
            case["bus"][at, 11] = solved["bus"][at, 7] - random.uniform(0, 0.002)

    @staticmethod
    def solve(case: dict[str, Any]) -> Optimum | None:
        from pypower.api import opf, ppoption, totcost

        case = copy.deepcopy(case)
        # PYPOWER's OPF would fix the angle at a dead source, which its power flow takes for a load bus.
        live = case["gen"][case["gen"][:, 7] > 0, 0]
        case["bus"][~np.isin(case["bus"][:, 0], live), 1] = 1
        for tolerance in TOLERANCES:
            solved = opf(copy.deepcopy(case), ppoption(VERBOSE=0, OUT_ALL=0, **_tight(tolerance)))
            if solved["success"]:
                # Its own total leaves out a polynomial cost that the first generator alone has.
                cost = totcost(solved["gencost"], solved["gen"][:, 1]) @ (solved["gen"][:, 7] > 0)
                return Optimum(cost, {f"{row[0]:.0f}": row[13] for row in solved["bus"]}, solved)
        return None

    @staticmethod
    def write(case: dict[str, Any], path: Path) -> None:
        lines = ["function mpc = drawn", "mpc.version = '2';", f"mpc.baseMVA = {case['baseMVA']};"]
        for name in ("bus", "gen", "branch", "gencost"):
            lines += [
                f"mpc.{name} = [",
                *(" ".join(map(repr, row)) + ";" for row in case[name].tolist()),
                "];",
            ]
        path.write_text("\n".join(lines))

    @staticmethod
    def noted() -> dict[str, Callable[[Any], object]]:
        """By the words that the note must hold."""

        def setting(matrix: str, row: int, columns: list[int], *values: float) -> Callable[[Any], object]:
            return lambda case: case[matrix][row].put(columns, values)

        return {
            "ANGMAX": setting("branch", 0, [11, 12], -0.2, 0.2),
            "RATE_B": setting("branch", 0, [6], 0.1),
            "RAMP_10": setting("gen", 1, [17], 0.01),
            "STARTUP": setting("gencost", 1, [1], 100),
            "VMIN and VMAX": setting("bus", 0, [11, 12], 1.08, 0.95),
        }


class Pandapower:
    file = "net.json"

    @staticmethod
    def draw(random: Random) -> Any:
        import pandapower as pp

        net, size = pp.create_empty_network(sn_mva=random.choice([1, 10])), int(random.integers(6, 13))
        pp.create_buses(net, size + 1, [20] * size + [110], min_vm_pu=0.9, max_vm_pu=1.1)
        Pandapower.add_transformer(net, size, random)
        for start, end in [*zip(_parents(random, size), count(1)), (1, size - 1)]:
            impedance = random.uniform(0.2, 0.5, 2)
            rating = {
                "max_loading_percent": 100,
                "parallel": random.integers(1, 3),
                "df": random.uniform(0.8, 1),
                "g_us_per_km": random.uniform(0, 2),
            }
            pp.create_line_from_parameters(
                net, start, end, random.uniform(1, 4), *impedance, 100, 0.6, **rating
            )
        pp.create_switch(net, size - 1, size - 1, "l", closed=bool(random.integers(2)))
        pp.create_shunt(net, random.integers(size), -random.uniform(0, 0.15), 0.002, 21, step=2, max_step=3)
        Pandapower.add_spurs(net, size, random)
        pp.create_loads(
            net, range(1, size), random.uniform(0.1, 0.7, size - 1), 0.1, scaling=random.uniform(0.7, 1)
        )
        pp.create_sgen(net, random.integers(size), 0.3, 0.05, scaling=0.8, max_p_mw=2, controllable=False)
        piecewise = random.random() < 0.4  # pandapower cannot mix these with quadratic costs.

        def add(kind: str, least_mw: float, most_mw: float, linear: float, **more: Any) -> None:
            reactive = 20 if kind == "ext_grid" else random.uniform(0.05, 0.4)
            limits = {
                "min_p_mw": least_mw,
                "max_p_mw": most_mw,
                "min_q_mvar": -reactive / 2,
                "max_q_mvar": reactive,
            }
            index = getattr(pp, f"create_{kind}")(net, **limits, **more)
            sign = -1 if kind == "load" else 1
            if kind == "sgen" and random.random() < 0.15:
                return
            if not piecewise:
                terms = {"cp0_eur": random.uniform(0, 20), "cp2_eur_per_mw2": sign * random.uniform(0.5, 8)}
                pp.create_poly_cost(net, index, kind, sign * linear, **terms)
            elif kind == "load":
                pp.create_pwl_cost(net, index, kind, [[least_mw, most_mw, -linear]])
            else:
                pp.create_pwl_cost(net, index, kind, _rising_costs(random, least_mw, most_mw, linear - 15))

        add("ext_grid", -20, 20, random.uniform(40, 80), bus=size, vm_pu=random.uniform(1, 1.04))
        buses = iter(random.permutation(size))
        for kind in ("gen", "sgen", "load", *random.choice(["gen", "sgen", "load"], 2)):
            most, linear = random.uniform(0.4, 1.5), random.uniform(30, 120)
            more = {"min_vm_pu": 0.92, "max_vm_pu": 1.06} if kind == "gen" else {}
            add(
                kind,
                most * random.choice([0, 0, 0.2]),
                most,
                linear,
                bus=next(buses),
                p_mw=most / 2,
                controllable=True,
                **more,
            )
        return net

    @staticmethod
    def add_transformer(net: Any, high: int, random: Random) -> None:
        import pandapower as pp

        tap = {"tap_neutral": 0, "tap_pos": random.integers(-2, 3), "tap_step_percent": 1}
        both = {"tap_changer_type": "Ratio", "max_loading_percent": 100, "pfe_kw": 14, "i0_percent": 0.1}
        both |= tap | {"vn_hv_kv": 110, "tap_side": random.choice(["hv", "lv"])}
        if random.random() < 0.7:
            own = {"sn_mva": 25, "vn_lv_kv": random.choice([20, 20.4]), "vk_percent": 12, "vkr_percent": 0.3}
            own |= {"parallel": random.integers(1, 3), "df": random.uniform(0.8, 1), "shift_degree": 30}
            pp.create_transformer_from_parameters(net, high, 0, **both, **own)
            return
        third = pp.create_bus(net, 10, min_vm_pu=0.9, max_vm_pu=1.1)
        pp.create_load(net, third, 0.4, 0.1)
        own = {"vn_mv_kv": 20, "vn_lv_kv": 10}
        for side, mva in (("hv", 25), ("mv", 20), ("lv", 10)):
            own |= {f"sn_{side}_mva": mva, f"vk_{side}_percent": 10, f"vkr_{side}_percent": 0.3}
        pp.create_transformer3w_from_parameters(net, high, 0, third, **both, **own)

    @staticmethod
    def add_spurs(net: Any, size: int, random: Random) -> None:
        """The rarer branches and loads."""
        import pandapower as pp

        behind, fused = pp.create_buses(net, 2, 20, min_vm_pu=0.9, max_vm_pu=1.1)
        pp.create_impedance(net, random.integers(size), behind, 0.02, 0.05, 20)
        pp.create_switch(net, random.integers(size), fused, "b")
        pp.create_ward(net, behind, 0.1, 0.03, 0.05, 0.02)
        pp.create_motor(net, fused, 0.2, 0.85, efficiency_percent=92, loading_percent=80)
        pp.create_load(net, behind, 5, in_service=False)

    @staticmethod
    def tighten(net: Any, solved: Any, random: Random) -> None:
        share = random.uniform(0.85, 0.99, 4)
        power, reactive = solved.res_ext_grid.loc[0, ["p_mw", "q_mvar"]]
        if random.random() < 0.4:
            net.ext_grid["max_p_mw" if power > 0 else "min_p_mw"] = share[0] * power
        elif random.random() < 0.6:
            kind = "trafo" if len(net.trafo) else "trafo3w"
            net[kind]["max_loading_percent"] = share[3] * solved[f"res_{kind}"].loading_percent
            # A rating that binds differs from runopp's with these. They are among the noted fields.
            net[kind]["pfe_kw"], net.trafo["vn_lv_kv"] = 0.0, 20.0
        if random.random() < 0.3:
            net.ext_grid["max_q_mvar" if reactive > 0 else "min_q_mvar"] = share[1] * reactive
        if random.random() < 0.6:
            line = random.integers(len(net.line) - 1)
            net.line.loc[line, "max_loading_percent"] = share[2] * solved.res_line.loading_percent[line]
            net.line.loc[line, "g_us_per_km"] = 0.0
        if random.random() < 0.3:
            net.bus.loc[net.bus.vn_kv == 20, "min_vm_pu"] = solved.res_bus.vm_pu.min() + random.uniform(
                0, 0.002
            )
            net.gen["min_vm_pu"] = net.bus.min_vm_pu.max()
        elif random.random() < 0.4:
            net.gen["max_vm_pu"] = solved.res_gen.vm_pu - random.uniform(0, 0.002)

    @staticmethod
    def solve(net: Any) -> Optimum | None:
        import pandapower as pp

        logging.getLogger("pandapower").setLevel(logging.CRITICAL)
        for tolerance in TOLERANCES:
            solved = copy.deepcopy(net)
            try:
                pp.runopp(solved, numba=False, **_tight(tolerance))
            except pp.OPFNotConverged:
                continue
            return Optimum(
                solved.res_cost, {str(bus): price for bus, price in solved.res_bus.lam_p.items()}, solved
            )
        return None

    @staticmethod
    def write(net: Any, path: Path) -> None:
        import pandapower as pp

        pp.to_json(net, str(path))

    @staticmethod
    def noted() -> dict[str, Callable[[Any], object]]:
        import pandapower as pp

        def setting(table: str, column: str, value: object) -> Callable[[Any], object]:
            return lambda net: net[table].__setitem__(column, value)

        limits = {"min_p_mw": -0.2, "max_p_mw": 0.2, "min_q_mvar": 0, "max_q_mvar": 0}
        return {
            "ext_grid controllable": setting("ext_grid", "controllable", True),
            "does not hold the voltage": setting("gen", "controllable", False),
            "cq1_eur_per_mvar": setting("poly_cost", "cq1_eur_per_mvar", 2.0),
            "Batteries": lambda net: pp.create_storage(
                net, 2, 0, 1, soc_percent=50, controllable=True, **limits
            ),
            "max_loading_percent": lambda net: net.line.pop("max_loading_percent"),
            "no cost for the grid": lambda net: [
                table.drop(table.index[table.et == "ext_grid"], inplace=True)
                for table in (net.poly_cost, net.pwl_cost)
            ],
            "iron losses": lambda net: [setting(kind, "pfe_kw", 20.0)(net) for kind in ("trafo", "trafo3w")],
            "those of the windings": setting("trafo", "vn_lv_kv", 20.4),
            "leave open": setting("gen", "max_q_mvar", np.nan),
            "by the bundled weather": setting("sgen", "type", "PV"),
        }


FORMATS: dict[str, Any] = {"matpower": Matpower, "pandapower": Pandapower}


def drawn(form: Any, seed: int) -> tuple[Any, Optimum]:
    """The first draw that the format's own OPF solves."""
    random = np.random.default_rng(seed)
    with warnings.catch_warnings(action="ignore"):
        while True:
            if loose := form.solve(network := form.draw(random)):
                form.tighten(network, loose.solved, random)
                if optimum := form.solve(network):
                    return network, optimum


def compare(form: Any, network: Any, optimum: Optimum) -> Agreement:
    with tempfile.TemporaryDirectory() as folder:
        form.write(network, Path(folder) / form.file)
        (path := Path(folder) / "scenario.yaml").write_text(SCENARIO % form.file)
        result = feedermarket.run(path, placement="inline")
    prices = result.prices.set_index("bus").active_per_mwh
    return Agreement(
        result.status,
        abs(result.dispatch.cost.sum() / optimum.cost_per_h - 1),
        # A bus behind a closed switch is merged, and has no row.
        max(abs(prices[bus] - price) for bus, price in optimum.prices_per_mwh.items() if bus in prices),
        frozenset(result.summary["notes"]),
    )


def with_noted_field(form: Any, network: Any, seed: int, notes_without: frozenset[str]) -> tuple[str, str]:
    """The words that a note must hold, and the outcome."""
    words, change = list(form.noted().items())[seed % len(form.noted())]
    change(network := copy.deepcopy(network))
    with warnings.catch_warnings(action="ignore"):
        optimum = form.solve(network)
    if optimum is None:
        return words, "no optimum"
    result = compare(form, network, optimum)
    named = any(words in note for note in result.notes - notes_without)
    return words, "agrees" if result.within_bounds else "named" if named else "SILENT"


def pandapower_net(points):
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    near, far = pp.create_buses(net, 2, 20, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_pwl_cost(net, pp.create_ext_grid(net, near), "ext_grid", [[-100, 100, 70]])
    pp.create_line_from_parameters(net, near, far, 2, 0.4, 0.4, 0, 0.4)
    unit = pp.create_sgen(net, far, 0, min_p_mw=0, max_p_mw=1, controllable=True)
    pp.create_pwl_cost(net, unit, "sgen", points)
    return pp, net
