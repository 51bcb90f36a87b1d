"""HEIC, through pi-heif. It is never written: its only packaged encoder, x265, is under the GPL."""

import io
from typing import BinaryIO

import numpy as np
import pi_heif

from torchpdhg.io._codecs._appended import without_video
from torchpdhg.io._codecs._boxes import boxes, unless_srgb
from torchpdhg.io._codecs._pillow import records_of
from torchpdhg.io._decoded import Decoded, from_levels
from torchpdhg.io._limits import check_size
from torchpdhg.io._transparency import straightened


def read(file: BinaryIO, max_pixels: int | None) -> Decoded:
    data = file.read()
    has_video = b"mpvd" in dict(boxes(data))
    images = pi_heif.open_heif(io.BytesIO(data), convert_hdr_to_8bit=False, hdr_to_16bit=False)
    image = images[images.primary_index]
    check_size(image.size[0] * image.size[1], max_pixels)
    info = image.info
    pi_heif.set_orientation(info)  # The decoder turns it upright, so this resets the records.
    found = {
        "the further pictures inside the file": len(images) > 1,
        "the depth map": info.get("depth_images"),
        "the gain map and mattes": info.get("aux"),
        "the appended video": has_video,
    }
    color = info.get("nclx_profile")
    picture = from_levels(
        np.array(image)[:, : image.size[0]],
        info["bit_depth"],
        format="HEIC",
        cicp=color and unless_srgb(color["color_primaries"], color["transfer_characteristics"]),
        unkept=tuple(name for name, is_there in found.items() if is_there),
        **records_of(image),
    )
    return without_video(straightened(picture) if image.premultiplied_alpha else picture)
