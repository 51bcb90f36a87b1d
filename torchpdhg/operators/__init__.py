"""Linear operators with their adjoints and norms.

They take float32 and float64 tensors, with any leading batch axes, and return the same precision.
A kernel, mask, coil map or angle is copied, and serves every device. A kernel or coil map that
requires a gradient is not copied, and gets one.
"""

from torchpdhg.operators._algebra import Identity, Stack
from torchpdhg.operators._base import LinearOperator
from torchpdhg.operators._center import find_center
from torchpdhg.operators._convolution import Convolution
from torchpdhg.operators._custom import Custom
from torchpdhg.operators._dot_test import dot_test
from torchpdhg.operators._downsample import Downsample
from torchpdhg.operators._espirit import estimate_coil_maps
from torchpdhg.operators._fan_beam import FanBeam
from torchpdhg.operators._fourier import Fourier
from torchpdhg.operators._gradient import Gradient
from torchpdhg.operators._kernels import gaussian_kernel, motion_kernel
from torchpdhg.operators._mask import Mask
from torchpdhg.operators._matrix import Matrix
from torchpdhg.operators._measured_kernel import measured_kernel
from torchpdhg.operators._nonuniform import NonuniformFourier
from torchpdhg.operators._radon import Radon

__all__ = [
    "Convolution",
    "Custom",
    "Downsample",
    "FanBeam",
    "Fourier",
    "Gradient",
    "Identity",
    "LinearOperator",
    "Mask",
    "Matrix",
    "NonuniformFourier",
    "Radon",
    "Stack",
    "dot_test",
    "estimate_coil_maps",
    "find_center",
    "gaussian_kernel",
    "measured_kernel",
    "motion_kernel",
]
