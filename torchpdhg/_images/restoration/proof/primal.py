"""The objective that a proof is about, with its products in float64."""

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.state import Batch
from torchpdhg._images.fidelities.poisson import LEAST_FIT
from torchpdhg._images.restoration.proof.dual import Blocks, Dual
from torchpdhg._images.task import Task
from torchpdhg._tensors import like, to_host, widest_dtype
from torchpdhg.functions._numerics import rounding

_LARGEST_SHIFT = 0.01  # of the brightest pixel. A finite gap is not worth a visible change.
_MARGIN = 1.01  # A fit of exactly zero would be infinitely far from a positive count.


class Primal:
    """An iterate, evaluated exactly. In float32, Kx can fit the data by its rounding errors.

    Attributes:
        products: Ax of each block.
        shift: The constant that each sample's image needs for a finite objective; mostly zero.
        objective: That of the shifted image.
    """

    def __init__(self, dual: Dual, x: Tensor) -> None:
        self._dual, wide = dual, widest_dtype(x.device)
        self.products = dual.apply(x.to(wide))
        self.shift = np.zeros(dual.batch.size)
        if dual.task.fidelity.takes_counts:
            self.shift = self._least_shift(dual.variable.image(x))
        if self.shift.any():
            self.objective = self._value(dual.apply(shifted(dual.task, x, self.shift).to(wide)))
        else:
            self.objective = self._value(self.products)

    def _value(self, products: Blocks) -> np.ndarray:
        dual, (fit, *others) = self._dual, products
        if dual.task.fidelity.takes_counts:
            is_rounding = fit >= -self._noise(fit)
            fit = fit.clamp(min=LEAST_FIT * torch.finfo(fit.dtype).tiny).where(is_rounding, fit)
        pairs = zip(dual.functions, [fit, *others], strict=True)
        return dual.total(h.terms(Ax) for h, Ax in pairs)

    def _least_shift(self, image: Tensor) -> np.ndarray:
        """Counts of zero pull Kx to zero, and the iterates stay above it only in the limit."""
        dual, batch, fit = self._dual, self._dual.batch, self.products[0]
        is_short = (fit < -self._noise(fit)) & (like(dual.task.data_weight, fit) > 0)
        if not is_short.any():
            return np.zeros(batch.size)
        response = dual.K.apply(_brightening(dual.task, image).to(fit.dtype))
        need = batch.flatten((-fit / response).where(is_short & (response > 0), 0.0)).amax(1)
        size = batch.flatten(image.abs()).amax(1)
        shift = _MARGIN * need + torch.finfo(image.dtype).eps * size  # The sum is rounded.
        return to_host(shift * ((need > 0) & (need <= _LARGEST_SHIFT * size))).astype(float)

    def _noise(self, fit: Tensor) -> Tensor:
        batch = self._dual.batch
        return rounding(fit) * torch.as_tensor(batch.spread(batch.flatten(fit).amax(1), fit))


def shifted(task: Task, x: Tensor, shift: np.ndarray) -> Tensor:
    """Add a constant to each sample's image, as far as the bounds allow."""
    x = x.clone()
    image = task.regularizer.variable(task.grid).image(x)
    image += Batch(task.grid.batch_shape).spread(shift, image) * _brightening(task, image)
    if task.bounds is not None:
        image.copy_(task.bounds.prox(image, 1.0))
    return x


def _brightening(task: Task, image: Tensor) -> Tensor:
    """Return the constant in each channel that raises Kx most; in opponent channels, grey."""
    if task.operator is None:
        return torch.ones_like(image)
    gains = task.operator.adjoint(image.new_ones(task.operator.out_shape))
    gains = gains.mean(tuple(range(-task.grid.spatial_dims, 0)), keepdim=True)
    return (gains / gains.abs().amax()).nan_to_num(1.0).expand_as(image)
