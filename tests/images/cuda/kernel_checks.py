"""The real kernels against plain torch: on a GPU, or else in Triton's interpreter.

The interpreter must be switched on before Triton is imported, so `test_kernels.py` runs this file
in a process of its own.
"""

import itertools
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
import torch
import triton
from torchpdhg._images.denoising.cuda import backend as tv_backend
from torchpdhg._images.denoising.cuda import check
from torchpdhg._images.denoising.cuda.backend import FusedDenoising
from triton.runtime import interpreter

from torchpdhg import Problem, denoise, solve
from torchpdhg._core.backend import Block
from torchpdhg._core.state import Point, Steps
from torchpdhg._images.denoising import cuda as tv
from torchpdhg._images.denoising.rules import Sums
from torchpdhg._solve import structure_of
from torchpdhg._solver.iteration import TorchBackend
from torchpdhg.functions import L1, L21, SquaredL2
from torchpdhg.operators import Gradient
from torchpdhg.problems import denoising

INTERPRETED = not isinstance(tv_backend.iterate, triton.JITFunction)
DEVICE = torch.device("cpu" if INTERPRETED else "cuda:0")
interpreted_only = pytest.mark.skipif(not INTERPRETED, reason="it watches the interpreter")


def noise(*shape, dtype=torch.float64):
    values = np.random.default_rng(shape).random(shape)
    return torch.from_numpy(values).to(DEVICE, dtype)


def make_case(shape, channels=1, f=L1, maps="", dtype=torch.float64):
    """Three samples that differ in everything, of which the second rests. Maps hold zeros."""
    dims = len(shape)
    A = Gradient((channels, *shape), (0.7, 1.0, 1.6)[:dims], spatial_dims=dims)
    primal, dual = (3, *A.in_shape), (3, *A.out_shape)

    def factor(mapped, sizes):
        sizes = sizes if mapped else (3,) + (1,) * (len(sizes) - 1)
        values = noise(*sizes, dtype=dtype)
        return (values - 0.2).clamp(min=0) if mapped else values + 0.2

    lam, weight = factor("w" in maps, primal), factor("r" in maps, (3, 1, 1, *shape))
    data, x, anchor_x, mean_x = noise(4, *primal, dtype=dtype) + 2
    # As in a solve, y is zero where the weight is; elsewhere some of it is outside its ball.
    y, anchor_y, mean_y = (noise(3, *dual, dtype=dtype) - 0.5) * 2 * weight
    structure = structure_of(Problem(f(lam, data), L21(weight, dim=(1, 2)), A, batch_shape=3))
    block = Block(
        Steps(structure.batch, np.array([0.1, 0.2, 0.3]), np.array([0.4, 0.2, 0.1])),
        np.array([True, False, True]),
        np.array([1.8, 1.0]),
        np.array([0, 5, 9]),
        Point(anchor_x, anchor_y),
        Point(mean_x, mean_y),
    )
    return structure, Point(x, y), block


def advanced(backend, z, block):
    z, mean = z.copy(), block.mean and block.mean.copy()
    backend.advance(z, replace(block, mean=mean))
    return [*z, *(mean or ())]


def assert_agrees_with_plain_torch(structure, z, block):
    fused, plain = FusedDenoising(structure), TorchBackend(structure)
    tolerance = 20 * torch.finfo(z.x.dtype).eps
    found = advanced(fused, z, block)
    torch.testing.assert_close(found, advanced(plain, z, block), rtol=tolerance, atol=tolerance)
    assert torch.equal(found[0][1], z.x[1])
    assert torch.equal(found[1][1], z.y[1])
    # The sums are in float64 whatever the point's type.
    found, expected = (
        Sums(*backend.sums(z, block.steps, block.active)[::2].T)._asdict()
        for backend in (fused, plain)
    )
    torch.testing.assert_close(found, expected, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize(
    ("shape", "channels", "f", "maps", "dtype"),
    [
        ((9, 65), 1, L1, "", torch.float32),
        ((8, 64), 1, SquaredL2, "w", torch.float32),
        ((3, 5), 3, L1, "wr", torch.float64),
        ((3, 4, 5), 1, L1, "r", torch.float64),
        ((2, 3, 3), 2, SquaredL2, "wr", torch.float64),
        ((1, 1), 1, SquaredL2, "", torch.float64),
        ((2, 1, 4), 1, SquaredL2, "", torch.float32),
    ],
)
def test_a_block_and_the_sums_agree_with_plain_torch(shape, channels, f, maps, dtype):
    assert_agrees_with_plain_torch(*make_case(shape, channels, f, maps, dtype))


@pytest.mark.parametrize(("absent", "length"), [("anchor", 1), ("mean", 3)])
def test_a_block_of_odd_length_ends_in_place(absent, length):
    structure, z, block = make_case((4, 3))
    block = replace(block, relaxation=np.full(length, 1.5), **{absent: None})
    assert_agrees_with_plain_torch(structure, z, block)


def test_a_point_in_another_layout_is_not_misread():
    structure, z, block = make_case((4, 3))
    block, fused = replace(block, mean=None), FusedDenoising(structure)
    turned = Point(*(part.mT.contiguous().mT for part in z))
    fused.advance(turned, block)
    TorchBackend(structure).advance(z, block)
    torch.testing.assert_close(turned, z)
    sums = fused.sums(turned, block.steps, block.active)
    torch.testing.assert_close(sums, structure.sums(z, block.steps))


def test_a_batch_beyond_the_limit_of_a_launch_takes_several(monkeypatch):
    monkeypatch.setattr(tv_backend, "_MAX_PROGRAMS", 1)
    assert_agrees_with_plain_torch(*make_case((4, 3)))


@pytest.mark.parametrize(
    ("fidelity", "method", "tol"),
    [("l1", "auto", 3e-2), ("l2", "auto", 1e-3), ("l2", "halpern", 1e-2), ("l2", "rapdhg", 1e-2)],
)
def test_a_whole_solve_agrees_with_plain_torch(fidelity, method, tol):
    image = noise(7, 9, dtype=torch.float32)
    problem = denoising(image, fidelity=fidelity, mask=image > 0.1 if fidelity == "l1" else None)
    options = dict(method=method, tol=tol, check_every=4)
    fused, plain = (solve(problem, backend=name, **options) for name in ("triton", "torch"))
    assert (fused.backend, bool(fused.converged)) == ("triton", True)
    assert fused.iterations == plain.iterations > 4
    torch.testing.assert_close((fused.x, fused.y), (plain.x, plain.y))
    torch.testing.assert_close(fused.history.gap, plain.history.gap, rtol=1e-3, atol=1e-6)


def test_two_pixels_move_together_by_the_weight():
    pair = torch.tensor([[0.0, 1.0]], device=DEVICE)
    found = denoise(pair, 0.2, fidelity="l2", backend="triton", tol=1e-5)
    torch.testing.assert_close(found, pair.new_tensor([[0.2, 0.8]]), rtol=0, atol=2e-3)


@pytest.mark.parametrize("name", ["x", "mean of y", "bound"])
def test_the_check_names_what_is_slightly_wrong(name):
    class Faulty(TorchBackend):
        def advance(self, z, block):
            super().advance(z, block)
            if name == ("mean of y" if block.mean else "x"):
                (block.mean.y if block.mean else z.x).view(-1)[-1] += 0.01

        def sums(self, point, steps, active):
            table = super().sums(point, steps, active)
            table[:, Sums._fields.index("bound")] *= 1.01 if name == "bound" else 1
            return table

    variant = check.Variant(DEVICE, torch.float32, 1, 2, False, False, False)
    assert check.find_differences(Faulty, variant) == [name]


def test_the_check_leaves_the_random_generator_alone_and_works_in_inference_mode():
    tv.checked.cache_clear()
    state = torch.get_rng_state()
    with torch.inference_mode():
        assert tv.accelerate(structure_of(denoising(noise(3, 3)))).name == "triton"
    assert torch.equal(torch.get_rng_state(), state)


def touched(pointers, mask):
    return pointers.data[mask.data.astype(bool)].tolist()


@pytest.fixture
def launches(monkeypatch):
    """For each launch, the addresses that each program reads and those that it writes."""
    log, builder = [], interpreter.InterpreterBuilder

    def begin(self, *sizes, original=builder.set_grid_dim):
        log.append((defaultdict(set), defaultdict(list)))
        original(self, *sizes)

    def load(self, pointers, mask, *rest, original=builder.create_masked_load):
        log[-1][0][self.grid_idx].update(touched(pointers, mask))
        return original(self, pointers, mask, *rest)

    def store(self, pointers, value, mask, *rest, original=builder.create_masked_store):
        log[-1][1][self.grid_idx].extend(touched(pointers, mask))
        return original(self, pointers, value, mask, *rest)

    monkeypatch.setattr(builder, "set_grid_dim", begin)
    monkeypatch.setattr(builder, "create_masked_load", load)
    monkeypatch.setattr(builder, "create_masked_store", store)
    return log


def addresses(tensor):
    return range(tensor.data_ptr(), tensor.data_ptr() + tensor.nbytes, tensor.itemsize)


@interpreted_only
def test_programs_share_nothing_that_is_written_and_stay_in_bounds(launches, monkeypatch):
    """The interpreter runs programs in turn, so a race would not show in its results."""
    arrays = []
    for kernel in tv_backend.iterate, tv_backend.certify:
        monkeypatch.setattr(kernel, "pre_run_hooks", [lambda *args, **_: arrays.append(args)])
    structure, z, block = make_case((2, 9, 65), maps="wr")
    block = replace(block, active=np.array([False, False, True]), relaxation=np.ones(1))
    backend = FusedDenoising(structure)
    backend.advance(z, block)
    backend.sums(z, block.steps, block.active)

    assert [len(writes) for _, writes in launches] == [8, 8]
    for (reads, writes), arguments in zip(launches, arrays, strict=True):
        written = list(itertools.chain(*writes.values()))
        assert len(set(written)) == len(written)
        for reader, writer in itertools.permutations(writes, 2):
            assert reads[reader].isdisjoint(writes[writer])
        tensors = [argument for argument in arguments if isinstance(argument, torch.Tensor)]
        assert set(written).union(*reads.values()) <= set().union(*map(addresses, tensors))


@interpreted_only
def test_the_last_voxel_of_a_vast_batch_is_addressed_exactly(monkeypatch):
    """Only the last program runs, and it touches no memory but the small tables."""
    structure, z, block = make_case((2, 2, 2))
    backend, size, programs = FusedDenoising(structure), 2048**3, 2 * 2048 * 256 * 32
    backend._volume_shape = (2048,) * 3
    written, builder = [], interpreter.InterpreterBuilder

    def load(self, pointers, mask, *rest, original=builder.create_masked_load):
        if pointers.data.size > 1:
            mask = replace(mask, data=np.zeros_like(mask.data))
        return original(self, pointers, mask, *rest)

    def store(self, pointers, value, mask, *_):
        written.append(max(touched(pointers, mask)))

    def last_program(self, *_):
        self.grid_idx = (programs - 1, 0, 0)

    monkeypatch.setattr(builder, "create_masked_load", load)
    monkeypatch.setattr(builder, "create_masked_store", store)
    monkeypatch.setattr(builder, "set_grid_idx", last_program)
    backend.advance(z, replace(block, relaxation=np.ones(1), mean=None))
    assert z.x.data_ptr() + 8 * (3 * size - 1) in written
    assert z.y.data_ptr() + 8 * (9 * size - 1) in written
