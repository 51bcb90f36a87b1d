"""A device that is out of memory: batches are solved in parts, and the rest is explained."""

import weakref

import numpy as np
import pytest
import torch

from torchpdhg import Problem, denoise, solve
from torchpdhg._images import solving
from torchpdhg._solver.loop import Loop
from torchpdhg.cli import main
from torchpdhg.functions import L1, Custom
from torchpdhg.imaging import denoise_with_result, restore_with_result
from torchpdhg.linear_model import QuantileRegressor
from torchpdhg.operators import Convolution, gaussian_kernel

# As torch's CUDA allocator words it.
FULL = (
    "CUDA out of memory. Tried to allocate 2.00 GiB. GPU 0 has a total capacity of 7.79 GiB of "
    "which 1.25 GiB is free. Of the allocated memory 5.00 GiB is allocated by PyTorch"
)
IMAGES = torch.from_numpy(np.random.default_rng(0).random((5, 2, 16, 16), np.float32))
WEIGHTS = torch.linspace(0.02, 0.3, 5)


@pytest.fixture
def room_for(monkeypatch):
    """Refuse solves of more entries than a limit, and list the sizes of the others."""

    def limit(entries, run=solving.run):
        def limited(structure, *arguments, **keywords):
            if (size := structure.problem.task.data.numel()) > entries:
                raise torch.OutOfMemoryError(FULL)
            sizes.append(size // IMAGES[0].numel())
            return run(structure, *arguments, **keywords)

        monkeypatch.setattr(solving, "run", limited)
        return (sizes := [])

    return limit


@pytest.mark.parametrize(
    "call",
    [
        lambda: denoise_with_result(IMAGES, WEIGHTS, mask=IMAGES[:1] > 0.1, max_iter=50),
        lambda: denoise_with_result(IMAGES[None], "auto", fidelity="l2", joint_channels=True),
        lambda: restore_with_result(IMAGES, Convolution(gaussian_kernel(1), (16, 16)), WEIGHTS),
    ],
)
def test_a_batch_that_does_not_fit_is_solved_in_parts(room_for, call):
    expected, whole = call()
    sizes = room_for(2 * IMAGES[0].numel())
    found, parts = call()
    assert sizes == [2, 2, 1]
    torch.testing.assert_close(found, expected)
    for name in "x", "y", "objective", "gap", "converged", "iterations", "tau", "weight":
        torch.testing.assert_close(getattr(parts, name), getattr(whole, name))
    assert parts.status == whole.status
    torch.testing.assert_close(parts.history.objective, whole.history.objective)


def test_a_batch_with_two_axes_is_cut_along_both(room_for):
    images = IMAGES[:4].unflatten(0, (2, 2))
    expected, sizes = denoise(images), room_for(IMAGES[0].numel())
    torch.testing.assert_close(denoise(images), expected)
    assert sizes == [1] * 4


def test_a_failed_attempt_holds_no_memory_during_the_next(monkeypatch):
    """The error is the one that cuFFT gives if it has no room for a plan."""
    attempts = []

    def iterate(self, original=Loop.__iter__):
        assert not any(attempt() for attempt in attempts)
        if len(self._point.x) > 2:
            attempts.append(weakref.ref(self))
            raise RuntimeError("cuFFT error: CUFFT_INTERNAL_ERROR")
        return original(self)

    monkeypatch.setattr(Loop, "__iter__", iterate)
    denoise(IMAGES)
    assert len(attempts) == 2


def test_an_estimator_explains_a_full_device(monkeypatch):
    def refuse(*_):
        raise torch.OutOfMemoryError(FULL)

    monkeypatch.setattr(Loop, "__iter__", refuse)
    X = np.random.default_rng(0).normal(size=(2**10, 2**7))
    with pytest.raises(torch.OutOfMemoryError, match=r"at least 1\.0 MiB.*device='cpu'"):
        QuantileRegressor(alpha=1e-4).fit(X, X[:, 0])


def test_parts_give_the_same_gradient(room_for):
    def gradient():
        images = IMAGES.clone().requires_grad_()
        loss = denoise(images, 0.1, fidelity="l2", gradient="fast").square().sum()
        return torch.autograd.grad(loss, images)

    expected = gradient()
    room_for(IMAGES[0].numel())
    torch.testing.assert_close(gradient(), expected)


def test_an_image_that_does_not_fit_says_what_it_needs(room_for, tmp_path, capsys):
    room_for(100)
    # 512² pixels of four bytes, for the data and two copies of x and of both planes of y
    message = r"at least 7\.0 MiB\. Tried to allocate 2\.00 GiB.*1\.25 GiB is free\. .*--max-memory"
    with pytest.raises(torch.OutOfMemoryError, match=message):
        denoise(torch.rand(3, 1, 512, 512))
    assert main(["denoise", "cameraman.png", "-o", str(tmp_path / "clean.png")]) == 1
    assert "png: cpu is out of memory: the solve needs" in capsys.readouterr().err


def test_any_solve_explains_a_full_device():
    def prox(x, step):
        raise torch.OutOfMemoryError(FULL)

    problem = Problem(Custom(lambda x: 0 * x.sum(), prox), L1(offset=1.0), torch.ones(2, 2**17))
    with pytest.raises(torch.OutOfMemoryError, match=r"at least 1\.0 MiB.*device='cpu'"):
        solve(problem)
