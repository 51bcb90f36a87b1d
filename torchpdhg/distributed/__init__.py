"""Problems too large for one process: over the ranks of torch.distributed, or from disk."""

from typing import TYPE_CHECKING

from torchpdhg._lazy import lazy_members

if TYPE_CHECKING:
    from torchpdhg.distributed._denoise import denoise, rank_slice
    from torchpdhg.distributed._fit import fit

__all__ = ["denoise", "fit", "rank_slice"]
__getattr__ = lazy_members(
    __name__, {"denoise": "_denoise", "fit": "_fit", "rank_slice": "_denoise"}
)


def __dir__() -> list[str]:
    return __all__
