"""How far the balanced equivalent of OpenDSS models is from OpenDSS itself, at three load levels.

    python benchmarks/feeder_agreement.py MASTER.dss...

OpenDSS compiles each master by itself here, so pass only files that you trust.
"""

import os
import sys
from pathlib import Path

import numpy as np
from opendssdirect import dss

from feedermarket.dno.network.nominal import nominal_flow
from feedermarket.formats.feeders import read_feeder
from feedermarket.formats.feeders.nominal import by_name, losses_kw

LOAD_LEVELS = (1.0, 0.6, 0.3)


def opendss_flow(master: Path, load_level: float) -> tuple[dict[str, float], float]:
    """Each bus's mean voltage over its phases, and the losses in kW, coming down from nominal load."""
    dss.Basic.AllowChangeDir(False)
    dss.Commands(["clear", "set defaultbasefrequency=60", f'redirect "{master.resolve()}"'])
    dss.Commands(["set maxiterations=200 maxcontroliter=200", "solve", "batchedit load..* status=variable"])
    dss.Commands([f"set loadmult={load_level} tolerance=1e-7", "solve"])
    voltage_pu = {}
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        magnitudes = np.array(dss.Bus.puVmagAngle()[::2])
        voltage_pu[bus] = float(magnitudes[np.array(dss.Bus.Nodes()) <= 3].mean())
    return voltage_pu, dss.Circuit.Losses()[0] / 1000


def processor_seconds() -> float:
    """With those of the child processes, where OpenDSS runs."""
    return sum(os.times()[:4])


def main(masters: list[Path]) -> None:
    read_feeder(masters[0])  # Loads the libraries and compiles the power flow, which is not timed.
    print("| Model | Buses | Import, s | 100% load | 60% | 30% | Losses, kW (OpenDSS) |")
    for master in masters:
        started = processor_seconds()
        feeder = read_feeder(master).feeder
        cells, losses = [master.name, f"{feeder.size:,}", f"{processor_seconds() - started:.1f}"], []
        for level in LOAD_LEVELS:
            flow, (theirs, their_losses_kw) = nominal_flow(feeder, level), opendss_flow(master, level)
            ours = by_name(feeder, flow.voltage_pu)
            errors = np.abs([ours[bus] - pu for bus, pu in theirs.items() if bus in ours])
            cells.append(f"{errors.mean():.4f} / {errors.max():.3f}")
            losses.append(f"{losses_kw(feeder, flow):.4g} ({their_losses_kw:.4g})")
        print("|", " | ".join([*cells, losses[0]]), "|")


if __name__ == "__main__":
    main([Path(argument) for argument in sys.argv[1:]])
