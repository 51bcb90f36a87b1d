"""Solve seeded random problems, and check every claim against an independent solver.

    python scripts/sweep.py images --count 1000
    python scripts/sweep.py programs --first 17 --count 1 --verbose

It needs the extra `test`, and exits with 1 if a gap, a "converged" or a status was false.
"""

import argparse
import sys
from collections import Counter
from importlib import import_module
from pathlib import Path


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("family", choices=("images", "programs"))
    parser.add_argument("--count", type=int, default=1000, help="how many problems to draw")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first")
    parser.add_argument("--verbose", action="store_true", help="list every problem")
    arguments = parser.parse_args()

    sys.path.insert(0, str(Path(__file__).parents[1]))
    check = import_module(f"scripts.sweeps.{arguments.family}").check
    outcomes, faults = Counter[str](), 0
    for seed in range(arguments.first, arguments.first + arguments.count):
        problem, outcome, fault = check(seed)
        outcomes[outcome] += 1
        faults += fault is not None
        if fault or arguments.verbose:
            print(f"{seed}: {problem}: {outcome}{f'; FAULT: {fault}' if fault else ''}", flush=True)
    for outcome, count in outcomes.most_common():
        print(f"{count:6} {outcome}")
    print(f"{faults:6} faults")
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
