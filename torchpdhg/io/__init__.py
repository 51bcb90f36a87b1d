"""Reading and writing files. Each name loads on first use, and none of them imports torch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchpdhg.io._image_files import read_image, write_image
    from torchpdhg.io._limits import ImageFileError
    from torchpdhg.io._picture import Picture

__all__ = ["ImageFileError", "Picture", "read_image", "write_image"]

_HOMES = {
    "ImageFileError": "_limits",
    "Picture": "_picture",
    "read_image": "_image_files",
    "write_image": "_image_files",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
