"""What an iteration of each kind of work asks of a device, and the most that it may."""

from functools import partial
from typing import NamedTuple

import torch

from tests.cuda.watch import one_iteration, watching
from tests.pretend import PretendDevice
from torchpdhg._solver.backends import select_backend
from torchpdhg._solver.options import Options
from torchpdhg._solver.run import run
from torchpdhg.cli import _selftest_cases as cases
from torchpdhg.cli._selftest_cases import Setting
from torchpdhg.operators import Custom

CASES = cases.CASES | {
    "denoising, tgv, 3D": partial(cases._denoising, dims=3, regularizer="tgv"),
    "deblurring, motion, zeros, tgv": partial(
        cases._restoration, partial(cases._MOTION, "zeros"), regularizer="tgv"
    ),
    "an operator of one's own": partial(
        cases._restoration,
        lambda s: Custom(lambda x: (x + x.roll(1, 0)).mT, s.shape(), device=s.device),
    ),
}
# By the start of a name. The rest may take three more than their operator does by itself.
LIMITS = {"denoising, tgv": 2, "denoising, backward": 2, "denoising": 1, "sparse": 4}
LIMITS |= dict.fromkeys(["deblurring", "zoom", "MRI"], 12)


class Counts(NamedTuple):
    operations: float
    limit: int
    bytes: float


def counts(structure, name, backend="triton", anchored=False):
    limit = next((most for start, most in LIMITS.items() if name.startswith(start)), None)
    operations, moved = one_iteration(structure, select_backend(structure, backend), anchored)
    if limit is None:
        K, x = structure.problem.K, structure.start().x
        with watching() as log:
            K.adjoint(K.apply(x))
        limit = len(log) + 3
    return Counts(operations, limit, moved)


def structure_of_case(name, size, device="cpu"):
    return CASES[name](Setting(size, torch.float32, torch.device(device))).structure


def waits(name):
    """Return how often the host waits for each further iteration, and for a check."""

    def in_a_block(length):
        def stop_at_the_third(_):
            marks.append(len(gpu.waits))
            return len(marks) == 3

        marks, options = [], Options(tol=0, check_every=length)
        run(structure_of_case(name, 16, gpu.device), options, callback=stop_at_the_third)
        return marks[2] - marks[1]

    with PretendDevice("cuda") as gpu:
        short, long = map(in_a_block, (1, 2))
    return long - short, 2 * short - long
