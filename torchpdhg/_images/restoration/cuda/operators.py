"""`Convolution`, `Downsample` and the cosine transform, in a few launches each."""

import copy
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._images.least_squares import LeastSquares
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.restoration.cuda.cosine import analyse, synthesise
from torchpdhg._images.restoration.cuda.kronecker import Kronecker
from torchpdhg._images.restoration.proof.transforms import Transforms
from torchpdhg._solver.comparison import error_of, wrong_among
from torchpdhg._triton.check import passes
from torchpdhg.operators import Convolution, Downsample, LinearOperator
from torchpdhg.operators._cosine import cosine_transform
from torchpdhg.operators._stencil import Padding, window

Product = Callable[[Tensor], Tensor]

_MOST_TAPS = 60  # of all axes together; more would read more than a Fourier filter moves
_TRIAL_SIZE = (4, 10, 66)  # just over a tile


class TileTransforms(Transforms):
    def operator(self, K: Any) -> LinearOperator:
        return FusedOperator(K) if type(K) in _PLANS else K

    def least_squares(self, f: LeastSquares) -> LeastSquares:
        K = f.operator
        if type(K) is Convolution and K.boundary == "reflect":
            f, dims = copy.copy(f), K.spatial_dims
            f.spectrum = f.spectrum._replace(
                analyse=partial(analyse, dims=dims), synthesise=partial(synthesise, dims=dims)
            )
        return f

    def divider(self, eigenvalues: Tensor, dims: int) -> Product:
        return lambda x: synthesise(analyse(x, dims).div_(eigenvalues), dims)


class FusedOperator(LinearOperator):
    """Stands in for an operator."""

    def __init__(self, original: Any) -> None:
        super().__init__(original.in_shape, original.out_shape)
        self._original = original
        self._forward, self._backward = _PLANS[type(original)](original)

    def _apply(self, x: Tensor) -> Tensor:
        return reduce(lambda v, product: product(v), self._forward, x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return reduce(lambda v, product: product(v), self._backward, y)

    def _norm(self) -> float:
        return self._original.norm()


def operators_pass(problem: ImageProblem) -> bool:
    """Check at first use those that the problem's operator and its proof may take."""
    K: Any = problem.K
    device = problem.device
    ranks = {problem.task.grid.spatial_dims, *([K.spatial_dims] if type(K) in _PLANS else [])}
    return all(
        passes((FusedOperator, dims), device, partial(_differences, dims, device)) for dims in ranks
    )


def _differences(dims: int, device: torch.device) -> list[str]:
    """Compare each build with plain torch. A proof takes float64 whatever the solve's precision."""
    rng, size = np.random.default_rng(0), _TRIAL_SIZE[-dims:]
    blur = Convolution(rng.random((2, 3, 4)[-dims:]), size)
    operators = {"blur": blur, "zoom": Downsample(size, (2,) * dims, filter="area")}
    cosines = partial(cosine_transform, dims=dims)
    cases: dict[str, Any] = {
        "cosines": (size, partial(analyse, dims=dims), cosines),
        "inverse cosines": (size, partial(synthesise, dims=dims), partial(cosines, inverse=True)),
    }
    for name, K in operators.items():
        fused = FusedOperator(K)
        cases[name] = K.in_shape, fused.apply, K.apply
        cases[f"adjoint {name}"] = K.out_shape, fused.adjoint, K.adjoint
    found = {}
    for dtype in torch.float32, torch.float64:
        for name, (shape, kernels, plain) in cases.items():
            x = torch.from_numpy(rng.normal(size=shape)).to(dtype).to(device)
            found[f"{name} in {dtype}"] = error_of(kernels(x), plain(x), dtype)
    return wrong_among(found)


def _matrix(length: int, padding: Padding, axis: int, taps: Any, step: int = 1) -> Any:
    """Return that of y[i] = Σ taps[k]·x[step·i + k] along one axis of the padded x."""
    from scipy import sparse

    sources = padding.sources(length, padding.margins[axis], torch.device("cpu")).numpy()
    columns = np.lib.stride_tricks.sliding_window_view(sources, len(taps))[::step]
    rows, kept = np.indices(columns.shape), (columns >= 0) & (np.asarray(taps) != 0)
    entries = np.asarray(taps, float)[rows[1][kept]], (rows[0][kept], columns[kept])
    return sparse.csr_matrix(entries, (len(columns), length))


def _in_turn(matrices: Sequence[Any]) -> tuple[list[Product], list[Product]]:
    """Take one launch for each axis, so that the taps add up and do not multiply."""
    passes = [Kronecker([M if other is M else None for other in matrices]) for M in matrices]
    return list(passes), [product.transposed() for product in reversed(passes)]


def _downsampling(K: Downsample) -> tuple[list[Product], list[Product]]:
    axes = list(zip(K.in_shape[-K.spatial_dims :], K.profiles, K.factor, strict=True))
    padding = Padding([((len(taps) - step) // 2,) * 2 for _, taps, step in axes], "reflect")
    return _in_turn([_matrix(n, padding, k, taps, step) for k, (n, taps, step) in enumerate(axes)])


def _convolution(K: Convolution) -> tuple[list[Product], list[Product]]:
    from scipy import sparse

    dims, factors = K.spatial_dims, K.factors
    size, axes = K.in_shape[-dims:], tuple(range(-dims, 0))
    # A signal's matrix would take far more memory than the signal.
    if len(factors) == dims > 1 and sum(factor.size for factor in factors) <= _MOST_TAPS:
        pairs = enumerate(zip(size, factors, strict=True))
        return _in_turn([_matrix(n, K.padding, k, factor.ravel()) for k, (n, factor) in pairs])

    gains: dict[Any, Tensor] = {}

    def convolve(x: Tensor, is_adjoint: bool) -> Tensor:
        if (key := (x.dtype, x.device, is_adjoint)) not in gains:
            response = K.constant("response", x) / np.prod(K.grid).item()
            gains[key] = response.conj_physical() if is_adjoint else response
        spectrum = torch.fft.rfftn(x, dim=axes).mul_(gains[key])
        return torch.fft.irfftn(spectrum, K.grid, axes, norm="forward")

    there, back = (partial(convolve, is_adjoint=is_adjoint) for is_adjoint in (False, True))
    if K.boundary == "circular":
        return [there], [back]
    corners = [sparse.eye(grid, n, format="csr") for grid, n in zip(K.grid, size, strict=True)]
    padded = [_matrix(n, K.padding, k, [1.0]) for k, n in enumerate(size)]
    for M, corner in zip(padded, corners, strict=True):
        M.resize(corner.shape)
    pad, crop = Kronecker(padded), partial(window, corner=(0,) * dims, sizes=size)
    return [pad, there, crop], [Kronecker(corners), back, pad.transposed()]


# The exact classes, since a subclass may mean something else.
_PLANS: dict[type, Callable[[Any], tuple[list[Product], list[Product]]]] = {
    Convolution: _convolution,
    Downsample: _downsampling,
}
