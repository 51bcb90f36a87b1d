"""GIF, through Pillow. An animation is a stack of whole frames."""

from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
from PIL import Image
from PIL.GifImagePlugin import GifImageFile, getdata, getheader

from torchpdhg.io._codecs._appended import appended
from torchpdhg.io._decoded import Decoded, from_array
from torchpdhg.io._limits import check_size, truncated

_EXTENSION, _FRAME, _TRAILER = b"!", b",", b";"
_SCREEN, _DESCRIPTOR = 13, 10  # the bytes of the file's header, and of a frame's
_CLEAR_AFTERWARDS, _LEAVE_IN_PLACE = 2, 1
_MILLISECONDS = 100  # of a frame whose source gave no time


@dataclass(frozen=True)
class _Playback:
    durations: tuple[int, ...] = ()
    loop: int | None = 0
    comment: bytes | None = None


def read(file: BinaryIO, max_pixels: int | None) -> Decoded:
    image = GifImageFile(file)
    loop, comment = image.info.get("loop"), image.info.get("comment")
    check_size(image.width * image.height, max_pixels)
    count = image.n_frames
    check_size(image.width * image.height * count, max_pixels)
    pixels, durations = np.empty((count, image.height, image.width, 4), np.uint8), []
    for index in range(count):
        image.seek(index)
        pixels[index] = np.asarray(image.convert("RGBA"))
        durations.append(image.info.get("duration", 0))
    file.seek(0)
    rest = _after_trailer(file.read())
    is_gray = (pixels[..., :1] == pixels[..., 1:3]).all()
    kept = ([0] if is_gray else [0, 1, 2]) + [3] * bool((pixels[..., 3] < 255).any())
    pixels = np.ascontiguousarray(pixels[..., kept if len(kept) > 1 else 0])
    plane = from_array(pixels[0], len(kept) > 1)
    native_only = ["the frames' timing"] * (count > 1) + ["the comment"] * bool(comment)
    return Decoded(
        pixels if count > 1 else plane.pixels,
        "T" * (count > 1) + plane.axes,
        color=plane.color,
        alpha=plane.alpha,
        format="GIF",
        native=_Playback(tuple(durations), loop, comment),
        native_only=tuple(native_only),
        unkept=appended(rest),
    )


def _after_trailer(content: bytes) -> bytes:
    """Step over the blocks, since Pillow takes any end of the file for the last frame's."""

    def palette(flags: int) -> int:
        return 3 << (flags & 7) + 1 if flags & 0x80 else 0

    try:
        at = _SCREEN + palette(content[_SCREEN - 3])
        while (mark := content[at]) not in _TRAILER:
            if mark in _EXTENSION + _FRAME:  # Decoders pass over any other byte.
                at += (
                    2
                    if mark in _EXTENSION
                    else _DESCRIPTOR + palette(content[at + _DESCRIPTOR - 1]) + 1
                )
                while size := content[at]:
                    at += 1 + size
            at += 1
    except IndexError:
        raise truncated("the GIF end marker is missing") from None
    return content[at + 1 :]


def obstacle(picture: Decoded) -> str | None:
    stack = picture.shape[: picture.axes.rindex("Y")]
    return f"the axes {picture.axes}" if sum(length > 1 for length in stack) > 1 else None


def notes(picture: Decoded) -> list[str]:
    for frame in _frames(picture):
        is_soft = ((frame[..., 3] > 0) & (frame[..., 3] < 255)).any()
        if is_soft or len(np.unique(_packed(frame))) > 256:
            return ["GIF has 256 colours and no partial alpha; .png or .tif would be exact"]
    return []


def write(file: BinaryIO, picture: Decoded) -> None:
    playback, frames = picture.native or _Playback(), _frames(picture)
    for index, frame in enumerate(frames):
        image, transparent = _indexed(frame)
        options: dict[str, Any] = {"include_color_table": True}
        if transparent is not None:
            options["transparency"] = transparent
        if len(frames) > 1:
            options["duration"] = (playback.durations[index:] or (_MILLISECONDS,))[0]
            options["disposal"] = _CLEAR_AFTERWARDS if picture.alpha else _LEAVE_IN_PLACE
        if index == 0:
            loop = playback.loop if len(frames) > 1 else None
            info = {**options, "loop": loop, "comment": playback.comment, "optimize": False}
            image.info["version"] = b"89a"
            file.writelines(getheader(image, info=info)[0])
        # Frame by frame, since Pillow's `save` would merge equal ones.
        file.writelines(getdata(image, **options))
    file.write(_TRAILER)


def _frames(picture: Decoded) -> np.ndarray:
    """The pixels as (frame, H, W, RGBA)."""
    pixels = picture.pixels.reshape(-1, *picture.plane_shape, picture.samples)
    frames = np.full((*pixels.shape[:-1], 4), 255, np.uint8)
    frames[..., :3] = pixels[..., : picture.samples - picture.alpha]
    if picture.alpha:
        frames[..., 3] = pixels[..., -1]
    return frames


def _packed(frame: np.ndarray) -> np.ndarray:
    """One number for each opaque colour, and zero for all that is transparent."""
    return np.where(frame[..., 3] > 127, frame.view("<u4")[..., 0] | np.uint32(255 << 24), 0)


def _indexed(frame: np.ndarray) -> tuple[Image.Image, int | None]:
    """Return a frame with a palette, which is exact if it can be, and its transparent index."""
    packed = _packed(frame)
    colors, indices = np.unique(packed, return_inverse=True)
    is_transparent = bool(colors[0] == 0)
    palette = colors.astype("<u4").view(np.uint8).reshape(-1, 4)[:, :3].ravel().tolist()
    if len(colors) > 256:
        reduced = Image.fromarray(frame[..., :3]).quantize(256 - is_transparent)
        indices = np.where(packed > 0, np.asarray(reduced) + np.uint8(is_transparent), 0)
        palette = ([0, 0, 0] * is_transparent + (reduced.getpalette() or []))[:768]
    image = Image.fromarray(indices.reshape(packed.shape).astype(np.uint8))
    image.putpalette(palette)
    return image, 0 if is_transparent else None
