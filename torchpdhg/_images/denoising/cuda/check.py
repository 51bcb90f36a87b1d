"""Compares the kernels with plain torch on a tiny problem."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.backend import Backend, Block
from torchpdhg._core.state import Point, Steps
from torchpdhg._images.denoising.in_memory import Denoising
from torchpdhg._images.denoising.rules import Sums
from torchpdhg._images.fidelities import L1Fidelity, L2Fidelity
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.task import Task
from torchpdhg._solver.iteration import TorchBackend
from torchpdhg._tensors import Shape, to_host
from torchpdhg.operators import Gradient
from torchpdhg.regularizers import TV, Grid

# Just over one tile along each axis.
_SHAPE, _SPACING = (2, 9, 67), (1.5, 0.8, 1.1)
_TOLERANCE = 1000  # in units of rounding


class Variant(NamedTuple):
    """All that the compiled code depends on."""

    device: torch.device
    dtype: torch.dtype
    channels: int
    dims: int
    quadratic: bool
    lam_map: bool
    weight_map: bool


def variant_of(structure: Denoising) -> Variant:
    return Variant(
        structure.problem.device,
        structure.problem.dtype,
        structure.channels,
        len(structure.spatial_shape),
        structure.quadratic,
        structure.lam.map is not None,
        structure.weight.map is not None,
    )


def find_differences(backend: Callable[[Denoising], Backend], variant: Variant) -> list[str]:
    """Run a block and the sums on the second of two samples; name the results that are wrong."""
    rng = np.random.default_rng(0)

    def draw(shape: Shape) -> Tensor:
        return torch.from_numpy(rng.uniform(0.1, 1, shape)).to(variant.device, variant.dtype)

    dims = variant.dims
    A = Gradient((variant.channels, *_SHAPE[-dims:]), _SPACING[-dims:], spatial_dims=dims)
    primal, dual = (2, *A.in_shape), (2, *A.out_shape)
    task = Task(
        grid=Grid(A, (2,), 1),
        sample_shape=(2,),
        data=draw(primal),
        data_dims=dims,
        fidelity=L2Fidelity() if variant.quadratic else L1Fidelity(),
        lam=draw(primal) if variant.lam_map else 0.6,
        regularizer=TV(),
        weight=draw((2, 1, *_SHAPE[-dims:])) if variant.weight_map else 0.7,
    )
    structure = Denoising(ImageProblem(task), lambda *_: None)
    steps = Steps(structure.batch, np.array([0.1, 0.2]), np.array([0.5, 0.3]))
    start, anchor = (Point(draw(primal), draw(dual) - 0.5) for _ in range(2))
    active, age = np.array([False, True]), np.array([0, 3])

    def run(engine: Backend) -> dict[str, np.ndarray]:
        z, mean = start.copy(), anchor.copy()
        engine.advance(z, Block(steps, active, np.array([1.5]), age, anchor, mean))
        engine.advance(z, Block(steps, active, np.ones(1), age))
        names = ("x", "y", "mean of x", "mean of y", *Sums._fields)
        results = (*z, *mean, *engine.sums(start, steps, active)[1])
        return dict(zip(names, map(to_host, results), strict=True))

    found, expected = run(backend(structure)), run(TorchBackend(structure))
    tolerance = _TOLERANCE * torch.finfo(variant.dtype).eps
    return [
        name
        for name in expected
        if not np.allclose(found[name], expected[name], rtol=tolerance, atol=tolerance)
    ]
