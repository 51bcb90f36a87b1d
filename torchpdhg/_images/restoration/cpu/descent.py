"""The end of an iteration, which relaxes x towards the prox of f."""

from functools import partial

import numpy as np
from torch import Tensor

from torchpdhg._core.state import Steps
from torchpdhg._images.least_squares import LeastSquares
from torchpdhg._images.restoration.certificate import Restoration
from torchpdhg._images.restoration.cpu import pointwise
from torchpdhg._images.restoration.cpu.least_squares import FusedLeastSquares, fuse_least_squares
from torchpdhg._images.restoration.cpu.planes import Stage, active_planes
from torchpdhg._tensors import NUMPY_DTYPES, tensor_like
from torchpdhg.functions import Box


class Descent:
    """Takes the prox at x − τAᵀ(2ŷ − y), of which the blocks leave a part or all in `moved`.

    Attributes:
        f: The problem's f, on the Fourier kernel if that serves it.
        carry: The multiple of x that `moved` must include. A filter needs all of it. Otherwise x is
            added last, and so rounded once: in float32, the gap stalls at about that rounding.
    """

    def __init__(self, structure: Restoration, moved: Tensor) -> None:
        problem, self._variable = structure.problem, structure.problem.variable
        self._moved, self._dims = moved, problem.task.grid.spatial_dims
        self._dtype, image = NUMPY_DTYPES[problem.dtype], self._variable.image(moved)
        self._on_image, self._fidelity = problem.on_image, pointwise.no_fidelity(self._dtype)
        self.carry = 0.0
        if problem.filter:
            self._on_image, self.carry = fuse_least_squares(problem.filter), 1.0
        elif not problem.is_split:
            self._fidelity = pointwise.tabulate(problem, self._dims)
        self.f = problem.extend(self._on_image)

        box, channels = problem.task.bounds or Box(), image.shape[: -self._dims] + (1,) * self._dims
        ends = (tensor_like(end, image).detach().expand(channels) for end in (box.lower, box.upper))
        self._lower, self._upper = (structure.batch.flatten(end).numpy() for end in ends)

    def is_fused(self, steps: Steps) -> bool:
        f, tau = self._on_image, steps.batch.spread(steps.tau, self._variable.image(self._moved))
        if isinstance(f, FusedLeastSquares):
            return f.fused_prox(tau) is not None
        return not isinstance(f, LeastSquares)

    def stages(self, x: Tensor, steps: Steps, active: np.ndarray) -> list[Stage]:
        image, moved = self._variable.image(x), self._variable.image(self._moved)
        f, tau = self._on_image, steps.batch.spread(steps.tau, image)
        stages = [self._field_stage(x, steps, active)] if self._variable.fields else []
        if isinstance(f, FusedLeastSquares) and (fused := f.fused_prox(tau)):
            return [*stages, fused.bind(image, moved, active)]
        if isinstance(f, LeastSquares):
            solve = f.filter(tau)
            stages.append(lambda _: moved.copy_(solve(moved)))
        lower, upper = self._lower[active].ravel(), self._upper[active].ravel()
        prox = pointwise.Prox(self._fidelity.only(active), lower, upper, steps.tau, 1 - self.carry)
        planes = (active_planes(part, active, self._dims) for part in (image, moved))
        return [*stages, partial(pointwise.descend, prox, *planes)]

    def _field_stage(self, x: Tensor, steps: Steps, active: np.ndarray) -> Stage:
        """f does not depend on TGV's vector field."""
        field, moved = (
            active_planes(part.narrow(-self._dims - 1, 1, self._dims), active, self._dims + 1)
            for part in (x, self._moved)
        )
        far = np.full(len(field.starts), np.inf, self._dtype)
        prox = pointwise.Prox(
            pointwise.no_fidelity(self._dtype), -far, far, steps.tau, 1 - self.carry
        )
        return partial(pointwise.descend, prox, field, moved)
