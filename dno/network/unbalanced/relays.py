"""What a regulator's and a capacitor's relay ask for, by the rules of OpenDSS's RegControl and CapControl."""

import numpy as np

from feedermarket.dno.network.circuit import CapacitorSwitch, TapChanger
from feedermarket.dno.network.unbalanced.sensors import Readings
from feedermarket.messages.arrays import Bools, Floats, Ints


def taps_wanted(changer: TapChanger, readings: Readings, taps: Ints) -> Floats:
    """By slot, the taps that would reach the set point, and none inside the band."""
    volts = readings.volts(changer.pt)
    amperes = readings.amperes(changer.ct).reshape(-1, *volts.shape).sum(axis=0)
    phase = (np.argmin if changer.pt_phase == "min" else np.argmax)(np.abs(volts), axis=0)
    slots = np.arange(len(taps))
    local, current = volts[phase, slots] / changer.pt_ratio, -amperes[phase, slots] / changer.ct_primary_a
    backwards = np.zeros(len(taps), bool)
    if changer.in_reverse != "ignore":
        backwards = readings.kva(changer.terminal).real > changer.reverse_kw

    if changer.remote_pt:
        sensed = np.abs(readings.volts(changer.remote_pt)[0]) / changer.remote_pt_ratio
    elif changer.compensator_z_v:
        drop = np.where(backwards, changer.reverse_z_v, changer.compensator_z_v)
        sensed = np.abs(np.abs(local) - drop * np.abs(current))
    else:
        forward = complex(changer.compensator_r_v, changer.compensator_x_v)
        drop = np.where(backwards, complex(changer.reverse_r_v, changer.reverse_x_v), forward)
        # OpenDSS compensates in neither direction unless it does so forwards.
        sensed = np.abs(local - drop * current if forward else local)
    facing_source = backwards & (changer.in_reverse == "reverse")
    sensed = np.where(facing_source, sensed / (changer.middle_tap * (1 + taps * changer.step)), sensed)

    error = np.where(backwards, changer.reverse_set_point_v, changer.set_point_v) - sensed
    error[np.abs(error) <= np.where(backwards, changer.reverse_band_v, changer.band_v) / 2] = 0
    # Raising past the limit would only be undone, which OpenDSS repeats until it gives up.
    room = changer.limit_v - np.abs(local)
    error = np.where(room < 0, room, np.minimum(error, room))
    per_tap = changer.winding_volts * changer.step * changer.middle_tap / changer.pt_ratio
    lowers = facing_source | (changer.terminal[0] not in changer.conductors)
    wanted = np.rint(np.where(lowers, -error, error) / per_tap)
    if changer.in_reverse == "neutral":
        return np.where(backwards, round((1 / changer.middle_tap - 1) / changer.step) - taps, wanted)
    return wanted


def switching_wanted(switch: CapacitorSwitch, readings: Readings, bank_on: Bools) -> tuple[Bools, Bools]:
    """By slot, whether it asks for this step to close, and for its bank to open one."""
    volts = _of_phases(np.abs(readings.volts(switch.pt)), switch.pt_phase) if switch.pt else None
    if volts is not None and switch.senses == "voltage":
        closes, opens = volts < switch.on_setting, volts > switch.off_setting
    elif switch.senses == "pf":
        kva = readings.kva(switch.ct)
        factor = np.abs(np.cos(np.angle(kva)))
        factor = np.where(kva.imag < 0, 2 - factor, factor)
        closes = (factor < switch.on_setting) & (kva.imag > switch.least_kvar)
        opens = factor > switch.off_setting
    else:
        sensed = (
            readings.kva(switch.ct).imag
            if switch.senses == "kvar"
            else _of_phases(np.abs(readings.amperes(switch.ct)), switch.ct_phase)
        )
        closes, opens = sensed > switch.on_setting, sensed < switch.off_setting
    if volts is not None:
        closes |= ~bank_on & (volts < switch.override_low_volts)
        opens |= volts > switch.override_high_volts
    opens &= bank_on
    return closes & ~opens, opens


def _of_phases(magnitudes: Floats, which: str) -> Floats:
    if which == "avg":
        return magnitudes.mean(axis=0)
    return magnitudes.min(axis=0) if which == "min" else magnitudes.max(axis=0)
