"""TV-L1 on a 384³ volume through the command: one rank, two ranks, and state on disk."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import skimage.data

from benchmarks._timing import print_table

_SIDE = 384
_STATE_BYTES = 4 * 4 * _SIDE**3  # x and three components of y, in float32
_COMMAND = """
import sys
import torch
from torchpdhg.cli import main

status = main(sys.argv[1:]) if sys.argv[1:] else 0
with open("/proc/self/status") as lines:
    peak = next(int(line.split()[1]) * 1024 for line in lines if line.startswith("VmHWM"))
sys.stdout.write('{"peak": %d}\\n' % peak)
sys.exit(status)
"""


def run() -> None:
    header = ["run", "iterations", "solve, s", "whole command, s", "peak per process, MB"]
    with tempfile.TemporaryDirectory() as folder:
        print_table(header, _rows(Path(folder)))


def _rows(folder: Path) -> Iterator[list[object]]:
    rng, camera = np.random.default_rng(0), skimage.data.camera()
    volume = np.stack([camera[i // 3 :, i // 4 :][:_SIDE, :_SIDE] for i in range(_SIDE)])
    np.save(folder / "in.npy", np.float32(volume / 255 + rng.normal(0, 0.05, volume.shape)))
    np.save(folder / "small.npy", np.float32(volume[:8, :8, :8]))
    (script := folder / "command.py").write_text(_COMMAND)
    flags = ["-o", folder / "out.npy", "--spatial-dims", "3", "--device", "cpu", "--json"]
    bare = _records([script], threads=1)[0]["peak"]
    _records([script, "denoise", folder / "small.npy", *flags], threads=1)  # compiles the kernels

    torchrun = ["-m", "torch.distributed.run", "--master-addr", "127.0.0.1", "--nproc-per-node"]
    cap = _STATE_BYTES // 4
    for name, launcher, more, threads in (
        ("one rank of one thread", [*torchrun, 1], [], 1),
        ("two ranks of one thread", [*torchrun, 2], [], 1),
        ("one process of two threads, no torchrun", [], [], 2),
        (
            f"the same, `--max-memory` {cap / 1e6:.0f} MB, cut short",
            [],
            ["--max-memory", cap, "--max-iter", 40, "--tol", 0],
            2,
        ),
    ):
        started = time.perf_counter()
        records = _records(
            [*launcher, script, "denoise", folder / "in.npy", *flags, *more], threads
        )
        whole = time.perf_counter() - started
        (solved,) = (record for record in records if "gap" in record)
        peak = max(record.get("peak", 0) for record in records) - bare
        yield [
            name,
            solved["iterations"],
            f"{solved['seconds']:.1f}",
            f"{whole:.1f}",
            f"{peak / 1e6:.0f}",
        ]


def _records(arguments: list[object], threads: int) -> list[dict]:
    environment = os.environ | {"OMP_NUM_THREADS": str(threads)}
    printed = subprocess.check_output([sys.executable, *map(str, arguments)], env=environment)
    return [json.loads(line) for line in printed.splitlines()]
