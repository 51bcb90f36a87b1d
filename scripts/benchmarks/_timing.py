"""What the benchmarks share: a clock, a memory gauge and a table."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TypeVar

ROOT = Path(__file__).resolve().parents[2]
# The folder of the public data sets; rows that need a missing file are skipped.
DATA = Path(os.environ.get("TORCHPDHG_DATA", ROOT.parent / "shared" / "data"))

T = TypeVar("T")


def fastest(work: Callable[[], T], repeats: int = 5, budget: float = 3.0) -> tuple[float, T]:
    """Return the least wall time of some calls, and the result. `budget` is in seconds."""
    times: list[float] = []
    while not times or (len(times) < repeats and sum(times) < budget):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def in_turns(works: Sequence[Callable[[], object]], repeats: int = 7) -> list[float]:
    """Return the least time of each. Taking turns, all meet the machine's quiet moments."""
    rounds = [[fastest(work, 1)[0] for work in works] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def peak_bytes(setup: str, work: str) -> int:
    """Return how far `work` raises the resident memory of a new process after `setup`, on Linux.

    A higher peak during `setup` would count too, so `setup` should make no large temporaries.
    """
    program = f"""
{setup}
def _status(field):
    with open("/proc/self/status") as lines:
        return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(field))
_before = _status("VmRSS")
{work}
print(_status("VmHWM") - _before)
"""
    output = subprocess.run([sys.executable, "-c", program], check=True, stdout=subprocess.PIPE)
    return int(output.stdout.split()[-1])


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
