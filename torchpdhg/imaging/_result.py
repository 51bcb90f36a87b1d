"""What the image functions report beside the solve."""

from dataclasses import dataclass, field

from torch import Tensor

from torchpdhg._solver.result import Result


@dataclass(frozen=True, kw_only=True)
class ImageResult(Result):
    """A `Result`, and what was found out about the image.

    Attributes:
        weight: The weight that "auto" chose for each sample, or None.
        noise: The standard deviation of the noise that it was chosen for, or None.
        impulses: True at the pixels that the impulse mode filled, shaped like the image, or None.

    Example:
        >>> import torch
        >>> from torchpdhg.imaging import denoise_with_result
        >>> noise = 0.1 * torch.randn(64, 64, generator=torch.Generator().manual_seed(0))
        >>> denoised, result = denoise_with_result(0.5 + noise, "auto", fidelity="l2")
        >>> round(float(result.noise), 1), bool(result.converged)
        (0.1, True)
    """

    weight: Tensor | None = None
    noise: Tensor | None = None
    impulses: Tensor | None = field(default=None, repr=False)
