"""The iteration with a regulariser h(Wx) as f, which has a prox if W is orthogonal.

As a block of g the term shares the dual step with the data, and its own dual variable lags behind.
As f it takes about a third of the iterations. The prox also yields that dual variable, so the
checks, the proof and the gradient see a point of the problem as it was stated.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace

from torch import Tensor

from torchpdhg._core.backend import Block
from torchpdhg._core.state import Point
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.restoration.certificate import Restoration
from torchpdhg._solver.iteration import TorchBackend
from torchpdhg._tensors import Parameter, like
from torchpdhg.functions import Function
from torchpdhg.operators import LinearOperator
from torchpdhg.regularizers._inverse import OrthogonalInverse


class OrthogonalProx(TorchBackend):
    """`index` is the term's among the blocks of g, of which the data term is the first."""

    structure: Restoration

    def __init__(self, structure: Restoration, index: int) -> None:
        super().__init__(structure)
        p, self._index = structure.problem, index
        self._blocks = [(p.data_term, p.K), *((term.function, term.operator) for term in p.terms)]
        self._term = self._blocks.pop(index)

    @classmethod
    def if_possible(cls, structure: Restoration) -> "OrthogonalProx | None":
        """f must be free, and the user must not have asked for a method or steps."""
        index = orthogonal_term(structure.problem) if structure.runs_as_tuned else None
        return None if index is None else cls(structure, index)

    def advance(self, z: Point, block: Block) -> None:
        if block.anchor or block.mean:  # These mix iterates, and restart, in the stated problem.
            super().advance(z, block)
            return
        scales = self.structure.scales(block.steps)
        factors, duals = list(scales.dual), self.structure.problem.duals(z.y)
        freed, own = float(factors.pop(self._index)), duals.pop(self._index)
        # The other blocks take over the term's share of ‖A‖².
        sigma = block.steps.sigma / (1 - freed / scales.norm**2)
        block = replace(block, steps=replace(block.steps, sigma=sigma))
        ascents = [
            _ascent(h, self.batch.spread(sigma, y) * like(factor, y))
            for (h, _), y, factor in zip(self._blocks, duals, factors, strict=True)
        ]
        x, ys, tau, (h, W) = z.x, list(duals), block.steps.primal(z.x), self._term
        preconditioner = self.structure.dual_step
        with preconditioner.for_data(z, block) if preconditioner else nullcontext() as of_data:
            ascents[0] = of_data or ascents[0]
            for relaxation in block.relaxation.tolist():
                moved = x
                for k, ((_, A), ascend) in enumerate(zip(self._blocks, ascents, strict=True)):
                    new = ascend(ys[k], A.apply(x), relaxation)
                    moved = moved - tau * A.adjoint(ys[k].lerp(new, 2.0))
                    ys[k] = new.lerp_(ys[k], 1 - relaxation)
                shrunk, slope = orthogonal_prox(h, W, moved, tau)
                x = x.lerp(shrunk, relaxation)
            for target, source in zip([z.x, own, *duals], [x, slope, *ys], strict=True):
                self.batch.assign(target, source, block.active)


def orthogonal_term(p: ImageProblem) -> int | None:
    """Return the index among the blocks of g of a term that can be f, which must be free."""
    if p.is_split and not (p.task.bounds or p.variable.fields):
        for index, term in enumerate(p.terms, start=1):
            if isinstance(term.inverse, OrthogonalInverse):
                return index
    return None


def orthogonal_prox(
    h: Function, W: LinearOperator, x: Tensor, tau: Parameter
) -> tuple[Tensor, Tensor]:
    """Return the prox of τ·h(Wx), and its dual variable."""
    slope = h.conjugate_prox(W.apply(x) / tau, 1 / tau)  # Moreau's identity
    return x - tau * W.adjoint(slope), slope


def _ascent(h: Function, sigma: Parameter) -> Callable[[Tensor, Tensor, float], Tensor]:
    return lambda y, Ax, _: h.conjugate_prox((sigma * Ax).add_(y), sigma)
