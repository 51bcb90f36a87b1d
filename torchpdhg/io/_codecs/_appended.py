"""What follows the end of an image in its file."""

import re
from dataclasses import replace

from torchpdhg.io._decoded import Decoded

_PADDING = b"\0\xff\x1a\r\n "
_VIDEO_FLAG = re.compile(rb"""(Camera:(?:MotionPhoto|MicroVideo)\s*(?:=\s*["']|>))1""")


def appended(rest: bytes) -> tuple[str, ...]:
    """Name it for `Decoded.unkept`, unless it is only padding."""
    if re.search(rb"\0\0\0.ftyp", rest, re.DOTALL):
        return ("the appended video",)
    return ("the data after the end of the image",) if rest.strip(_PADDING) else ()


def without_video(picture: Decoded) -> Decoded:
    """Unmark a motion photo, so that no viewer looks for its video in a copy."""
    return replace(picture, xmp=picture.xmp and _VIDEO_FLAG.sub(rb"\g<1>0", picture.xmp))
