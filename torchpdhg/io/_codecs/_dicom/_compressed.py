"""A decoder plug-in for pydicom. Its own for lossless and 12-bit JPEG is under the GPL."""

from typing import Any

import imagecodecs
from pydicom import uid
from pydicom.pixels import get_decoder
from pydicom.pixels.decoders.base import Decoder

_JPEG = (uid.JPEGExtended12Bit, uid.JPEGLossless, uid.JPEGLosslessSV1)


def decoder_for(syntax: Any) -> Any:
    if not is_available(syntax):
        return get_decoder(syntax)
    decoder = Decoder(syntax)  # pydicom's own decoders are shared with its other users
    decoder.add_plugin("imagecodecs", (__name__, "decode_frame"))
    return decoder


def is_available(syntax: Any) -> bool:
    return syntax in (*_JPEG, *uid.JPEGLSTransferSyntaxes, *uid.JPEG2000TransferSyntaxes)


def decode_frame(source: bytes, runner: Any) -> bytes:
    if runner.transfer_syntax in _JPEG:
        # One space for both, so that pydicom gets the samples as they are stored.
        space = "RGB" if runner.samples_per_pixel == 3 else None
        frame = imagecodecs.jpeg8_decode(source, colorspace=space, outcolorspace=space)
    elif runner.transfer_syntax in uid.JPEGLSTransferSyntaxes:
        frame = imagecodecs.jpegls_decode(source)
    else:
        frame = imagecodecs.jpeg2k_decode(source, planar=False)
        if runner.photometric_interpretation in ("YBR_ICT", "YBR_RCT"):
            runner.set_option("photometric_interpretation", "RGB")
    if runner.samples_per_pixel > 1:
        runner.set_option(
            "planar_configuration", int(frame.shape[:2] != (runner.rows, runner.columns))
        )
    return frame.astype(runner.pixel_dtype).tobytes()
