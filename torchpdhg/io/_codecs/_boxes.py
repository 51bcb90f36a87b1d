"""The nested boxes of JPEG 2000, AVIF and HEIC files, for what their decoders do not report."""

from collections.abc import Iterator

from torchpdhg.io._limits import truncated

_SRGB_PRIMARIES, _SRGB_CURVES = (1, 2), (1, 2, 6, 13)  # with "unspecified", and video's like curves


def boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Yield the type and the content of each box of one level."""
    start = 0
    while start + 8 <= len(data):
        size, kind, header = int.from_bytes(data[start : start + 4]), data[start + 4 : start + 8], 8
        if size == 1:
            size, header = int.from_bytes(data[start + 8 : start + 16]), 16
        end = start + size if size else len(data)
        if not kind.isascii() or end < start + header:
            return  # What was appended to the file need not be a box.
        if end > len(data) and kind in (b"meta", b"mdat", b"jp2h", b"jp2c"):
            raise truncated(f"{end - len(data):,} bytes are missing")
        yield kind, data[start + header : end]
        start = end


def box(kind: bytes, content: bytes) -> bytes:
    return (8 + len(content)).to_bytes(4) + kind + content


def unless_srgb(primaries: int, curve: int) -> tuple[int, int] | None:
    """The value of `Decoded.cicp`."""
    return None if primaries in _SRGB_PRIMARIES and curve in _SRGB_CURVES else (primaries, curve)
