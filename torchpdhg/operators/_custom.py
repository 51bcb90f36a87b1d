"""An operator made of a user's callables."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchpdhg._parameters import has_values, is_live, tensors_in
from torchpdhg._tensors import Shape, as_shape, eager, placement
from torchpdhg.operators._base import LinearOperator
from torchpdhg.operators._foreign import as_callables, is_foreign, matrix_callables

_NONLINEARITY = 1e-2  # Half precision inside a callable stays below this.


class Custom(LinearOperator):
    """A linear map given by a callable, an `nn.Module`, or a SciPy or PyLops operator.

    Args:
        forward: x ↦ Ax for one tensor of `in_shape`; a batch is passed one sample at a time.
            A matrix, or a SciPy or PyLops operator, acts on the flattened x. A module's
            parameters get gradients, and may change between solves; any other map must stay as it
            is.
        in_shape: The shape of x, which a PyLops operator knows itself. The output's shape is found
            by one call; a square matrix keeps that of x.
        adjoint: y ↦ Aᵀy. By default it comes from autograd. Check your own with `dot_test`.
        norm: An upper bound on ‖A‖₂. By default it is estimated.
        dtype: The precision that the callables work in. By default it is that of a module's
            parameters, or else whichever of float32 and float64 they accept.
        device: Where the callables work. By default where a module's parameters are, or the CPU.

    Example:
        >>> running_sum = Custom(lambda x: x.cumsum(0), (3,))
        >>> running_sum.adjoint(torch.ones(3))
        tensor([3., 2., 1.])
    """

    _module_placement: tuple[torch.dtype | None, torch.device | None] | None = None
    _moments: list[tuple[float, float]] | None = None

    def __init__(
        self,
        forward: Any,
        in_shape: int | Sequence[int] | None = None,
        *,
        adjoint: Callable[[Tensor], Tensor] | None = None,
        norm: float | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        if norm is not None and not 0 <= norm < math.inf:
            raise ValueError(f"norm must be finite and not negative, but is {norm}")
        in_shape = getattr(forward, "dims", None) if in_shape is None else in_shape
        if in_shape is None:
            raise TypeError("Custom needs in_shape, the shape of what the operator is applied to")
        if isinstance(forward, Tensor):
            dtype, device = dtype or placement([forward])[0], device or forward.device
        if isinstance(forward, Tensor) or is_foreign(forward):
            split = matrix_callables if isinstance(forward, Tensor) else as_callables
            forward, own_adjoint = split(forward, as_shape(in_shape))
            adjoint = adjoint or own_adjoint
        if not callable(forward):
            raise TypeError(
                f"Custom takes a callable, an operator or a matrix, not a {type(forward).__name__}"
            )
        if isinstance(forward, torch.nn.Module):
            found_dtype, found_device = placement([*forward.parameters(), *forward.buffers()])
            dtype, device = dtype or found_dtype, device or found_device
        wanted = [dtype] if dtype else [torch.float32, torch.float64]
        origins = [torch.zeros(as_shape(in_shape), dtype=d, device=device) for d in wanted]
        out_shape, accepted = _probe(forward, origins)
        super().__init__(in_shape, out_shape)
        self._forward, self._backward, self._given_norm = forward, adjoint, norm
        self._dtype = accepted[0] if len(accepted) == 1 else None
        # Tells a problem the device, and the precision if only one works.
        self._placement = origins[0].new_empty(0, dtype=self._dtype or torch.bool)
        self._versions: list[tuple[int, int]] = []
        self._follow_module()

    @cached_property
    def _tapes(self) -> dict[tuple[torch.dtype, torch.device], tuple[Tensor, Tensor]]:
        return {}

    def norm(self) -> float:
        self._follow_module()
        # A fused optimiser, or a write to `data`, leaves no trace in a tensor's version.
        tensors = [t.detach() for t in tensors_in(self._forward) if has_values(t)]
        moments = [
            (t.sum().item(), t.norm().item())
            for t in tensors
            if t.is_floating_point() and t.layout == torch.strided
        ]
        if moments != self._moments:
            self._moments = moments
            self._forget()
        return super().norm()

    def tensors(self) -> list[Tensor]:
        self._follow_module()
        return super().tensors()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_tapes": {}}  # A graph can be neither copied nor stored.

    def _apply(self, x: Tensor) -> Tensor:
        self._follow_module()
        image = _each(self._forward, x.to(dtype=self._dtype), self.in_shape, self.out_shape)
        return image.to(x.dtype)

    def _adjoint(self, y: Tensor) -> Tensor:
        self._follow_module()
        backward = self._backward or eager(self._backpropagate)
        return _each(backward, y.to(dtype=self._dtype), self.out_shape, self.in_shape).to(y.dtype)

    def _norm(self) -> Any:
        return super()._norm() if self._given_norm is None else self._given_norm

    def _follow_module(self) -> None:
        """Forget the norm and the recorded calls of a module that was trained, loaded or moved."""
        if torch.compiler.is_compiling() or not isinstance(
            module := self._forward, torch.nn.Module
        ):
            return
        tensors = [*module.parameters(), *module.buffers()]
        tensors = [t for t in tensors if has_values(t) and not t.is_inference()]
        versions = [(t.data_ptr() if t.layout == torch.strided else 0, t._version) for t in tensors]
        if versions != self._versions:
            self._versions = versions
            self._forget()
        if (now := placement(tensors))[0] and now != self._module_placement:
            if self._module_placement is not None:
                self._dtype, self._placement = now[0], tensors[0].new_empty(0, dtype=now[0])
            self._module_placement = now

    def _forget(self) -> None:
        for name in "_tapes", "_known_norm":
            vars(self).pop(name, None)

    def _backpropagate(self, y: Tensor) -> Tensor:
        # A linear map has one Jacobian, so one recorded call serves every adjoint.
        # Only a gradient in the parameters needs a call of its own, which `backward` will free.
        key, is_learnt = (y.dtype, y.device), self._is_followed()
        tapes, differentiable = (
            {} if is_learnt else self._tapes,
            is_learnt or (torch.is_grad_enabled() and is_live(y)),
        )
        with torch.inference_mode(False), torch.enable_grad():
            if key not in tapes:
                x = torch.zeros(self.in_shape, dtype=y.dtype, device=y.device, requires_grad=True)
                tapes[key] = x, self._forward(x)
            x, image = tapes[key]
            if not image.requires_grad:
                raise ValueError("autograd cannot follow the operator; pass its adjoint as well")
            cotangent = y.to(image.dtype, copy=y.is_inference())
            return torch.autograd.grad(
                image, x, cotangent, retain_graph=True, create_graph=differentiable
            )[0]


@torch.no_grad()
def _probe(
    forward: Callable[[Tensor], Tensor], origins: list[Tensor]
) -> tuple[Shape, list[torch.dtype]]:
    """Find the output's shape, and the precisions among those of `origins` that work."""
    images, errors = {}, []
    for origin in origins:
        try:
            images[origin.dtype] = forward(origin)
        except RuntimeError as error:
            errors.append(error)
    if not images:
        raise ValueError(
            f"the operator fails on a tensor of shape {tuple(origins[0].shape)} ({errors[0]}); "
            "give the in_shape that it takes, such as (channels, height, width) for a Conv2d"
        ) from errors[0]
    image = next(iter(images.values()))
    if not isinstance(image, Tensor):
        raise TypeError(
            f"the operator must return a tensor, not a {type(image).__name__}; for NumPy code, "
            "make a scipy.sparse.linalg.LinearOperator with matvec and rmatvec"
        )
    if image.is_complex():
        raise TypeError("the operator must return a real tensor; see torch.view_as_real")
    if image.any():
        raise ValueError("the operator is not linear: it maps zero to non-zero; remove its bias")
    _check_scaling(forward, origins[0].to(next(iter(images))))
    return tuple(image.shape), list(images)


def _check_scaling(forward: Callable[[Tensor], Tensor], origin: Tensor) -> None:
    """Refuse a map like x² or relu, whose adjoint autograd would take from its slope at zero."""
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(origin.shape, generator=generator, device="cpu").to(origin)
    expected, found = -2 * forward(x.clone()), forward(-2 * x)
    error, size = float((found - expected).norm()), float(found.norm() + expected.norm())
    if error > _NONLINEARITY * size:
        raise ValueError(
            f"the operator is not linear: A(−2x) and −2·Ax differ by a relative "
            f"{error / size:.1e}; remove its activations, clipping and randomness"
        )


def _each(
    function: Callable[[Tensor], Tensor], batch: Tensor, shape: Shape, result: Shape
) -> Tensor:
    """Map each sample of `shape` in a batch to one of the shape `result`."""
    leading = batch.shape[: batch.ndim - len(shape)]
    images = [function(sample) for sample in batch.reshape(math.prod(leading), *shape)]
    if images[0].shape != result:
        raise ValueError(
            f"the operator's callable returned shape {tuple(images[0].shape)} in place of {result}"
        )
    return torch.stack(images).reshape(*leading, *result)
