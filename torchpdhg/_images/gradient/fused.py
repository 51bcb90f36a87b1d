"""The fused back end for an adjoint problem, which is the iteration of a quadratic model."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.backend import Block
from torchpdhg._core.state import Point, Steps
from torchpdhg._images.fidelities import L2Fidelity
from torchpdhg._images.gradient.adjoint import Adjoint
from torchpdhg._images.gradient.hessians import data_curvature, edges, image_curvature
from torchpdhg._images.kernel_weight import as_kernel_weight
from torchpdhg._images.kernels.arguments import DataTerm, Model, Tangent
from torchpdhg._images.kernels.fidelities import L2
from torchpdhg._images.kernels.launcher import Launcher
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.restoration.iteration import Iteration
from torchpdhg._solver.iteration import TorchBackend
from torchpdhg._tensors import as_tensor, computable, contiguous, zeros


class FusedAdjoint(TorchBackend):
    def __init__(self, structure: Adjoint, iteration: type[Iteration]) -> None:
        super().__init__(structure)
        self.name, self._adjoint = iteration.launcher.name, structure
        quadratic = self._quadratic_problem()
        self._iteration = iteration(quadratic, lambda _: structure.around.scales)
        self._iteration.kernels.model = self._linearised(self._iteration.kernels, quadratic)
        self._spare: Point | None = None

    def advance(self, z: Point, block: Block) -> None:
        self._iteration.advance(z, block)
        self._spare = self._spare or self._adjoint.start()

    def sums(self, point: Point, steps: Steps, active: np.ndarray) -> Tensor:
        size = self.batch.size
        if (moved := self._spare) is None:  # At the start, the residual is one by definition.
            first = self._adjoint.size * steps.tau**2
            return as_tensor(
                self._iteration.kernels.array(np.column_stack([first, np.zeros(size)]))
            )
        for target, source in zip(moved, point, strict=True):
            computable(target)[...] = computable(source)
        self._iteration.advance(moved, Block(steps, active, np.ones(1), np.zeros(size, int)))
        for target, source in zip(moved, point, strict=True):
            computable(target)[...] -= computable(source)
        return torch.stack(steps.squared_lengths(moved), dim=1)

    def _quadratic_problem(self) -> ImageProblem:
        """State the data term's Hessian as ℓ2 with zero data, in the blocks of the original."""
        around = self._adjoint.around
        p, task = around.problem, around.problem.task
        curvature = (data_curvature if p.is_split else image_curvature)(around)
        data = zeros(tuple(task.data.shape), self.problem.dtype, p.device)
        lam, mask = (1.0, curvature) if isinstance(curvature, Tensor) else (curvature, None)
        fidelity = L2Fidelity()
        return ImageProblem(
            replace(task, data=data, fidelity=fidelity, lam=lam, mask=mask, weight=1.0)
        )

    def _linearised(self, kernels: Launcher, quadratic: ImageProblem) -> Model:
        around, model, dtype = self._adjoint.around, kernels.model, self.problem.dtype
        if quadratic.is_split and model.bounds:
            shape = quadratic.task.image_shape
            pinned = kernels.weight(as_kernel_weight(image_curvature(around), shape, quadratic))
            origin = kernels.image(zeros(shape, dtype, quadratic.device))
            model = model._replace(data_term=DataTerm(L2(), origin, pinned))
        groups, delta = model.penalty.groups, getattr(model.penalty.norm, "delta", 0.0)
        normal, curvature = (contiguous(part, dtype) for part in edges(around, groups, delta))
        normal = kernels.planes(normal)
        curvature = curvature.view(*normal.shape[:2], 1, len(groups), *normal.shape[-3:])
        tilt = kernels.image(contiguous(quadratic.variable.image(self._adjoint.cotangent), dtype))
        tangent = Tangent(kernels.array(normal), kernels.array(curvature), tilt)
        return model._replace(bounds=None, tangent=tangent)
