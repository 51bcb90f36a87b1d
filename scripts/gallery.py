"""Make docs/gallery.md and its pictures: python scripts/gallery.py"""

import inspect
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import skimage.data
import torch
from benchmarks._microscope import record, widefield_psf
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio
from skimage.transform import iradon, resize

from torchpdhg import denoise, operators, restore

DOCS = Path(__file__).resolve().parents[1] / "docs"
SIDE = 256
Pictures = tuple[Any, Any, Any]  # the truth, before and after

HEAD = f"""# Gallery

Each row shows the truth, what one has before, and the result, at {SIDE}² pixels. The PSNR is
against the truth, with the pictures clipped to [0, 1]. `python scripts/gallery.py` makes this page,
and [restoration.md](restoration.md) explains the calls.
"""
CREDITS = """
## Credits

The pictures are crops of scikit-image's samples. The cameraman is by Lav Varshney (CC0), the cat by
Stefan van der Walt (CC0), and the coffee cup by Rachel Michetti (CC0). The astronaut and the Hubble
deep field are by NASA (public domain). The phantom is that of Shepp and Logan.
"""


def sample(name: str, top: int, left: int) -> torch.Tensor:
    """Return a crop in [0, 1], with any channels first."""
    pixels = np.atleast_3d(getattr(skimage.data, name)()) / 255
    crop = pixels[top : top + SIDE, left : left + SIDE]
    return torch.from_numpy(crop).float().permute(2, 0, 1).squeeze(0)


def noisy(clean: torch.Tensor, sigma: float) -> torch.Tensor:
    return clean + sigma * torch.randn(clean.shape)


def gaussian_noise() -> Pictures:
    """Gaussian noise of σ = 0.1"""
    truth = sample("astronaut", 20, 100)
    data = noisy(truth, 0.1)
    # shown
    result = denoise(data, "auto", fidelity="l2", joint_channels=True)
    return truth, data, result


def smooth_shading() -> Pictures:
    """Smooth shading under noise of σ = 0.1"""
    truth = sample("coffee", 20, 160)
    data = noisy(truth, 0.1)
    # shown
    result = denoise(data, "auto", fidelity="l2", regularizer="tgv", joint_channels=True)
    return truth, data, result


def salt_and_pepper() -> Pictures:
    """25% salt and pepper"""
    truth = sample("camera", 60, 130)
    draw = torch.rand(truth.shape)
    data = truth.where(draw > 0.25, (draw < 0.125).float())
    # shown
    result = denoise(data, impulse=True)
    return truth, data, result


def photon_counts() -> Pictures:
    """Photon noise, with white at 30 counts"""
    truth = sample("hubble_deep_field", 380, 600).mean(0)
    data = torch.poisson(30 * truth) / 30
    # shown
    result = denoise(data, "auto", fidelity="poisson")
    return truth, data, result


def motion_blur() -> Pictures:
    """Motion blur, and noise of σ = 0.01"""
    truth = sample("camera", 60, 130)
    # shown
    blur = operators.Convolution(operators.motion_kernel(15, 30), truth.shape)
    data = noisy(blur(truth), 0.01)
    result = restore(data, blur, "auto")
    return truth, data, result


def inpainting() -> Pictures:
    """70% of the pixels lost"""
    truth = sample("chelsea", 30, 110)
    # shown
    mask = operators.Mask(torch.rand(truth.shape[-2:]) > 0.7)
    data = mask(truth)
    result = restore(data, mask, 0.01, regularizer="tgv", joint_channels=True)
    return truth, data, result


def zoom() -> Pictures:
    """Zoom by 4, beside bicubic interpolation"""
    truth = sample("camera", 60, 130)
    # shown
    shrink = operators.Downsample(truth.shape, 4)
    data = shrink(truth)
    result = restore(data, shrink, "auto")
    return truth, Image.fromarray(data.numpy()).resize(truth.shape, Image.BICUBIC), result


def microscopy() -> Pictures:
    """A slice of a widefield stack of 1,000 photons, with the input scaled to its own peak"""
    shape, psf = (20, SIDE // 2, SIDE // 2), widefield_psf((19, 63, 63))
    truth, stack = record("membranes", shape, psf, 1000)
    bead = np.random.default_rng(0).poisson(100 + 3e6 * np.roll(psf, (1, -3, 2), (0, 1, 2)))
    margins = [(6, 6), (8, 8), (8, 8)]
    # shown
    data, seen = np.pad(stack, margins), np.pad(np.ones(shape, bool), margins)
    blur = operators.Convolution(operators.measured_kernel(bead), data.shape, "circular")
    result = restore(data, blur, "auto", mask=seen)[6:-6, 8:-8, 8:-8]
    return _enlarged(truth, truth), _enlarged(stack, stack), _enlarged(result, truth)


def _enlarged(volume: np.ndarray, white: np.ndarray) -> np.ndarray:
    return np.kron(volume[len(volume) // 2] / white[len(white) // 2].max(), np.ones((2, 2)))


def phantom() -> torch.Tensor:
    return torch.from_numpy(resize(skimage.data.shepp_logan_phantom(), (SIDE, SIDE))).float()


def mri() -> Pictures:
    """MRI from a quarter of the lines of k-space, beside zero filling"""
    truth, rows = phantom(), torch.arange(SIDE)[:, None] - SIDE // 2
    lines = ((torch.rand(rows.shape) < 0.18) | (rows.abs() < 10)).expand(truth.shape)
    # shown
    scanner = operators.Fourier(lines)
    data = torch.view_as_complex(noisy(scanner(truth), 0.01))
    result = restore(data, scanner, "auto")
    return truth, scanner.adjoint(torch.view_as_real(data)), result


def gridded(scanner: operators.NonuniformFourier, data: torch.Tensor) -> torch.Tensor:
    return scanner.adjoint(torch.view_as_real(data / scanner.trajectory.density())).norm(dim=0)


def radial_mri() -> Pictures:
    """MRI from 32 spokes and 6 coils whose maps are estimated, beside gridding"""
    truth, side = phantom(), torch.linspace(-1, 1, SIDE)
    places = torch.exp(2j * torch.pi / 6 * torch.arange(6))[:, None, None]
    coils = 1 / (side[:, None] + 1j * side - 2 * places)
    coils /= coils.norm(dim=0)
    radii = torch.arange(-SIDE, SIDE) / 2
    spokes = torch.view_as_real(radii * torch.exp(1j * torch.pi / 32 * torch.arange(32))[:, None])
    simulation = operators.NonuniformFourier(spokes, truth.shape, coils)
    data = torch.view_as_complex(noisy(simulation(truth), 0.01))
    # shown
    maps = operators.estimate_coil_maps(data, spokes, truth.shape)
    scanner = operators.NonuniformFourier(spokes, truth.shape, maps, complex_image=True)
    result = restore(data, scanner, 0.005, tol=1e-2).abs()
    return truth, gridded(scanner, data), result


def ct() -> Pictures:
    """CT from 30 noisy views, beside filtered back-projection"""
    truth, angles = phantom(), np.arange(0, 180, 6)
    # shown
    scanner = operators.Radon(truth.shape, angles)
    data = noisy(scanner(truth), 0.5)
    result = restore(data, scanner, "auto", bounds=(0, 1))
    return truth, iradon(data.numpy(), angles), result


def ct_off_centre() -> Pictures:
    """CT with the axis 7.3 detectors off the middle, before and after finding it"""
    truth, angles = phantom(), np.arange(0, 180, 1.5)
    data = noisy(operators.Radon(truth.shape, angles, SIDE // 2 + 7.3)(truth), 0.5)
    # shown
    scanner = operators.Radon(truth.shape, angles, operators.find_center(data, angles))
    result = restore(data, scanner, 8.0, bounds=(0, None), tol=0, max_iter=20)
    return truth, operators.Radon(truth.shape, angles).filtered_back_projection(data), result


def section(task: Callable[[], Pictures]) -> str:
    torch.manual_seed(0)
    truth, before, after = (np.asarray(picture).clip(0, 1) for picture in task())
    name = f"gallery/{task.__name__}.webp"
    strip = np.concatenate([truth, before, after], axis=-1)
    pixels = np.uint8(255 * (strip if strip.ndim == 2 else np.moveaxis(strip, 0, -1)) + 0.5)
    Image.fromarray(pixels).save(DOCS / name, quality=85)
    scores = [peak_signal_noise_ratio(truth, picture, data_range=1) for picture in (before, after)]
    code = inspect.getsource(task).split("# shown\n")[1].rpartition("    return")[0]
    return (
        f"\n## {task.__doc__}\n\n![truth, before and after]({name})\n\n"
        f"{scores[0]:.1f} dB before, and {scores[1]:.1f} dB after.\n\n"
        f"```py\n{textwrap.dedent(code)}```\n"
    )


def main() -> None:
    (DOCS / "gallery").mkdir(exist_ok=True)
    denoising = gaussian_noise, smooth_shading, salt_and_pepper, photon_counts
    instruments = microscopy, mri, radial_mri, ct, ct_off_centre
    sections = map(section, (*denoising, motion_blur, inpainting, zoom, *instruments))
    (DOCS / "gallery.md").write_text(HEAD + "".join(sections) + CREDITS, encoding="utf-8")


if __name__ == "__main__":
    main()
