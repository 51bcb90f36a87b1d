"""Total-variation denoising as a preprocessing step."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import PIL.Image
import torch
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from torchpdhg._layout import MOST_COLOURS
from torchpdhg.imaging import denoise
from torchpdhg.imaging._preset import check_preset, describe


def _is_plain_tensor(value: Any) -> bool:
    return isinstance(value, Tensor) and not isinstance(value, tv_tensors.TVTensor)


class TVDenoise(v2.Transform):
    """Replace each image by argmin_x fidelity(x) + weight·TV(x).

    Tensors of shape (H, W) or (..., C, H, W), `Image`, `Video` and PIL images keep their type and
    dtype. Masks, boxes, key points and labels pass through. As in every v2 transform, a plain
    tensor counts as an image only if it is the first in a sample that has no other image.

    Args:
        weight: Larger is smoother. A pair (low, high) is a range, from which torch's generator
            draws one weight per call, uniformly. None and "auto" are as in `denoise`.
        fidelity: "l1" for impulse noise, "l2" for Gaussian noise, or another of `denoise`.
        **options: Any other argument of `torchpdhg.denoise`, such as `joint_channels` or `tol`.

    Example:
        >>> from torchvision import tv_tensors
        >>> image = tv_tensors.Image(torch.zeros(3, 8, 8, dtype=torch.uint8))
        >>> image[:, 4, 4] = 255
        >>> denoised, label = TVDenoise((0.5, 1.0))(image, 7)
        >>> type(denoised).__name__, int(denoised.max()), label
        ('Image', 0, 7)
    """

    _transformed_types = (tv_tensors.Image, tv_tensors.Video, PIL.Image.Image, _is_plain_tensor)

    def __init__(
        self,
        weight: float | Sequence[float] | str | None = None,
        fidelity: str = "l1",
        **options: Any,
    ) -> None:
        super().__init__()
        self.weight = weight if weight is None or isinstance(weight, str) else _checked(weight)
        self.fidelity, self.options = fidelity, options
        example = self.weight[1] if isinstance(self.weight, tuple) else self.weight
        check_preset(example, dict(options, fidelity=fidelity))

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        """Return {"weight": w}, with the weight that all images of one sample share."""
        if not isinstance(self.weight, tuple):
            return {"weight": self.weight}
        low, high = self.weight
        return {"weight": low + (high - low) * float(torch.rand((), device="cpu"))}

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        """Denoise one image or video with the weight in `params`."""
        options: dict[str, Any] = dict(self.options, fidelity=self.fidelity)
        if not isinstance(inpt, Tensor):
            return denoise(inpt, params["weight"], **options)
        wrapped, channels = not _is_plain_tensor(inpt), -options.get("spatial_dims", 2) - 1
        # Naming the axis keeps a narrow image from being taken for one with its channels last.
        if inpt.ndim >= -channels and (wrapped or inpt.shape[channels] <= MOST_COLOURS):
            options.setdefault("channel_axis", channels)
        denoised = denoise(
            inpt.as_subclass(Tensor) if wrapped else inpt, params["weight"], **options
        )
        return tv_tensors.wrap(denoised, like=inpt) if wrapped else denoised

    def extra_repr(self) -> str:
        return describe(weight=self.weight, fidelity=self.fidelity, **self.options)


def _checked(weight: Any) -> float | tuple[float, float]:
    ends = weight if isinstance(weight, Sequence) else (weight, weight)
    if len(ends) != 2 or not all(isinstance(end, Real) for end in ends):
        raise TypeError(f"weight must be a number or a pair (low, high), not {weight!r}")
    low, high = map(float, ends)
    if not 0 <= low <= high < math.inf:
        raise ValueError(f"weight must be finite, with 0 ≤ low ≤ high, but is {weight!r}")
    return low if low == high else (low, high)
