"""Explains a device's lack of memory."""

import re
from dataclasses import dataclass

import torch

from torchpdhg._out_of_memory import OF_A_LIBRARY, is_out_of_memory

_FIGURES = re.compile(r"Tried to allocate .*? is free\.")  # in the message of torch's allocator


# Since Python 3.12, a generator that replaces an exception keeps the failed frames, and so their
# tensors, in a cycle. Hence this is a class.
@dataclass(frozen=True)
class Need:
    """As a context, it explains a lack of memory within it.

    Attributes:
        size: The least that the work takes, in bytes.
    """

    device: torch.device
    size: int
    remedy: str = "use device='cpu' (--device cpu)"

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is not None and is_out_of_memory(error):
            raise self.refusal(error) from None

    def refusal(self, error: BaseException) -> Exception:
        """Return an error of torch's own type."""
        from torchpdhg._memory import readable_size

        cause = _FIGURES.search(str(error)) or OF_A_LIBRARY.search(str(error))
        return torch.OutOfMemoryError(
            f"{self.device} is out of memory: the solve needs at least {readable_size(self.size)}. "
            + (f"{cause[0].rstrip('.')}. " if cause else "")
            + f"Free some of it, or {self.remedy}"
        )
