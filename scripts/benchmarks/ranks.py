"""Linear models on 40 million entries: one process of one thread, and two such ranks."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks._data import text_like
from benchmarks._timing import print_table

SHAPE = 723_090, 20_958, 40_000_000
# Each rank reads its own rows, fits once to a few of them to load the kernels, and reports.
_PROGRAM = """
import json, sys, time
import numpy as np, scipy.sparse, torch.distributed as dist
from torchpdhg import distributed
from torchpdhg.linear_model import *

def status(field):
    with open("/proc/self/status") as lines:
        return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(field))

dist.init_process_group("gloo")
before, folder, model = status("VmRSS"), sys.argv[1], eval(sys.argv[2])
*parts, y = np.load(f"{folder}/{dist.get_rank()} of {dist.get_world_size()}.npz").values()
X = scipy.sparse.csr_array(tuple(parts), shape=(len(y), int(sys.argv[3])))
distributed.fit(model, X[:2000], y[:2000])
dist.barrier()
started = time.perf_counter()
distributed.fit(model, X, y)
figures = time.perf_counter() - started, int(np.max(model.n_iter_)), status("VmHWM") - before
sys.stdout.write(json.dumps(figures) + "\\n")
"""


def run() -> None:
    print("\nPairs are for one rank and for two. Memory is the peak of a rank, with its rows of X.")
    with tempfile.TemporaryDirectory() as folder:
        print_table(["model", "iterations", "seconds", "faster by", "MB"], _rows(Path(folder)))


def _rows(folder: Path) -> Iterator[list[object]]:
    X, y = text_like(*SHAPE)
    alpha = abs(X.T @ (y - y.mean())).max() / len(y) / 100
    for count in 1, 2:
        for rank, rows in enumerate(np.array_split(np.arange(len(y)), count)):
            part = X[rows[0] : rows[-1] + 1]
            np.savez(folder / f"{rank} of {count}", part.data, part.indices, part.indptr, y[rows])
    (folder / "fit.py").write_text(_PROGRAM)
    models = "SparseSVC(tol=1e-3)", f"Lasso({alpha:.3g})", "LogisticRegression(l1_ratio=1)"
    for model in models:
        one, two = (_measure(folder, model, count) for count in (1, 2))
        yield [
            f"`{model}`",
            f"{one[1]:.0f}, {two[1]:.0f}",
            f"{one[0]:.1f}, {two[0]:.1f}",
            f"{one[0] / two[0]:.1f}x",
            f"{one[2] / 1e6:.0f}, {two[2] / 1e6:.0f}",
        ]


def _measure(folder: Path, model: str, ranks: int) -> np.ndarray:
    torchrun = ["-m", "torch.distributed.run", "--master-addr", "127.0.0.1", "--nproc-per-node"]
    arguments = [sys.executable, *torchrun, ranks, folder / "fit.py", folder, model, SHAPE[1]]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    printed = subprocess.check_output(list(map(str, arguments)), env=environment)
    return np.max([json.loads(line) for line in printed.splitlines()], axis=0)
