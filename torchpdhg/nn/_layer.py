"""What the layers share: a weight that is stored as its logarithm, and the solve's arguments."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpdhg._images.gradient import ops as ops  # An exported layer needs them registered.
from torchpdhg._parameters import map_tensors, trainable_in
from torchpdhg._subclasses import of_same_class, without_class
from torchpdhg._tensors import as_parameter, value_range
from torchpdhg.imaging._preset import describe

_LOG_LIMIT = 40.0  # A learnt weight, and its square, stay positive and finite in float32.


class Layer(torch.nn.Module):
    _version = 1  # of the state dict, which torch stores in its metadata
    log_weight: Tensor | None
    _adopted: tuple[Any, ...] = ()

    def __init__(
        self, weight: Any, fidelity: str, learnable: bool, options: dict[str, Any]
    ) -> None:
        super().__init__()
        if isinstance(weight, str | tuple):
            raise TypeError(
                f"the layer stores a number, a list or a tensor as its weight, not {weight!r}; "
                "transforms.TVDenoise takes 'auto' and a range (low, high)"
            )
        self.fidelity, self.learnable, self.options = fidelity, learnable, options
        if weight is not None:
            weight = as_parameter(weight, "weight", nonnegative=True)
        if learnable and (weight is None or value_range(weight)[0] == 0):
            raise ValueError("a learnable weight must start from a positive value, such as 0.1")
        logarithm = None if weight is None else _logarithm(weight)
        if learnable and logarithm is not None:
            self.log_weight = torch.nn.Parameter(logarithm)
        else:
            self.register_buffer("log_weight", logarithm)
        self._adopt()

    def _adopt(self, operator: Any = None) -> None:
        """Register the parameters and modules within the model, so that an optimiser sees them."""
        model = operator, self.options.get("regularizer"), self.options.get("mask")
        self._adopted = tuple(trainable_in(model))
        if self._adopted or hasattr(self, "parts"):
            self.parts = torch.nn.ParameterList(self._adopted)

    @property
    def weight(self) -> Tensor | None:
        """The layer's own weight, or None if it has none."""
        if self.log_weight is None:
            return None
        logarithm = self.log_weight.to(torch.promote_types(self.log_weight.dtype, torch.float32))
        return (logarithm.clamp(-_LOG_LIMIT, _LOG_LIMIT) if self.learnable else logarithm).exp()

    def _run(
        self, solve: Callable[..., Tensor], image: Tensor, weight: Any, *operator: Any
    ) -> Tensor:
        if not isinstance(image, Tensor):
            raise TypeError(f"the layer takes a tensor, not a {type(image).__name__}; see denoise")
        weight = self.weight if weight is None else weight
        operator, options = self._with_own_parts((operator, self.options))
        result = solve(image, *operator, weight, fidelity=self.fidelity, **options)
        layout = {4: torch.channels_last, 5: torch.channels_last_3d}.get(image.ndim)
        if (
            layout is not None
            and result.ndim == image.ndim
            and image.is_contiguous(memory_format=layout)
        ):
            return of_same_class(without_class(result).contiguous(memory_format=layout), image)
        return result

    def _with_own_parts(self, value: Any) -> Any:
        """`functional_call` and `load_state_dict(assign=True)` replace the registered tensors."""
        pairs = zip(self._adopted, self.parts, strict=True) if self._adopted else ()
        new = {id(old): own for old, own in pairs if own is not old}
        return map_tensors(value, lambda t: new.get(id(t), t)) if new else value

    def extra_repr(self) -> str:
        return describe(fidelity=self.fidelity, learnable=self.learnable, **self.options)

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, local_metadata: dict[str, Any], *rest: Any, **named: Any
    ) -> None:
        if (version := local_metadata.get("version", 1)) > self._version:
            raise ValueError(
                f"the state of {type(self).__name__} has format {version}, but this release "
                f"reads up to {self._version}; upgrade torchpdhg"
            )
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *rest, **named)


def _logarithm(weight: float | Tensor) -> Tensor:
    values = torch.as_tensor(weight).detach()
    return (values if values.is_floating_point() else values.float()).log()
