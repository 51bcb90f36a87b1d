"""What an iteration asks of a GPU, counted in Triton's interpreter. It needs the tests' extras."""

import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks._timing import print_table

_SIZE = 64


def run() -> None:
    """Start a process of its own, since Triton chooses the interpreter as it is imported."""
    scripts = Path(__file__).parents[1]
    paths = os.pathsep.join(map(str, (scripts, scripts.parent)))
    variables = dict(TRITON_INTERPRET="1", CUDA_VISIBLE_DEVICES="", PYTHONPATH=paths)
    quiet = "-Wignore::RuntimeWarning:triton.runtime.interpreter"
    subprocess.run([sys.executable, quiet, "-m", __name__], env=os.environ | variables, check=True)


def _rows() -> Iterator[list[object]]:
    from tests.cuda.counts import CASES, counts, structure_of_case, waits
    from tests.pretend import PretendDevice

    for name in CASES:
        fused = counts(structure_of_case(name, _SIZE), name)
        with PretendDevice("cuda") as gpu:  # On the CPU, some products would bypass torch.
            plain = counts(structure_of_case(name, _SIZE, gpu.device), name, "torch")
        moved = (f"{found.bytes / _SIZE**2:.0f}" for found in (fused, plain))
        yield [
            name,
            f"{fused.operations:g}",
            fused.limit,
            f"{plain.operations:g}",
            *moved,
            *waits(name),
        ]


if __name__ == "__main__":
    header = [
        "per iteration",
        "operations",
        "at most",
        "in plain torch",
        "bytes per pixel or entry",
    ]
    print_table([*header, "in plain torch", "host waits", "waits per check"], _rows())
