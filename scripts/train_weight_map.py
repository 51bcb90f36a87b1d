"""Train a network to say how strongly to smooth each pixel: python scripts/train_weight_map.py

The network sees the noisy picture, and gives TV denoising its weight map. It is compared with the
best single weight, on pictures that it did not train on.
"""

import argparse
import sys
from pathlib import Path

import torch
from torch import Tensor, nn

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import torchpdhg
from scripts.train_example import load, psnr, random_crops

TRAINING = ("astronaut", "coins", "chelsea", "brick", "grass", "moon", "immunohistochemistry")
HELD_OUT = ("camera", "coffee", "rocket")
NOISE = 0.1


class AdaptiveTV(nn.Module):
    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.network = nn.Sequential(
            nn.Conv2d(1, width, 5, padding=2),
            nn.ReLU(),
            nn.Conv2d(width, width, 3, padding=1),
            nn.ReLU(),
            nn.Conv2d(width, width, 3, padding=2, dilation=2),
            nn.ReLU(),
            nn.Conv2d(width, 1, 3, padding=1),
            nn.Softplus(),
        )
        self.denoise = torchpdhg.nn.TVDenoise(fidelity="l2", gradient="fast", tol=1e-3)

    def forward(self, noisy: Tensor) -> Tensor:
        detail = noisy - nn.functional.avg_pool2d(noisy, 7, 1, 3, count_include_pad=False)
        return self.denoise(noisy, NOISE * self.network(detail / NOISE))


def main(arguments: list[str] | None = None) -> float:
    """Return by how many dB the map beats the best single weight, on the held-out pictures."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=800)
    parser.add_argument("--side", type=int, default=300, help="of the held-out crops")
    options = parser.parse_args(arguments)
    torch.manual_seed(0)
    device = "cuda" if torch.cuda.is_available() else "cpu"

    model, pictures = AdaptiveTV().to(device), load(TRAINING, 300).to(device)
    optimizer = torch.optim.Adam(model.parameters(), lr=5e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, options.steps)
    for step in range(options.steps):
        clean = random_crops(pictures, 48)
        quality = psnr(model(clean + NOISE * torch.randn_like(clean)), clean)
        optimizer.zero_grad()
        (-quality).backward()
        optimizer.step()
        schedule.step()
        if step % 100 == 0:
            print(f"step {step:3d}: {quality.item():.2f} dB")

    gains = []
    for name, clean in zip(HELD_OUT, load(HELD_OUT, options.side).to(device), strict=True):
        noisy = clean + NOISE * torch.randn_like(clean)
        with torch.no_grad():
            learnt = float(psnr(model(noisy[None])[0], clean))
        # The single weight is chosen for this very picture, with the truth in hand.
        weights = (NOISE * torch.logspace(-0.5, 0.5, 31)).tolist()
        single = max(float(psnr(model.denoise(noisy, weight), clean)) for weight in weights)
        print(f"{name}: best single weight {single:.2f} dB, learnt map {learnt:.2f} dB")
        gains.append(learnt - single)
    return sum(gains) / len(gains)


if __name__ == "__main__":
    main()
