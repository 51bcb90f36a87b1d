"""The iteration for an operator whose products cost far more than the regulariser's.

PDHG takes one step of the regulariser for each product, and total variation needs hundreds. Here
the regulariser is part of f instead, and only the data term has a dual step:

    ŷ = prox_σF*(y + σKx)                 in the operator's metric
    x̂ = prox_τR(x − τKᵀ(2ŷ − y))          within the bounds

The second line is a denoising. The usual back end runs a few iterations of it, from where the last
one ended, and its dual variable is the regulariser's block of y. So the fixed points are those of
the usual iteration, and the checks and the proof are the same. A lone orthogonal term without
bounds needs no iterations, since its prox has a formula.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from torch import Tensor

from torchpdhg._core.backend import Backend, Block
from torchpdhg._core.state import Point, Steps
from torchpdhg._images.denoising.in_memory import Denoising
from torchpdhg._images.fidelities import L2Fidelity
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.restoration.certificate import Restoration
from torchpdhg._images.restoration.orthogonal import orthogonal_prox, orthogonal_term
from torchpdhg._images.restoration.steps import block_scales
from torchpdhg._solver.backends import select_backend
from torchpdhg._solver.iteration import TorchBackend
from torchpdhg._solver.steps import StepRule
from torchpdhg._tensors import Parameter, copy, zeros

# The denoising's iterations at first, their growth in each outer one, and their limit. With five
# the gap stalls. They grow because an inexact prox converges only if its errors fall.
_FIRST_COUNT, _GROWTH, _MOST = 16, 0.5, 64
# Its primal step over the outer one. With more, y lags. With less x does, and in float32 its moves
# are lost to rounding before the proof succeeds.
_PRIMAL_STEP = 0.15
_RELAXATION = 1.8


class NestedBackend(TorchBackend):
    """`usual` is the problem's own back end, which takes the sums and names the denoising's."""

    structure: Restoration
    problem: ImageProblem

    def __init__(self, structure: Restoration, usual: Backend) -> None:
        super().__init__(structure)
        self.name, self._usual, self._iterations = usual.name, usual, 0
        self._noisy = zeros(self.problem.task.image_shape, self.problem.dtype, self.problem.device)

    def sums(self, point: Point, steps: Steps, active: np.ndarray) -> Tensor:
        return self._usual.sums(point, steps, active)

    def advance(self, z: Point, block: Block) -> None:
        p, batch, preconditioner = self.problem, self.batch, self.structure.dual_step
        assert preconditioner is not None
        image, y = p.variable.image(z.x), p.duals(z.y)[0]
        of_terms = batch.flatten(z.y)[:, y.numel() // batch.size :]
        inner, tau = Point(copy(z.x), copy(of_terms)), batch.spread(block.steps.tau, image)
        is_exact = len(p.terms) == 1 and orthogonal_term(p) is not None
        denoise = partial(self._shrink, tau, block.active) if is_exact else self._iterated(block)

        alone = replace(block.steps, sigma=block.steps.sigma / self.structure.data_share)
        with preconditioner.for_data(z, replace(block, steps=alone)) as ascend:
            for relaxation in block.relaxation.tolist():
                new = ascend(y, p.K.apply(image), relaxation)
                self._noisy.copy_(image - tau * p.K.adjoint(y.lerp(new, 2.0)))
                batch.assign(y, y.lerp(new, relaxation), block.active)

                denoise(inner)
                batch.assign(z.x, z.x.lerp(inner.x, relaxation), block.active)
                self._iterations += 1
        of_terms.copy_(inner.y)

    def _shrink(self, tau: Parameter, active: np.ndarray, inner: Point) -> None:
        term = self.problem.terms[0]
        x, slope = orthogonal_prox(term.function, term.operator, self._noisy, tau)
        inner.x.copy_(x)
        self.batch.assign(inner.y.view(slope.shape), slope, active)

    def _iterated(self, block: Block) -> Callable[[Point], None]:
        denoiser, steps = self._denoiser(block.steps.tau)

        def denoise(inner: Point) -> None:
            count = min(_FIRST_COUNT + 2 * int(_GROWTH * self._iterations / 2), _MOST)
            factors = np.append(np.full(count - 1, _RELAXATION), 1.0)
            point = Point(inner.x, inner.y.view(denoiser.problem.dual_shape))
            denoiser.advance(point, Block(steps, block.active, factors, block.age))

        return denoise

    def _denoiser(self, tau: np.ndarray) -> tuple[Backend, Steps]:
        """Return that of ‖x − noisy‖²/2τ + R(x), and its steps."""
        task, noisy = self.problem.task, self._noisy
        problem = ImageProblem(
            replace(
                task,
                data=noisy,
                data_dims=task.grid.spatial_dims,
                fidelity=L2Fidelity(),
                lam=self.batch.spread(1 / tau, noisy),
                mask=None,
                operator=None,
            )
        )
        scales = block_scales(problem)
        rule = StepRule(problem, scales.as_scaling(problem))
        steps = rule.from_primal_weight(1 / (_PRIMAL_STEP * tau * scales.norm))
        kind = Denoising if problem.task.is_plain else partial(Restoration, proves=False)
        structure = kind(problem, self.structure.accelerate)
        return select_backend(structure, self.name), steps
