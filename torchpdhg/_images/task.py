"""The one value that every image call is read into."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._images.fidelities import BUILT_IN
from torchpdhg._images.fidelities.base import Fidelity
from torchpdhg._parameters import map_tensors, tensors_in
from torchpdhg._tensors import Parameter, Shape, from_numpy, product
from torchpdhg.functions import Box
from torchpdhg.operators import LinearOperator
from torchpdhg.regularizers import TV, AnisotropicTV, Grid, HuberTV, Regularizer


@dataclass(frozen=True, kw_only=True)
class Task:
    """min_x Σ lam·mask·fidelity(operator(x), data) + weight·regularizer(x), within bounds.

    As read, its tensors are views of the user's, in any dtype and with their history. `checked`
    makes floats of them for the solver, and `recorded` for autograd.

    Attributes:
        grid: The image that is sought, and the axes of independent problems before it.
        sample_shape: The first of those axes. The problems of one sample are reported together.
        data: Of shape `grid.batch_shape`, and then the operator's `out_shape`.
        data_dims: How many of its last axes hold what was measured of one channel.
        mask: With all the data's axes, as is a `lam` that is a tensor.
        operator: That of one problem; None for denoising.
        is_rgb: The last axis of the batch is RGB, which is yet to be turned into opponent channels.
        weight: A number, or a tensor with all the image's axes.
    """

    grid: Grid
    sample_shape: Shape
    data: Tensor
    data_dims: int
    fidelity: Fidelity
    regularizer: Regularizer
    weight: Parameter = 1.0
    lam: Parameter = 1.0
    mask: Tensor | None = None
    operator: LinearOperator | None = None
    bounds: Box | None = None
    is_rgb: bool = False

    @property
    def data_weight(self) -> Parameter:
        return self.lam if self.mask is None else product(self.lam, self.mask)

    @property
    def image_shape(self) -> Shape:
        return self.grid.batch_shape + self.grid.shape

    @property
    def is_tv_denoising(self) -> bool:
        """Whether it has no operator, and isotropic TV alone. A subclass may be something else."""
        parts = [type(part) for _, part in self.regularizer.summands()]
        return self.operator is None and parts == [TV]

    @property
    def is_plain(self) -> bool:
        """Whether it denoises with one built-in norm of the gradient, and a built-in fidelity.

        Then each check has a tight gap, from sums over neighbouring pixels alone.
        """
        first, *others = (type(part) for _, part in self.regularizer.summands())
        known = first in (TV, AnisotropicTV, HuberTV) and type(self.fidelity) in BUILT_IN
        return known and not others and self.operator is None

    @property
    def can_be_centred(self) -> bool:
        """Whether it is plain, and a constant added to the data is only added to the solution."""
        return self.is_plain and self.bounds is None and not self.fidelity.takes_counts

    def tensors(self) -> dict[str, Tensor]:
        """Return those that have the axes of the batch, by name."""
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def with_parameters(self, change: Callable[[Tensor], Tensor]) -> "Task":
        """Apply a change to each tensor within the operator and the regulariser."""
        operator, regularizer = map_tensors((self.operator, self.regularizer), change)
        return replace(self, operator=operator, regularizer=regularizer)

    def parameters(self) -> list[Tensor]:
        """Return the tensors within the operator and the regulariser."""
        return tensors_in((self.operator, self.regularizer))

    def without_ties(self) -> "Task":
        """Move data that has no weight far away, so that no pixel counts as tied to it."""
        if self.mask is None or not self.fidelity.is_piecewise_linear:
            return self
        far = math.sqrt(torch.finfo(self.data.dtype).max)
        return replace(self, data=self.data.where(self.mask > 0, far))

    def take(self, rows: slice, axis: int = 0) -> "Task":
        """View some of the problems along an axis of the batch."""
        index, old = (*(slice(None),) * axis, rows), self.grid.batch_shape
        taken = {name: t[index] for name, t in self.tensors().items() if t.shape[axis] > 1}
        shape = (*old[:axis], len(range(old[axis])[rows]), *old[axis + 1 :])
        grid, samples = replace(self.grid, batch_shape=shape), shape[: len(self.sample_shape)]
        return replace(self, grid=grid, sample_shape=samples, **taken)  # type: ignore[arg-type]

    def select(self, rows: np.ndarray) -> "Task":
        """Copy some of the problems, counted over all axes of the batch, into a flat batch."""
        shape = self.grid.batch_shape

        def pick(values: Any) -> Any:
            if not isinstance(values, Tensor):
                return values
            whole = values.expand(shape + values.shape[len(shape) :])
            return whole[tuple(map(from_numpy, np.unravel_index(rows, shape)))]

        picked = {name: pick(t) for name, t in self.tensors().items()}
        box = self.bounds and Box(pick(self.bounds.lower), pick(self.bounds.upper))
        grid = replace(self.grid, batch_shape=(len(rows),))
        return replace(self, grid=grid, sample_shape=grid.batch_shape, bounds=box, **picked)
