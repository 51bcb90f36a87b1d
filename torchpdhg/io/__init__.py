"""Reading and writing files. Each name loads on first use; image files need no torch."""

from typing import TYPE_CHECKING

from torchpdhg._lazy import lazy_members

if TYPE_CHECKING:
    from torchpdhg.io._image_files import read_image, write_image
    from torchpdhg.io._libsvm import read_libsvm
    from torchpdhg.io._limits import ImageFileError
    from torchpdhg.io._models import load_model, save_model
    from torchpdhg.io._mps import read_mps
    from torchpdhg.io._picture import Picture

__all__ = [
    "ImageFileError",
    "Picture",
    "load_model",
    "read_image",
    "read_libsvm",
    "read_mps",
    "save_model",
    "write_image",
]

__getattr__ = lazy_members(
    __name__,
    {
        "ImageFileError": "_limits",
        "Picture": "_picture",
        "load_model": "_models",
        "read_image": "_image_files",
        "read_libsvm": "_libsvm",
        "read_mps": "_mps",
        "save_model": "_models",
        "write_image": "_image_files",
    },
)


def __dir__() -> list[str]:
    return __all__
