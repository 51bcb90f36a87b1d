"""What makes an image file unacceptable. Free of NumPy, because the command's help reads it."""

MAX_PIXELS = 1_000_000_000


class ImageFileError(OSError, ValueError):
    """An image file is damaged, too large or of an unsupported kind; the message says which.

    Example:
        >>> import sys
        >>> from torchpdhg.io import read_image
        >>> try:
        ...     read_image(sys.executable)
        ... except ImageFileError as error:
        ...     print(error)  # doctest: +ELLIPSIS
        cannot read ...: it is not a PNG, JPEG, TIFF, ... or .npy file
    """


def check_size(pixels: int, max_pixels: int | None, samples: int = 1) -> None:
    """Refuse a header's claim, before any memory is spent on it."""
    if pixels <= 0 or samples <= 0:
        raise ImageFileError("the image is empty: its header gives it no pixels")
    # A header could otherwise hide any size in the number of samples per pixel.
    pixels *= -(-samples // 4)
    if max_pixels is not None and pixels > max_pixels:
        raise ImageFileError(
            f"its header claims {pixels:,} pixels, and the limit is {max_pixels:,}; "
            "if the file is sound, raise max_pixels (--max-pixels)"
        )


def truncated(detail: str) -> ImageFileError:
    """The error for a file that ends too soon."""
    return ImageFileError(f"the file is truncated ({detail}); copy or export it again")
