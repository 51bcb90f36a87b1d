"""The Hessians of a built-in model as arrays, which is how the fused kernels take them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpdhg._images.gradient.linearisation import Linearisation, jacobian
from torchpdhg._tensors import Parameter, like, tensor_like

INFINITE = 1e19  # Times a step, it still fits in float32, and still swamps one.


def image_curvature(around: Linearisation) -> Parameter:
    """Return the diagonal of ∇²f, for an f that treats each pixel alone."""
    p = around.problem
    if around.is_quadratic:
        return p.task.data_weight
    argument, tau = p.variable.image(around.descent), around.tau
    if isinstance(tau, Tensor):
        tau = p.variable.image(tau)
    kept = jacobian(p.on_image.prox, argument, tau)(torch.ones_like(argument))
    return ((1 / kept - 1) / tau).clamp_(0, INFINITE)


def data_curvature(around: Linearisation) -> Parameter:
    """Return the diagonal of the Hessian of a data term that is a block of g."""
    p, (_, sigma, ascent) = around.problem, around.blocks[0]
    if p.task.fidelity.is_quadratic:
        return p.task.data_weight
    kept = jacobian(p.data_term.conjugate_prox, ascent, sigma)(torch.ones_like(ascent))
    return (sigma * kept / (1 - kept).clamp_(min=0)).clamp_(0, INFINITE)


def edges(around: Linearisation, groups: Sequence[range], delta: float) -> tuple[Tensor, Tensor]:
    """Return the normals, and the curvature of g* across them, for a sum of norms or Huber norms.

    Args:
        groups: The planes of each norm. The curvature has one plane for each.
    """
    p, (_, sigma, ascent) = around.problem, around.blocks[-1]
    axes = p.task.grid.norm_axes
    weight, axis = tensor_like(p.terms[0].weight, ascent), axes[-1]
    weight = weight.unsqueeze(axis) if weight.ndim else weight
    normal, curvatures = torch.empty_like(ascent), []
    for group in groups:
        part, step = ascent.narrow(axis, group.start, len(group)), like(sigma, ascent)
        if isinstance(step, Tensor) and step.shape[axis] > 1:
            step = step.narrow(axis, group.start, 1)
        length = part.square().sum(axes, keepdim=True).sqrt_()
        beyond = length - weight  # σ·|Ax| at an edge
        inverse = torch.where(beyond > step * delta, length.reciprocal_(), 0.0)
        torch.mul(part, inverse, out=normal.narrow(axis, group.start, len(group)))
        curvature = beyond.div_(step).clamp_(min=delta).div_(weight)
        curvatures.append(curvature.nan_to_num_(INFINITE, INFINITE))
    return normal, curvatures[0] if len(groups) == 1 else torch.cat(curvatures, axis)
