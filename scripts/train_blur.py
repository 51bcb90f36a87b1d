"""Learn an unknown blur from pairs of sharp and blurred pictures: python scripts/train_blur.py

The kernel starts as a guess. It is trained, with the weight, so that deblurring with it gives the
sharp pictures back. It is then tried on other pictures, beside the true kernel.
"""

import argparse
import sys
from pathlib import Path

import torch
from torch import Tensor

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import torchpdhg
from scripts.train_example import HELD_OUT, TRAINING, load, psnr, random_crops
from torchpdhg.operators import Convolution, motion_kernel

NOISE, CROP = 0.01, 48
TRUE_KERNEL = motion_kernel(7, 30).float()


def blurred(sharp: Tensor) -> Tensor:
    """Stand in for the camera. The training sees only what this returns."""
    return Convolution(TRUE_KERNEL, sharp.shape[-2:])(sharp) + NOISE * torch.randn_like(sharp)


def main(arguments: list[str] | None = None) -> float:
    """Return the learnt kernel's distance from the true one, relative to its length."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--side", type=int, default=256, help="of the held-out crops")
    options = parser.parse_args(arguments)
    torch.manual_seed(0)
    device = "cuda" if torch.cuda.is_available() else "cpu"

    layer = torchpdhg.nn.TVRestore(weight=0.01, learnable=True, gradient="fast", tol=1e-2).to(
        device
    )
    logits = torch.zeros(TRUE_KERNEL.shape, device=device, requires_grad=True)

    def kernel() -> Tensor:
        return logits.flatten().softmax(0).view_as(logits)  # not negative, and of sum one

    guess, pictures = kernel().detach(), load(TRAINING, 300).to(device)
    groups = [dict(params=[logits], lr=0.2), dict(params=layer.parameters(), lr=0.05)]
    optimizer = torch.optim.Adam(groups)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, options.steps)
    for step in range(options.steps):
        sharp = random_crops(pictures, CROP)
        quality = psnr(layer(blurred(sharp), operator=Convolution(kernel(), (CROP, CROP))), sharp)
        optimizer.zero_grad()
        (-quality).backward()
        optimizer.step()
        schedule.step()
        if step % 50 == 0:
            print(f"step {step:3d}: weight {layer.weight.item():.4f}, {quality.item():.2f} dB")

    sharp = load(HELD_OUT, options.side).to(device)
    data, learnt = blurred(sharp), kernel().detach().cpu()
    print(f"held out, blurred: {psnr(data, sharp):.2f} dB")
    for name, values in (
        ("first guess", guess),
        ("learnt kernel", learnt),
        ("true one", TRUE_KERNEL),
    ):
        with torch.no_grad():
            restored = layer(data, operator=Convolution(values, sharp.shape[-2:]))
        print(f"deblurred with the {name}: {psnr(restored, sharp):.2f} dB")
    error = float((learnt - TRUE_KERNEL).norm() / TRUE_KERNEL.norm())
    print(f"the learnt kernel is {error:.0%} from the true one")
    return error


if __name__ == "__main__":
    main()
