"""Random MATPOWER cases and pandapower networks, run from their files, against their own AC OPF.

    python -m benchmarks.file_opf_agreement [--format matpower|pandapower] [--trials 50] [--seed 0]

Each has one slot, and draws among the OPF fields in use (docs/reference/fields.md). Limits are then tightened
around its optimum, so that some bind. It must agree in cost and in every price, whatever its notes say. The
first few are run again with one field that is only noted, and must then agree or gain a note that names that
field. Reactive costs are not among these, since PYPOWER's OPF fails on them.
"""

import argparse
import sys

from tests.helpers.file_opf import (
    FORMATS,
    compare,
    drawn,
    with_noted_field,
)

NOTED_ROUNDS = 2


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--format", choices=FORMATS, action="append")
    parser.add_argument("--trials", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0, help="of the first trial")
    arguments, failures = parser.parse_args(), 0
    for name in arguments.format or FORMATS:
        form, results, outcomes = FORMATS[name], [], []
        print(f"{name}\nseed status              cost    price  with a noted field")
        for seed in range(arguments.seed, arguments.seed + arguments.trials):
            network, optimum = drawn(form, seed)
            results.append(result := compare(form, network, optimum))
            words, outcome = "", ""
            if len(results) <= NOTED_ROUNDS * len(form.noted()):
                words, outcome = with_noted_field(form, network, seed, result.notes)
                outcomes.append(outcome)
            errors = f"{result.cost_error:8.1e} {result.price_error_per_mwh:8.1e}"
            print(f"{seed:4} {result.status:15} {errors}  {outcome:10} {words}", flush=True)
        passed = sum(each.within_bounds for each in results)
        print(
            f"{passed} of {len(results)} agree. Worst cost: {max(each.cost_error for each in results):.2g}; "
            f"worst price: {max(each.price_error_per_mwh for each in results):.2g} per MWh.\n"
            "With a noted field: "
            + ", ".join(f"{outcomes.count(each)} {each}" for each in sorted(set(outcomes)))
        )
        failures += len(results) - passed + outcomes.count("SILENT")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
