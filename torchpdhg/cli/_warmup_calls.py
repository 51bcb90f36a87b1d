"""Small public calls, which between them need the kernels that ordinary calls do."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import product
from typing import Any

import numpy as np
import torch
from scipy import sparse

from torchpdhg import linear_model, operators, problems
from torchpdhg._regression import make_design
from torchpdhg._solve import solve
from torchpdhg._sparse.cholesky import Cholesky
from torchpdhg.imaging import denoise, restore
from torchpdhg.lp import linprog

_FIDELITIES = ("l1", "l2", "huber", "poisson")
_REGULARIZERS = ("tv", "anisotropic_tv", "huber_tv", "tgv")
_IMAGE, _VOLUME, _SIGNAL = (32, 32), (8, 16, 16), (256,)
_LARGE_IMAGE = (96, 96)  # large enough to be blurred by Fourier transforms
_LARGE_VOLUME = (32, 32, 32)  # likewise
_SHARED_IMAGE = (512, 512)  # large enough to be shared among threads
_SHORT: dict[str, Any] = dict(max_iter=30)
_BRIEF: dict[str, Any] = dict(max_iter=2)
_LONG: dict[str, Any] = dict(tol=0, max_iter=2000)  # A slow solve changes its method on the way.
_LARGE_MATRIX = (2048, 512)  # large enough to be shared among threads


def _denoise(precision: str) -> None:
    for image, layout in _pictures(_IMAGE, precision):
        _denoise_by_tv(image, layout)
    with _two_threads():
        denoise(_noise(_SHARED_IMAGE, precision), **_SHORT)


def _masks(precision: str) -> None:
    for image, layout in _pictures(_IMAGE, precision):
        mask, weights = image > 0.2, 0.1 + _noise(_IMAGE, precision)
        _denoise_by_tv(image, layout | dict(mask=mask))
        denoise(image, impulse=True, **layout, **_SHORT)
        for fidelity in "l1", "l2":
            denoise(image, weights, fidelity=fidelity, **layout, **_SHORT)
        denoise(image, 0.1, fidelity="l2", regularizer="tgv", mask=mask, **layout, **_SHORT)


def _models(precision: str) -> None:
    for image, layout in _pictures(_IMAGE, precision):
        for model in _each_model():
            denoise(image, 0.1, **model, **layout, **_SHORT)


def _volumes(precision: str) -> None:
    blur = operators.Convolution(operators.gaussian_kernel([0.7] * 3), _VOLUME)
    for volume, layout in _pictures(_VOLUME, precision):
        _denoise_by_tv(volume, layout)
        _denoise_by_tv(volume, layout | dict(mask=volume > 0.2))
        for model in _each_model():
            denoise(volume, 0.1, **model, **layout, **_SHORT)
        for fidelity in "l2", "poisson":
            restore(volume, blur, 0.01, fidelity=fidelity, bounds=(0, None), **layout, **_SHORT)
    volume, kernel = _noise(_LARGE_VOLUME, precision), operators.gaussian_kernel([3.0] * 3)
    for boundary, mask in product(("reflect", "circular"), (None, volume > 0.2)):
        wide = operators.Convolution(kernel, _LARGE_VOLUME, boundary)
        restore(volume, wide, 0.01, mask=mask, **_BRIEF)


def _signals(precision: str) -> None:
    for signal, layout in _pictures(_SIGNAL, precision):
        for model in _each_model():
            denoise(signal, 0.1, **model, **layout, **_SHORT)
        for fidelity in "l1", "l2":
            denoise(signal, 0.1, fidelity=fidelity, mask=signal > 0.2, **layout, **_SHORT)


def _restore(precision: str) -> None:
    for shape in _IMAGE, _LARGE_IMAGE:
        for (image, layout), operator in product(_pictures(shape, precision), _degradations(shape)):
            for mask in None, image > 0.2:
                restore(image, operator, 0.01, mask=mask, **layout, **_BRIEF)
    with _two_threads():
        blur = next(_degradations(_SHARED_IMAGE))
        restore(_noise(_SHARED_IMAGE, precision), blur, 0.01, **_SHORT)
    blur = next(_degradations(_IMAGE))
    for image, layout in _pictures(_IMAGE, precision):
        restore(image, blur, "auto", **layout, **_SHORT)
        for model in _each_model():
            restore(image, blur, 0.01, **model, **layout, **_SHORT)


def _tomography(precision: str) -> None:
    theta = range(0, 180, 20)
    for scanner in (
        operators.Radon(_IMAGE, theta),
        operators.FanBeam(_IMAGE, theta, source_distance=99),
    ):
        for slices, bounds in product(((), (2,)), (None, (0, None))):
            sinogram = _noise(slices + scanner.out_shape, precision)
            restore(sinogram, scanner, 0.1, bounds=bounds, **_BRIEF)


def _backward(precision: str) -> None:
    def differentiate(
        call: Callable[..., Any], image: np.ndarray, *rest: Any, **model: Any
    ) -> None:
        noisy = torch.from_numpy(image).requires_grad_()
        call(noisy, *rest, **model, **_SHORT).square().sum().backward()

    for shape, fidelity in product((_IMAGE, _VOLUME), ("l1", "l2")):
        for image, layout in _pictures(shape, precision):
            differentiate(denoise, image, 0.5, fidelity=fidelity, **layout)
    weights = 0.1 + _noise(_IMAGE, precision)
    for image, layout in _pictures(_IMAGE, precision):
        for operator in _degradations(_IMAGE):
            differentiate(restore, image, operator, 0.01, **layout)
        for model in _each_model():
            differentiate(denoise, image, 0.1, **model, **layout)
        for weight, mask in (weights, None), (0.1, image > 0.2):
            differentiate(denoise, image, weight, fidelity="l2", mask=mask, **layout)


def _regression(precision: str) -> None:
    dense = _noise((60, 20), precision)
    target = dense[:, 0] - dense[:, 1]
    for X in dense, *_sparse_forms(dense):
        linear_model.Lasso(alpha=0.01, device="cpu").fit(X, target)
        linear_model.Ridge(device="cpu").fit(X, target)
        linear_model.QuantileRegressor(alpha=0.01, device="cpu", **_SHORT).fit(X, target)
        linear_model.SparseSVC(device="cpu", **_SHORT).fit(X, target > 0)
        # Only a large fit would reach this product by itself.
        make_design(X, None, True, "cpu").partial_adjoint(target.astype(float), np.arange(2))
    (factor := Cholesky()).append(np.eye(2))
    factor.keep(np.array([False, True]))
    large = _noise(_LARGE_MATRIX, precision)
    with _two_threads():
        for X in _sparse_forms(large):
            linear_model.Ridge(device="cpu", **_SHORT).fit(X, large[:, 0])


def _programs(precision: str) -> None:
    dense = _noise((10, 20), precision)
    costs, limits = -dense[0], dense[:, 0]
    for A in dense, *_sparse_forms(dense):
        linprog(costs, A, limits, **_SHORT)
        solve(problems.quadratic_program(np.eye(len(costs)), costs, A, limits), **_SHORT)


CALLS = {
    "denoise": _denoise,
    "masks": _masks,
    "models": _models,
    "volumes": _volumes,
    "signals": _signals,
    "restore": _restore,
    "tomography": _tomography,
    "backward": _backward,
    "regression": _regression,
    "programs": _programs,
}


@contextmanager
def _two_threads() -> Iterator[None]:
    """The machine that runs the kernels may have more cores than this one."""
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _noise(shape: tuple[int, ...], precision: str) -> np.ndarray:
    return np.random.default_rng(0).random(shape).astype(precision)


def _pictures(
    shape: tuple[int, ...], precision: str
) -> Iterator[tuple[np.ndarray, dict[str, Any]]]:
    """Yield a grey and a joint colour picture, with the keywords that describe their axes."""
    yield _noise(shape, precision), dict(spatial_dims=len(shape))
    yield _noise((3, *shape), precision), dict(spatial_dims=len(shape), joint_channels=True)


def _denoise_by_tv(image: np.ndarray, keywords: dict[str, Any]) -> None:
    denoise(image, fidelity="l1", **keywords, **_LONG)
    for fidelity in "l1", "l2":
        denoise(image, fidelity=fidelity, **keywords, **_SHORT)


def _each_model() -> Iterator[dict[str, Any]]:
    for fidelity, regularizer, bounds in product(_FIDELITIES, _REGULARIZERS, (None, (0, 1))):
        yield dict(fidelity=fidelity, regularizer=regularizer, bounds=bounds)


def _degradations(shape: tuple[int, ...]) -> Iterator[operators.LinearOperator]:
    """Yield operators onto `shape`: blurs that are separable or not, narrow or wide, and zooms."""
    kernels = operators.gaussian_kernel(1.0), operators.motion_kernel(5, 30), _noise((25, 25), "f8")
    for kernel, boundary in product(kernels, ("reflect", "circular")):
        yield operators.Convolution(kernel, shape, boundary)
    for factor, name in (2, "bicubic"), (3, "area"), (4, "bicubic"):
        yield operators.Downsample([factor * side for side in shape], factor, filter=name)


def _sparse_forms(dense: np.ndarray) -> Iterator[Any]:
    """Yield the matrix by rows and by columns, with indices of either width."""
    for form, index in product((sparse.csr_array, sparse.csc_array), (np.int32, np.int64)):
        matrix = form(dense)
        matrix.indices, matrix.indptr = matrix.indices.astype(index), matrix.indptr.astype(index)
        yield matrix
