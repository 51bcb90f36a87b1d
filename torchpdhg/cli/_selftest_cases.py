"""Problems that between them run every kernel."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchpdhg import operators, problems
from torchpdhg._core.structure import Structure
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.selection import accelerate
from torchpdhg._images.trial import adjoint_of
from torchpdhg._solve import structure_of
from torchpdhg._tensors import NUMPY_DTYPES

_ROW_LENGTH, _COILS = 16, 4


class Setting(NamedTuple):
    size: int  # Images have about size² pixels, and matrices as many entries.
    dtype: torch.dtype
    device: torch.device

    def noise(self, *shape: int) -> Tensor:
        values = np.random.default_rng(shape).uniform(0.1, 1, shape)
        return torch.from_numpy(values).to(self.dtype).to(self.device)

    def shape(self, dims: int = 2) -> tuple[int, ...]:
        return (2 * round(self.size ** (2 / dims) / 2),) * dims


class Case(NamedTuple):
    structure: Structure
    constants: int  # the bytes beside x and y that an iteration cannot avoid reading


def _of_images(problem: Any, structure: Structure | None = None) -> Case:
    assert isinstance(problem, ImageProblem)
    return Case(structure or structure_of(problem), problem.data.nbytes)


def _denoising(s: Setting, dims: int = 2, channels: int = 1, **model: Any) -> Case:
    image = s.noise(channels, *s.shape(dims))
    layout: dict[str, Any] = dict(spatial_dims=dims, joint_channels=True, dtype=s.dtype)
    return _of_images(problems.denoising(image, 0.3, **layout, **model))


def _with_maps(s: Setting) -> Case:
    image, mask, weight = s.noise(3, *s.shape())
    return _of_images(problems.denoising(image, weight, fidelity="huber", mask=mask, dtype=s.dtype))


def _backward(s: Setting) -> Case:
    problem: Any = problems.denoising(s.noise(*s.shape()), 0.3, fidelity="l2", dtype=s.dtype)
    structure = adjoint_of(problem, accelerate)
    return Case(structure, 5 * problem.data.nbytes)  # the data, the tilt, and the edges


def _restoration(operator: Callable[[Setting], Any], s: Setting, **model: Any) -> Case:
    K = operator(s)
    data = K(s.noise(*K.in_shape))
    return _of_images(problems.restoration(data, K, 0.05, dtype=s.dtype, **model))


def _blur(kernel: Any, boundary: str, s: Setting) -> operators.Convolution:
    return operators.Convolution(kernel, s.shape(), boundary)


def _scanner(coils: int, s: Setting) -> operators.Fourier:
    mask, *parts = np.random.default_rng(0).random((1 + 2 * coils, *s.shape())) - 0.5
    maps = np.array(parts[::2]) + 1j * np.array(parts[1::2]) if coils else None
    return operators.Fourier(mask > 0, maps, complex_image=True)


def _sparse(build: Callable[..., Any], s: Setting) -> Case:
    """Columns follow Zipf's law, as words do, so their lengths are very unequal."""
    rng, rows = np.random.default_rng(0), s.size**2 // _ROW_LENGTH
    columns = (rows ** rng.random(rows * _ROW_LENGTH)).astype(int) - 1
    values = rng.normal(size=len(columns)) / math.sqrt(_ROW_LENGTH)
    X = sparse.csr_matrix((values, (np.arange(rows).repeat(_ROW_LENGTH), columns)), (rows, rows))
    X, labels = X.astype(NUMPY_DTYPES[s.dtype]), np.sign(rng.normal(size=rows))
    problem = build(X, labels.astype(X.dtype), device=s.device)
    return Case(structure_of(problem), 2 * X.nnz * (s.dtype.itemsize + X.indices.itemsize))


def _program(A: Any, b: np.ndarray, **placement: Any) -> Any:
    return problems.linear_program(b, A, b + 1, bounds=(0, 1), **placement)


_GAUSSIAN = partial(_blur, operators.gaussian_kernel(1.5))
_MOTION = partial(_blur, operators.motion_kernel(9, 30))

CASES: dict[str, Callable[[Setting], Case]] = {
    "denoising, l1": _denoising,
    "denoising, l2, joint colour": partial(_denoising, channels=3, fidelity="l2"),
    "denoising, huber, with maps": _with_maps,
    "denoising, poisson, huber_tv, bounds": partial(
        _denoising, fidelity="poisson", regularizer="huber_tv", bounds=(0.2, 0.9)
    ),
    "denoising, anisotropic_tv, 3D": partial(_denoising, dims=3, regularizer="anisotropic_tv"),
    "denoising, tgv": partial(_denoising, fidelity="l2", regularizer="tgv"),
    "denoising, backward pass": _backward,
    "deblurring, Gaussian": partial(_restoration, partial(_GAUSSIAN, "reflect")),
    "deblurring, Gaussian, poisson": partial(
        _restoration, partial(_GAUSSIAN, "replicate"), fidelity="poisson"
    ),
    "deblurring, motion": partial(_restoration, partial(_MOTION, "reflect")),
    "deblurring, motion, circular": partial(_restoration, partial(_MOTION, "circular")),
    "zoom": partial(_restoration, lambda s: operators.Downsample(s.shape(), 2)),
    "MRI, one coil": partial(_restoration, partial(_scanner, 0)),
    f"MRI, {_COILS} coils": partial(_restoration, partial(_scanner, _COILS)),
    "tomography": partial(_restoration, lambda s: operators.Radon(s.shape(), [0, 50, 90, 135])),
    "sparse SVM": partial(_sparse, problems.sparse_svm),
    "sparse lasso": partial(_sparse, partial(problems.lasso, alpha=1e-4)),
    "sparse quantile regression": partial(
        _sparse, partial(problems.quantile_regression, alpha=1e-4)
    ),
    "sparse linear program": partial(_sparse, _program),
}
