"""How the blocks of a dual point share a correction, and a preconditioner for finding it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchpdhg._images.restoration.proof.dual import Blocks, Dual
from torchpdhg._images.restoration.steps import TermScale, term_scales
from torchpdhg._tensors import Parameter, like, to_host
from torchpdhg.regularizers._inverse import laplacian_eigenvalues

# The fidelity's part of AᵀWA over the regulariser's, if their dual variables are equally long. It
# grows as the root of their ratio, within limits. With less, the regulariser must carry the low
# frequencies, which takes long moves. With more, the constant that stands for KᵀK in the
# preconditioner hides the frequencies that K loses.
_DATA_SHARE, _DATA_SHARES = 0.09, (1e-4, 10.0)


@dataclass(frozen=True)
class Metric:
    """A residual r = Σ Aᵀy is cancelled by moving each block along W·A·M⁻¹r.

    Attributes:
        steps: The diagonal W of each block. It is zero where a weight of zero holds y at zero.
        two_sided: Where zero is inside the domain of the conjugate, if not wherever W > 0. Only
            there does shrinking y bring it back into the domain.
        precondition: Applies M⁻¹, for a matrix M ≥ Σ AᵀWA whose eigenvectors are the cosines.
    """

    steps: list[Parameter]
    two_sided: list[Tensor | None]
    precondition: Callable[[Tensor], Tensor]

    def weigh(self, blocks: Blocks) -> Blocks:
        pairs = zip(self.steps, blocks, strict=True)
        return [v if isinstance(W, float) and W == 1 else v * like(W, v) for W, v in pairs]

    def shrinkable(self) -> "Metric":
        """Hold the entries still that are not two-sided."""
        pairs = zip(self.steps, self.two_sided, strict=True)
        return replace(self, steps=[W if kept is None else W * kept for W, kept in pairs])


def choose_metric(dual: Dual, y: Blocks) -> Metric:
    """Give the regulariser's terms the iteration's steps, and the rest a share by their length."""
    task, batch, grid = dual.task, dual.batch, dual.task.grid
    scales, unit, norm = term_scales(dual.terms, task), grid.gradient.norm() or 1.0, dual.K.norm()
    offered, gains = task.operator and task.operator._dual_metric(), None
    normal: Parameter = 1.0  # KᵀWK on the cosines, over its share
    if offered and offered.axis is None:
        norm, gains = offered.typical_norm, offered.relative_gains(y[0])
    elif offered and offered.normal is not None:
        # W stays diagonal, since a filter would not go with the projection onto a domain.
        norm, normal = offered.typical_norm, offered.normal.to(y[0].dtype).to(y[0].device)
    of_terms = sum(
        batch.dot(part, part) / scale.factor for part, scale in zip(y[1:], scales, strict=False)
    )
    ratio = np.sqrt(to_host(batch.dot(y[0], y[0]) / of_terms).astype(float)) * norm / unit
    share = unit**2 * (_DATA_SHARE * np.sqrt(np.nan_to_num(ratio, nan=1.0))).clip(*_DATA_SHARES)

    steps = [batch.spread(share / (norm or 1.0) ** 2, y[0]), *(scale.steps for scale in scales)]
    if gains is not None:
        steps[0] = steps[0] * gains
    if isinstance(weight := task.data_weight, Tensor):  # A small weight makes a move dear.
        mean = batch.spread(batch.flatten(weight.expand_as(y[0])).mean(1), y[0])
        steps[0] = steps[0] * (weight / mean).clamp(max=1)
    if task.bounds is not None:
        steps.append(batch.spread(share, y[-1]))
    # A domain shows itself by where it puts two far points.
    two_sided: list[Tensor | None] = []
    for block, part in enumerate(y):
        far = batch.spread(1 + batch.flatten(part.abs()).amax(1), part) + torch.zeros_like(part)
        lowest, highest = dual.nearest(block, -far), dual.nearest(block, far)
        is_free, is_inside = lowest != highest, (lowest < 0) & (highest > 0)
        steps[block] = steps[block] if is_free.all() else steps[block] * is_free.to(part.dtype)
        two_sided.append(None if torch.equal(is_free, is_inside) else is_inside.to(part.dtype))
    if task.bounds is not None:  # They are the last block.
        normal = normal + batch.spread(batch.flatten(is_free).any(1), y[-1])
    image = y[0].new_zeros(()).expand(task.image_shape)
    eigenvalues = _eigenvalues(dual, scales, batch.spread(share, image) * normal, y[0])
    return Metric(steps, two_sided, dual.transforms.divider(eigenvalues, grid.spatial_dims))


def _eigenvalues(dual: Dual, scales: list[TermScale], others: Parameter, y: Tensor) -> Tensor:
    """Add up a bound on each term's AᵀWA, and that of the other blocks."""
    laplacian, planes = laplacian_eigenvalues(dual.task.grid.gradient, y), list[Tensor]()
    image = torch.zeros_like(laplacian)
    for term, scale in zip(dual.terms, scales, strict=True):
        bounds = term.inverse.normal_bound if term.inverse else ((term.scales.norm**2, 0.0),)
        own, *fields = (scale.factor * (a + b * laplacian) for a, b in bounds)
        image, planes = image + own, planes + fields
    image = image + others
    if not planes:
        return image
    return torch.stack(torch.broadcast_tensors(image, *planes), dual.variable.axis)
