"""An image task as a `Problem`."""

from functools import cached_property

import numpy as np
from torch import Tensor

from torchpdhg._core.problem import Problem
from torchpdhg._images.bounded import Bounded
from torchpdhg._images.kernel_weight import KernelWeight, as_kernel_weight
from torchpdhg._images.least_squares import LeastSquares
from torchpdhg._images.task import Task
from torchpdhg._tensors import Parameter, Shape, contiguous, split_blocks
from torchpdhg.functions import Function, Zero
from torchpdhg.operators import Identity
from torchpdhg.operators._imaging import ImageOperator
from torchpdhg.regularizers._variable import Variable


class ImageProblem(Problem):
    """The data term is f if it has a prox, and else the first block of g. The regulariser follows.

    Building one reads no tensor's values, so autograd follows it and no device is waited for.

    Attributes:
        task: What it states.
        variable: How x holds the image.
        terms: The regulariser's blocks of g.
        strength: The multiple of TV that is about as strong as they are.
        K: The task's operator, or the identity.
        data_term: The fidelity, as a function of Kx.
        filter: The fidelity as a function of the image, if its prox is a filter.
        is_split: Whether the data term is a block of g.
        on_image: f, as a function of the image.
        weight, noise: What weight="auto" found for each sample, or None.
    """

    weight: np.ndarray | None = None
    noise: np.ndarray | None = None

    def __init__(self, task: Task) -> None:
        self.task, data, data_weight = task, task.data, task.data_weight
        self.variable, self.terms = task.regularizer.terms(task.grid, task.weight)
        self.strength = sum(term.strength for term in self.terms)
        self.K = task.operator or Identity(task.grid.shape)
        self.data_term, self.filter = task.fidelity.function(data_weight, data), _filter(task)
        self.is_split = task.operator is not None and self.filter is None

        self.on_image = self.filter or self.data_term
        blocks = [(term.function, term.operator) for term in self.terms]
        if self.is_split:
            self.on_image = task.bounds or Zero()
            blocks.insert(0, (self.data_term, self.variable.extend(self.K)))
        elif task.bounds:
            self.on_image = Bounded(task.fidelity, data_weight, data, task.bounds)
        self.block_shapes = [A.out_shape for _, A in blocks]
        super().__init__(
            self.extend(self.on_image),
            *(blocks[0] if len(blocks) == 1 else zip(*blocks, strict=True)),
            batch_shape=task.grid.batch_shape,
            dtype=data.dtype,
            device=data.device,
        )
        self._sample_shape, self._parts = task.sample_shape, self._functions() | {"A": self.A}

    @property
    def is_as_built(self) -> bool:
        """Whether its parts still state the task, since a user may have replaced one."""
        return self._parts == self._functions() | {"A": self.A}

    @cached_property
    def data(self) -> Tensor:
        """The task's data as the fused kernels take it. So are the next two its weights."""
        return contiguous(self.task.data, self.dtype)

    @cached_property
    def lam(self) -> KernelWeight:
        return as_kernel_weight(self.task.data_weight, tuple(self.task.data.shape), self)

    @cached_property
    def kernel_weight(self) -> KernelWeight:
        """That of the regulariser's first term. Joint channels share one map."""
        grid, shape = self.task.grid, list(self.task.image_shape)
        for axis in grid.norm_axes[:-1]:
            shape[axis + 1] = 1
        return as_kernel_weight(self.terms[0].weight, tuple(shape), self)

    def extend(self, f: Function) -> Function:
        """Make a function of the image one of x."""
        return _OnImage(f, self.variable) if self.variable.fields else f

    def duals(self, y: Tensor) -> list[Tensor]:
        """View y as one variable per block."""
        return [y] if len(self.block_shapes) == 1 else split_blocks(y, self.block_shapes)


def _filter(task: Task) -> LeastSquares | None:
    K, is_uniform = task.operator, task.mask is None and task.bounds is None
    if not (is_uniform and task.fidelity.is_quadratic and isinstance(K, ImageOperator)):
        return None
    spectrum = K.spectrum()
    return spectrum and LeastSquares(K, spectrum, task.data)


class _OnImage(Function):
    def __init__(self, inner: Function, variable: Variable) -> None:
        self.inner, self._image, self._axis = inner, variable.image, variable.axis

    def terms(self, x: Tensor) -> Tensor:
        return self.inner.terms(self._image(x)).unsqueeze(self._axis)

    def value(self, x: Tensor) -> Tensor:
        return self.inner.value(self._image(x))

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        if isinstance(step, Tensor) and step.ndim:
            step = self._image(step)
        return x.select_scatter(self.inner.prox(self._image(x), step), self._axis, 0)

    def check_shape(self, shape: Shape) -> None:
        self.inner.check_shape(shape[: self._axis] + shape[self._axis + 1 :])
