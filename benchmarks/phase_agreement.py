"""How far the unbalanced circuit of OpenDSS models is from OpenDSS itself, at three load levels.

    python -m benchmarks.phase_agreement MASTER.dss...

OpenDSS compiles each master by itself here, so pass only files that you trust.
"""

import sys
import time
from pathlib import Path

from feedermarket.dno.network.nominal import nominal_circuit_flow
from feedermarket.formats.feeders import read_feeder
from tests.helpers.opendss import (
    LOAD_LEVELS,
    compare,
    load_model,
)


def main(masters: list[Path]) -> None:
    print("| Model | Nodes | Controls | Worst node, p.u. | Losses, kW | Their error | Moved | Flow, ms |")
    for master in masters:
        feeder = read_feeder(master).feeder
        if (circuit := feeder.circuit) is None:
            print(f"| {master.name} | {feeder.no_circuit.problem} |")
            continue
        flows = [nominal_circuit_flow(circuit, feeder.generators, level) for level in LOAD_LEVELS]
        started = time.process_time()
        nominal_circuit_flow(circuit, feeder.generators)
        elapsed_ms = 1000 * (time.process_time() - started)
        load_model(master)
        found = [compare(flow, level) for flow, level in zip(flows, LOAD_LEVELS, strict=True)]
        errors = [abs(flow.losses_kw / each.losses_kw - 1) for flow, each in zip(flows, found, strict=True)]
        print(
            f"| {master.name} | {len(circuit.nodes.bus):,} "
            f"| {len(circuit.tap_changers) + len(circuit.capacitor_switches)} "
            f"| {max(each.worst_pu for each in found):.0e} | {flows[0].losses_kw:,.2f} | {max(errors):.0e} "
            f"| {sum(len(each.moved) for each in found)} | {elapsed_ms:.0f} |"
        )


if __name__ == "__main__":
    main([Path(argument) for argument in sys.argv[1:]])
