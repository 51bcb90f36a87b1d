"""A door's arguments in the solver's axes, by steps that autograd follows.

The builders check values on the host and detach them. Nothing here waits for the device.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg._checks import resolve_device
from torchpdhg._core.problem import Problem
from torchpdhg._images.measurement import read_measurement
from torchpdhg._images.observation import align_mask, align_weight
from torchpdhg._images.problem import Model
from torchpdhg._images.restoration import Parts
from torchpdhg._layout import FULL_SCALE, Layout, from_working, read_layout, working_dtype
from torchpdhg._tensors import Shape, as_parameter, as_real_tensor, placement
from torchpdhg.functions import L1
from torchpdhg.operators import Fourier, LinearOperator
from torchpdhg.problems import denoising, restoration


class Inputs(NamedTuple):
    """Floats on one device. Each map has as many axes as the data or the image that it weighs."""

    data: Tensor  # zero where it does not count
    weight: Tensor | None
    lam: Tensor | None
    mask: Tensor | None

    @property
    def trust(self) -> Tensor | None:
        """The weight of the fidelity: lam·mask, or the one that is given."""
        if self.lam is None or self.mask is None:
            return self.mask if self.lam is None else self.lam
        return self.lam * self.mask


@dataclass(frozen=True)
class Task:
    """One call of a door.

    Attributes:
        inputs: Its tensors.
        model: Its fidelity and regulariser.
        layout: The image that is sought.
        batch_shape: The leading axes of independent problems.
        operator: The operator of one such problem; None for denoising.
        build: The door's builder, for these inputs or for some samples of them.
        finish: Turns a solution into what the door returns.
        options: Its arguments for `solve`, and others that it has no use for.
    """

    inputs: Inputs
    model: Model
    layout: Layout
    batch_shape: Shape
    operator: LinearOperator | None
    build: Callable[[Inputs], Problem]
    finish: Callable[[Tensor], Any]
    options: dict[str, Any]


def denoising_task(image: Any, weight: Any, *, lam: Any, mask: Any, **options: Any) -> Task:
    if weight is not None and lam is not None:
        raise ValueError("give either weight or lam, not both: weight is 1/lam")
    choices, dims = _choices(options), options["spatial_dims"]
    pixels, layout = read_layout(image, options["channel_axis"], dims)
    data, mask = _read_data(pixels, layout, mask, options, pixels.device)
    maps = _read_map(weight, "weight", layout, data), _read_map(lam, "lam", layout, data)
    channel_axis = -dims - 1 if layout.leading_shape else None

    def build(given: Inputs) -> Problem:
        axes: dict[str, Any] = dict(channel_axis=channel_axis, spatial_dims=dims)
        return denoising(
            given.data, given.weight, lam=given.lam, mask=given.mask, **axes, **choices
        )

    return Task(
        Inputs(data, *maps, mask),
        Model(**choices),
        layout,
        layout.sample_shape if choices["joint_channels"] else layout.leading_shape,
        None,
        build,
        lambda x: from_working(x, image, layout),
        options,
    )


def restoration_task(
    observed: Any, operator: Any, weight: Any, *, mask: Any, **options: Any
) -> Task:
    measured = read_measurement(
        observed, operator, options["channel_axis"], options["spatial_dims"]
    )
    layout, K, choices = measured.layout, measured.operator, _choices(options)
    choices["joint_channels"] = choices["joint_channels"] or measured.is_complex_image
    home = placement(K.tensors())[1] or measured.values.device
    data, mask = _read_data(measured.values, measured.data_layout, mask, options, home)
    if isinstance(K, Fourier):
        data = data.where(K.constant("mask", data)[..., None] > 0, 0.0)
    uncoupled = layout.sample_shape if choices["joint_channels"] else layout.leading_shape
    batch_shape = min(uncoupled, measured.leading_shape, key=len)

    def build(given: Inputs) -> Problem:
        dims = layout.spatial_dims
        return restoration(
            given.data, K, given.weight, mask=given.mask, spatial_dims=dims, **choices
        )

    return Task(
        Inputs(data, _read_map(weight, "weight", layout, data), None, mask),
        Model(**choices),
        layout,
        batch_shape,
        measured.operator_within(batch_shape),
        build,
        measured.as_image,
        options,
    )


def bind(problem: Problem, inputs: Inputs) -> None:
    """Put the inputs themselves, with their history, in place of a problem's parameters."""
    parts = Parts(problem)
    fidelity, data = parts.data.function, inputs.data
    if inputs.mask is not None and isinstance(fidelity, L1):
        # A pixel that happened to equal its untrusted data would count as tied to it.
        data = data.where(inputs.mask > 0, math.sqrt(torch.finfo(data.dtype).max))
    fidelity.offset = data
    if inputs.trust is not None:
        fidelity.weight = inputs.trust
    if inputs.weight is not None:
        parts.norm.weight = inputs.weight.unsqueeze(-parts.gradient.spatial_dims - 1)


def _choices(options: dict[str, Any]) -> dict[str, Any]:
    return {field.name: options[field.name] for field in fields(Model)}


def _read_data(
    values: Tensor, layout: Layout, mask: Any, options: dict[str, Any], home: torch.device
) -> tuple[Tensor, Tensor | None]:
    """Do as `observe`, but keep the history, and neither check nor fill in any pixel."""
    device = resolve_device(options["device"], home)
    data = values.to(device, working_dtype(values, options["dtype"], device))
    if values.dtype in FULL_SCALE:
        data = data / FULL_SCALE[values.dtype]
    if mask is None:
        return data, None
    given = align_mask(mask, layout)
    weights = _like_image(given, layout, data)
    if given.dtype == torch.uint8:
        weights = torch.where(weights.max() > 1, weights / 255, weights)
    return data.where(weights > 0, 0.0), weights


def _read_map(value: Any, name: str, layout: Layout, data: Tensor) -> Tensor | None:
    """Do as `image_weight`, but keep a tensor's history and leave its values unread."""
    if value is None:
        return None
    if not isinstance(value, Tensor):
        value = as_parameter(value, name, nonnegative=True)
    values = as_real_tensor(value, name) if isinstance(value, Tensor) else data.new_full((), value)
    return _like_image(align_weight(values, name, layout), layout, data)


def _like_image(values: Tensor, layout: Layout, data: Tensor) -> Tensor:
    """Give a map all the axes of the image, and the precision and device of `data`."""
    shape = (1,) * (len(layout.shape) - values.ndim) + tuple(values.shape)
    return values.reshape(shape).to(data.dtype).to(data.device, non_blocking=data.is_cuda)
