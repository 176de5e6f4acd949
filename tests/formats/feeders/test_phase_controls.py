"""The controls by phase over several slots, within limits, and on a scaled circuit."""

import numpy as np
import pytest
from opendssdirect import dss

from feedermarket.dno.network.circuit import in_parallel, source_voltage_pu, with_source_voltage
from feedermarket.dno.network.nominal import nominal_circuit_flow, own_circuit_injection
from feedermarket.dno.network.unbalanced.admittance import Admittance, Phases
from feedermarket.dno.network.unbalanced.controls import CircuitControls
from feedermarket.dno.network.unbalanced.flow import CircuitGrid, as_power
from feedermarket.formats.feeders import read_feeder
from tests.helpers.opendss import load_model, positions_in_opendss, set_positions
from tests.helpers.phase_models import CONTROLS, TAIL, UNREGULATED, WIRINGS, bank, capacitor, write

pytestmark = pytest.mark.usefixtures("opendss_in_process")

LEVELS = np.array([1.0, 0.2, 0.7, 1.0])


class Day:
    """A model's loads at several levels, on a grid that also has every bus's phases."""

    def __init__(self, folder, text):
        self.master = write(folder, text)
        self.circuit = read_feeder(self.master).feeder.circuit
        phases = Phases(admittance := Admittance(self.circuit))
        measured = tuple(pair for pairs in phases.of_bus for pair in pairs)
        pairs, injection_kva = own_circuit_injection(self.circuit, (), 1.0)
        self.injection_kva = np.vstack([np.zeros((len(measured), 2, 1)), injection_kva]) * LEVELS
        self.controls = CircuitControls(CircuitGrid(admittance, measured + pairs))
        self.buses = np.array(
            [self.circuit.bus_names[self.circuit.nodes.bus[node]] for node, _ in measured + pairs]
        )

    def limits(self, lowest, highest, buses):
        limited = np.isin(self.buses, buses)
        return np.where(limited, lowest, -np.inf), np.where(limited, highest, np.inf)

    def voltage_pu(self, flow, bus):
        return np.abs(flow.across[self.buses == bus])


def rows(positions):
    return np.vstack([positions.taps, positions.capacitors_on])


@pytest.mark.parametrize("name", ["in cascade", "both kinds", "by kvar, in steps", "open delta"])
def test_controls_end_where_opendss_takes_them_from_the_same_start(tmp_path, name):
    day = Day(tmp_path, CONTROLS[name])
    start, flow = day.controls.at_start(1), day.controls.follow_load(day.injection_kva)
    for level, ours in zip(LEVELS, rows(flow.positions).T, strict=True):
        load_model(day.master)
        set_positions(day.circuit, start.taps[:, 0].tolist(), start.capacitors_on[:, 0].tolist())
        dss.Commands([f"set loadmult={level}", "solve"])
        assert ours.tolist() == list(positions_in_opendss(day.circuit).values())


def test_only_the_slots_that_leave_the_band_move(tmp_path):
    day = Day(tmp_path, CONTROLS["both kinds"])
    first = day.controls.follow_load(day.injection_kva)
    injection_kva = day.injection_kva * [0.3, 1.01, 1, 1]
    flow = day.controls.follow_load(injection_kva, first.positions, near=first)
    assert (rows(flow.positions) != rows(first.positions)).any(axis=0).tolist() == [True, False, False, False]
    afresh = day.controls.grid.flow(injection_kva, flow.positions)
    assert flow.voltage == pytest.approx(afresh.voltage, abs=1e-9)
    power = as_power(injection_kva)
    assert flow.voltage_change(power) == pytest.approx(afresh.voltage_change(power), abs=1e-5)


def test_a_capacitor_that_hunts_stays(tmp_path):
    day = Day(tmp_path, UNREGULATED + capacitor("type=kvar on=1300 off=1200"))
    first = day.controls.follow_load(day.injection_kva)
    again = day.controls.follow_load(day.injection_kva, first.positions)
    assert np.array_equal(rows(again.positions), rows(first.positions))


def test_a_regulator_does_not_compensate_past_its_voltage_limit(tmp_path):
    day = Day(tmp_path, bank("vreg=124 r=9 x=9 vlimit=125") + TAIL)
    volts = 120 * day.voltage_pu(day.controls.follow_load(day.injection_kva), "b")
    assert volts[:, 0] == pytest.approx(125, abs=0.4)


@pytest.mark.parametrize("name", ["compensated", "tap on the primary", "open delta"])
def test_a_regulator_keeps_its_own_phases_half_a_tap_inside_the_limits(tmp_path, name):
    day = Day(tmp_path, CONTROLS[name])
    assert day.voltage_pu(day.controls.follow_load(day.injection_kva), "b").max() > 1.02
    flow = day.controls.follow_load(day.injection_kva, limits=day.limits(0.9, 1.02, ["b"]))
    assert day.voltage_pu(flow, "b").max(axis=0) == pytest.approx(1.02 - 0.0075, abs=0.0045)


def test_no_control_leaves_its_span(tmp_path):
    day = Day(tmp_path, CONTROLS["in cascade"])
    usual = day.controls.follow_load(day.injection_kva).positions.stacked()
    span = np.stack([usual + 3, usual + 5])
    held = day.controls.follow_load(day.injection_kva, day.controls.at_start(4).at(span[1]), span=span)
    assert np.array_equal(held.positions.stacked(), span[0])


@pytest.mark.parametrize("name", ["both kinds", "by current", "by power factor", "by voltage"])
def test_feeders_in_parallel_act_as_one(tmp_path, name):
    circuit = read_feeder(write(tmp_path, CONTROLS[name] + "edit line.head normamps=90\n")).feeder.circuit
    many = in_parallel(circuit, 7)
    assert many.conductors.rating_a.min() == 630
    for level in (1.0, 0.3):
        one, all_together = nominal_circuit_flow(circuit, (), level), nominal_circuit_flow(many, (), level)
        assert np.array_equal(rows(all_together.positions), rows(one.positions))
        assert all_together.voltage_pu == pytest.approx(one.voltage_pu)
        assert all_together.losses_kw == pytest.approx(7 * one.losses_kw)


def test_all_sources_follow_the_voltage_that_is_set(tmp_path):
    circuit = read_feeder(write(tmp_path, WIRINGS["two sources"])).feeder.circuit
    assert source_voltage_pu(circuit) == pytest.approx(1.02)
    before, after = (
        nominal_circuit_flow(each, (), 0) for each in (circuit, with_source_voltage(circuit, 0.98))
    )
    assert after.voltage_pu == pytest.approx(before.voltage_pu * 0.98 / 1.02)


def test_a_circuit_without_devices_has_a_flow(tmp_path):
    flow = nominal_circuit_flow(read_feeder(write(tmp_path, bank("vreg=125"))).feeder.circuit)
    assert list(flow.voltage_by_name()["b"].values()) == pytest.approx([125 / 120] * 3, abs=1 / 120)
