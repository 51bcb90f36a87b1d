"""Learn the weight of TV denoising from noisy pictures: python scripts/train_example.py

Gradient descent through `torchpdhg.nn.TVDenoise` starts from a poor weight, and its result is
compared with the best weight on a grid, on the training pictures and on others.
"""

import argparse
import sys
from pathlib import Path

import skimage.color
import skimage.data
import skimage.util
import torch
from torch import Tensor

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import torchpdhg

TRAINING = ("camera", "astronaut", "coins", "chelsea")
HELD_OUT = ("coffee", "rocket", "moon")


def load(names: tuple[str, ...], side: int) -> Tensor:
    """Return the middle of each picture, in grey, as (N, 1, side, side)."""
    crops = []
    for name in names:
        picture = skimage.util.img_as_float32(getattr(skimage.data, name)())
        grey = skimage.color.rgb2gray(picture) if picture.ndim == 3 else picture
        top, left = ((length - side) // 2 for length in grey.shape)
        crops.append(torch.from_numpy(grey[top : top + side, left : left + side]))
    return torch.stack(crops)[:, None]


def random_crops(pictures: Tensor, side: int) -> Tensor:
    """Return one square from each picture."""
    corners = torch.randint(pictures.shape[-1] - side, (len(pictures), 2)).tolist()
    pairs = zip(pictures, corners, strict=True)
    return torch.stack([picture[:, i : i + side, j : j + side] for picture, (i, j) in pairs])


def psnr(images: Tensor, clean: Tensor) -> Tensor:
    return -10 * (images - clean).square().mean().log10()


def train(layer: torchpdhg.nn.TVDenoise, noisy: Tensor, clean: Tensor, steps: int) -> None:
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.3, betas=(0.5, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in range(steps):
        optimizer.zero_grad()
        quality = psnr(layer(noisy), clean)
        (-quality).backward()
        if step % 5 == 0:
            print(f"step {step:3d}: weight {layer.weight.item():.4f}, {quality.item():.2f} dB")
        optimizer.step()
        schedule.step()


def main(arguments: list[str] | None = None) -> float:
    """Return how many dB the learnt weight is behind the grid's best, on the training pictures."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--noise", type=float, default=0.1, help="its standard deviation")
    parser.add_argument("--start", type=float, default=0.01, help="the first weight")
    parser.add_argument("--steps", type=int, default=30)
    parser.add_argument("--side", type=int, default=256, help="of the crops, at most 300")
    options = parser.parse_args(arguments)
    if not 0 < options.side <= 300:
        parser.error("--side must be between 1 and 300")

    device = "cuda" if torch.cuda.is_available() else "cpu"
    generator = torch.Generator().manual_seed(0)
    sets = {}
    for title, names in ("training", TRAINING), ("held out", HELD_OUT):
        clean = load(names, options.side)
        noisy = clean + options.noise * torch.randn(clean.shape, generator=generator)
        sets[title] = noisy.to(device), clean.to(device)

    layer = torchpdhg.nn.TVDenoise(options.start, fidelity="l2", learnable=True).to(device)
    train(layer, *sets["training"], options.steps)

    with torch.no_grad():
        noisy, clean = sets["training"]
        grid = (options.noise * torch.logspace(-1, 0.5, 31)).tolist()
        best = max(grid, key=lambda weight: float(psnr(layer(noisy, weight), clean)))
        print(f"learnt weight {layer.weight:.4f}, best of {len(grid)} on a grid {best:.4f}")
        behind = {}
        for title, (noisy, clean) in sets.items():
            learnt, searched = psnr(layer(noisy), clean), psnr(layer(noisy, best), clean)
            behind[title] = float(searched - learnt)
            print(
                f"{title}: noisy {psnr(noisy, clean):.2f} dB, learnt {learnt:.2f} dB, "
                f"grid {searched:.2f} dB"
            )
    return behind["training"]


if __name__ == "__main__":
    main()
