"""Mixed precision overflows now and then. A gradient scaler must see that, to skip the step."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpdhg._images.reading import Call
from torchpdhg._parameters import is_followed
from torchpdhg._precision import is_autocast
from torchpdhg._tensors import with_trailing_axes


def may_overflow(image: Any) -> bool:
    if not (isinstance(image, Tensor) and (image.is_floating_point() or image.is_complex())):
        return False
    return is_autocast(image.device) or (image.element_size() == 2 and is_followed(image))


def passing_overflow(call: Call) -> Call:
    """Make a sample whose data or model is not finite come out as NaN, and solve the others."""
    task, mended = call.task, {}
    is_sound = torch.ones(task.sample_shape, dtype=torch.bool, device=task.data.device)
    for name, values in task.tensors().items():
        if values.is_floating_point():
            is_finite = values.isfinite()
            mended[name] = values.where(is_finite, 1.0)
            if name == "data" and task.mask is not None:
                is_finite = is_finite | (task.mask == 0)
            is_sound = is_sound & is_finite.flatten(len(task.sample_shape)).all(-1).to(
                is_sound.device
            )
    for values in filter(_is_predicted, task.parameters()):
        is_sound = is_sound & values.isfinite().all().to(is_sound.device)
    task = task.with_parameters(lambda t: t.where(t.isfinite(), 1.0) if _is_predicted(t) else t)
    # As a factor, it also spoils the sample's gradient.
    factor = torch.where(is_sound, 1.0, math.nan)

    def output(image: Tensor) -> Any:
        return call.output(image * with_trailing_axes(factor.to(image), image))

    return replace(call, task=replace(task, **mended), output=output)  # type: ignore[arg-type]


def _is_predicted(tensor: Tensor) -> bool:
    return is_followed(tensor) and not isinstance(tensor, torch.nn.Parameter)
