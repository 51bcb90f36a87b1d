"""The exact solution of 1-D total-variation denoising, as a start that the first check proves.

The iteration needs about as many steps as the longest flat run has samples. A direct algorithm
takes a few passes along the signal, whatever the weight.
"""

import math
from functools import partial
from itertools import pairwise

import numpy as np
import torch

from torchpdhg._core.state import Point
from torchpdhg._fork import kernel_threads
from torchpdhg._images.fidelities import L1Fidelity, L2Fidelity
from torchpdhg._images.task import Task
from torchpdhg._tensors import NUMPY_DTYPES, Parameter, computable, product, to_host, zeros
from torchpdhg.regularizers import TV, AnisotropicTV

_SAMPLES_PER_THREAD = 2**15  # Fewer are done as soon without waking another thread.


def has_exact_start(task: Task) -> bool:
    """Whether it is TV-L1 or ROF on single signals. A subclass may be something else."""
    parts = [type(part) for _, part in task.regularizer.summands()]
    return (
        task.operator is None
        and task.grid.spatial_dims == 1
        and math.prod(task.grid.channel_shape) == 1
        and type(task.fidelity) in (L1Fidelity, L2Fidelity)
        and parts in ([TV], [AnisotropicTV])
    )


def exact_start(task: Task) -> Point:
    """Return a saddle point of a checked task that `has_exact_start`. It is found on the host."""
    from torchpdhg._images.denoising.signal_l1 import solve_l1
    from torchpdhg._images.denoising.signal_l2 import solve_l2
    from torchpdhg._images.denoising.signal_rows import Signals
    from torchpdhg._threads import run_together

    ((factor, _),), dtype = task.regularizer.summands(), task.data.dtype
    (length,), (spacing,) = task.grid.spatial_shape, task.grid.spacing
    shapes = task.image_shape, task.grid.batch_shape + task.grid.gradient.out_shape
    x, y = (zeros(shape, dtype, torch.device("cpu")) for shape in shapes)
    data = np.ascontiguousarray(to_host(computable(task.data))).reshape(-1, length)
    lam, weight = (_as_rows(w, task) for w in (task.data_weight, product(factor, task.weight)))
    signals = Signals(data, lam, weight, *(part.numpy().reshape(-1, length) for part in (x, y)))

    threads = max(min(kernel_threads(), len(data), data.size // _SAMPLES_PER_THREAD), 1)
    cuts = [len(data) * part // threads for part in range(threads + 1)]
    shares = [Signals(*(array[first:end] for array in signals)) for first, end in pairwise(cuts)]
    solve = solve_l2 if task.fidelity.is_quadratic else solve_l1
    run_together([partial(solve, share, spacing) for share in shares])

    if box := task.bounds:
        # Clipping merges levels and reverses no jump, so the same y proves the clipped solution.
        ends = (_as_rows(end, task) for end in (box.lower, box.upper))
        signals.x.clip(*ends, out=signals.x)
    return Point(x.to(task.data.device), y.to(task.data.device))


def _as_rows(values: Parameter, task: Task) -> np.ndarray:
    """Give each signal a row. It has one entry if the values are constant along it."""
    dtype, leading = NUMPY_DTYPES[task.data.dtype], task.image_shape[:-1]
    array = to_host(computable(values)) if isinstance(values, torch.Tensor) else np.array(values)
    if array.dtype != dtype:  # Rounded, a number gives the same bits as a tensor of one per signal.
        array = array.clip(np.finfo(dtype).min, np.finfo(dtype).max).astype(dtype)
    width = array.shape[-1] if array.ndim else 1
    rows = np.ascontiguousarray(np.broadcast_to(array, (*leading, width))).reshape(-1, width)
    rows.flags.writeable = False  # Some are so already, and Numba would compile for both kinds.
    return rows
