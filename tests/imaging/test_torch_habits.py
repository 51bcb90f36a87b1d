"""Mixed precision, subclasses, `torch.func` and the tracers, against plain eager calls."""

import copy
import io
import math
from functools import partial

import pytest
import torch
from torch.func import functional_call, grad, jacrev, vmap
from torchvision import tv_tensors

from torchpdhg import denoise, operators, regularizers, restore, transforms
from torchpdhg.imaging import denoise_with_result
from torchpdhg.nn import TVDenoise, TVRestore
from torchpdhg.operators import Convolution, Fourier, gaussian_kernel, motion_kernel

SIZE = (8, 10)
IMAGES = torch.rand(3, 2, *SIZE, generator=torch.Generator().manual_seed(0))
WEIGHTS = torch.tensor([0.02, 0.05, 0.2])
KEPT = torch.arange(80).reshape(SIZE) % 3 > 0
KERNEL = motion_kernel(3, 30).float()
BLUR = Convolution(KERNEL, SIZE)
MAPS = torch.randn(2, *SIZE, generator=torch.Generator().manual_seed(1), dtype=torch.complex64)
rof = partial(denoise, fidelity="l2")


def deblur(image, weight, **options):
    return restore(image, BLUR, weight, **options)


def run(call, *inputs):
    """Return the output, and the gradients of its energy."""
    leaves = [value.detach().clone().requires_grad_() for value in inputs]
    output = call(*leaves)
    return output, *torch.autograd.grad(output.abs().square().sum(), leaves)


@pytest.mark.parametrize("options", [{}, dict(gradient="fast"), dict(unroll=3)])
@pytest.mark.parametrize("call", [rof, deblur])
@pytest.mark.parametrize("spoilt", [0, 1], ids=["image", "weight"])
@pytest.mark.filterwarnings("error")
def test_an_overflow_spoils_its_sample_alone(spoilt, call, options):
    inputs = [IMAGES.half(), WEIGHTS.half()]
    inputs[spoilt][1].view(-1)[0] = math.inf
    with torch.autocast("cpu", torch.float16):
        found = run(partial(call, **options), *inputs)
        expected = run(partial(call, **options), *(value[::2] for value in inputs))
    assert found[0][1].isnan().all()
    assert found[1][1].isnan().any()
    torch.testing.assert_close([part[::2] for part in found], list(expected))


def test_an_overflow_in_a_predicted_kernel_spoils_the_whole_batch():
    with torch.autocast("cpu", torch.float16):
        found = run(
            lambda kernel: restore(IMAGES, Convolution(kernel, SIZE), 0.1), KERNEL / KEPT[0, :3]
        )
    assert found[0].isnan().all()
    assert found[1].isnan().any()


def test_a_gradient_scaler_skips_the_step_that_overflows():
    network = torch.nn.Sequential(torch.nn.Linear(10, 10), TVDenoise(0.1, "l2", learnable=True))
    optimizer = torch.optim.SGD(network.parameters(), lr=0.01)
    scaler = torch.amp.GradScaler("cpu", init_scale=8.0)
    moved = []
    for images in IMAGES * torch.tensor([1, 1e6, 1])[:, None, None, None], IMAGES:
        before = network[1].weight.item()
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.float16):
            loss = network(images).float().square().mean()
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()
        moved.append(network[1].weight.item() != before)
    assert moved == [False, True]


def test_outside_mixed_precision_an_infinite_pixel_is_an_error():
    with pytest.raises(ValueError, match="NaN or infinite"):
        rof(IMAGES.where(KEPT, math.inf).requires_grad_(), 0.1)


def test_a_masked_nan_is_no_overflow():
    with torch.autocast("cpu", torch.bfloat16):
        found = rof(IMAGES.where(KEPT, math.nan), 0.1, mask=KEPT)
    assert torch.equal(found, rof(IMAGES, 0.1, mask=KEPT))


class Labelled(torch.Tensor):
    """Passes its metadata on by itself, as MONAI's `MetaTensor` does."""

    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        result = super().__torch_function__(function, types, args, kwargs or {})
        if isinstance(result, cls) and hasattr(args[0], "meta"):
            result.meta = dict(args[0].meta)
        return result


class Bare(torch.Tensor):
    pass


@pytest.mark.parametrize("kind", [Labelled, Bare, tv_tensors.Image])
@pytest.mark.parametrize(
    "call",
    [rof, deblur, partial(rof, unroll=2), lambda *given: denoise_with_result(*given)[0]],
)
@pytest.mark.parametrize("followed", [False, True])
def test_a_subclass_comes_back_with_its_metadata(kind, call, followed):
    plain = IMAGES.clone().requires_grad_(followed)
    image = plain.as_subclass(kind)
    image.meta = {"spacing": 2}
    found, expected = call(image, 0.1), call(plain, 0.1)
    assert (type(found), found.meta) == (kind, {"spacing": 2})
    assert (found.meta is not image.meta) == (kind is Labelled)
    assert torch.equal(found.as_subclass(torch.Tensor), expected)
    if expected.requires_grad:
        gradients = (torch.autograd.grad(x.square().sum(), plain) for x in (found, expected))
        torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("call", [rof, deblur, partial(rof, unroll=3), partial(deblur, unroll=3)])
def test_vmap_is_a_batch(call):
    torch.testing.assert_close(run(vmap(call), IMAGES, WEIGHTS), run(call, IMAGES, WEIGHTS))
    over_weights = vmap(call, (None, 0))(IMAGES[0], WEIGHTS)
    torch.testing.assert_close(over_weights, call(IMAGES[[0, 0, 0]], WEIGHTS))
    nested = vmap(vmap(partial(call, weight=0.1)), 1, 1)(IMAGES)
    torch.testing.assert_close(nested, call(IMAGES, 0.1))


@pytest.mark.parametrize("options", [dict(gradient="fast"), dict(unroll=3)])
def test_vmap_with_an_adjoint_from_autograd(options):
    def call(image):
        return restore(image, operators.Custom(lambda x: x + x.roll(1, 0), SIZE), 0.05, **options)

    torch.testing.assert_close(run(vmap(call, randomness="same"), IMAGES), run(call, IMAGES))


def test_vmap_takes_integers_and_chooses_weights():
    pixels = (255 * IMAGES).byte()
    assert torch.equal(vmap(partial(rof, weight="auto"))(pixels), rof(pixels, "auto"))


@pytest.mark.parametrize("options", [{}, dict(gradient="fast"), dict(unroll=3)])
def test_per_sample_gradients(options):
    def loss(image, weight, kernel):
        return restore(image, Convolution(kernel, SIZE), weight, **options).square().sum()

    def one(image):
        leaves = [value.clone().requires_grad_() for value in (image, WEIGHTS[0], KERNEL)]
        return torch.autograd.grad(loss(*leaves), leaves)

    expected = tuple(map(torch.stack, zip(*map(one, IMAGES), strict=True)))
    for wanted in (0, 1), (0, 1, 2):
        found = vmap(grad(loss, wanted), (0, None, None))(IMAGES, WEIGHTS[0], KERNEL)
        torch.testing.assert_close(found, expected[: len(wanted)])


def test_vmap_over_kernels():
    def call(kernel):
        return restore(IMAGES[0], Convolution(kernel, SIZE), 0.05)

    kernels = torch.stack([KERNEL, KERNEL.flip(0)])
    assert torch.equal(vmap(call)(kernels), torch.stack([call(kernel) for kernel in kernels]))


def test_the_jacobian_of_two_plateaus_is_their_means():
    found = jacrev(partial(rof, weight=0.1, spatial_dims=1))(
        torch.tensor([0.0, 0.02, 0.01, 1, 1.01])
    )
    expected = torch.block_diag(torch.full((3, 3), 1 / 3), torch.full((2, 2), 1 / 2))
    torch.testing.assert_close(found, expected, atol=5e-3, rtol=0)


def test_what_torch_func_cannot_do_names_the_remedy():
    with pytest.raises(ValueError, match="needs unroll"):
        torch.func.jvp(partial(rof, weight=0.1), (IMAGES,), (IMAGES,))
    with pytest.raises(ValueError, match="pass them as a mask"):
        vmap(partial(denoise, impulse=True))(IMAGES)


@pytest.mark.parametrize("inner", ["kernel", "module"])
def test_the_layer_owns_the_parameters_of_its_operator(inner):
    def build():
        convolution = torch.nn.Conv2d(1, 1, 3, padding=1, bias=False)
        convolution.weight.data = KERNEL[None, None].clone()
        if inner == "module":
            return TVRestore(operators.Custom(convolution, (1, *SIZE)), 0.05, learnable=True)
        blur = Convolution(torch.nn.Parameter(KERNEL.clone()), SIZE, "zeros")
        return TVRestore(blur, 0.05, learnable=True)

    images, layer, other = IMAGES[:, :1], build(), build()
    halved = {name: value.detach() / 2 for name, value in layer.named_parameters()}
    assert len(halved) == 2
    other.load_state_dict(halved)
    expected = torch.autograd.grad(other(images).square().sum(), list(other.parameters()))
    found = grad(lambda values: functional_call(layer, values, images).square().sum())(halved)
    torch.testing.assert_close(tuple(found.values()), expected)
    single = layer(images)
    torch.testing.assert_close(layer.double()(images.double()).float(), single, atol=0.02, rtol=0)


def test_the_layer_owns_a_guide_a_mask_and_a_later_operator():
    guide, mask, kernel = (
        torch.nn.Parameter(t.clone()) for t in (IMAGES[0, 0].half(), IMAGES[1], KERNEL)
    )
    layer = TVRestore(
        BLUR, 0.05, regularizer=regularizers.DirectionalTV(guide), mask=mask, tol=1e-2
    )
    layer.operator = Convolution(kernel, SIZE)
    assert list(map(id, layer.parameters())) == list(map(id, (kernel, guide, mask)))
    twin = copy.deepcopy(layer)
    twin(IMAGES[0]).square().sum().backward()
    assert all(parameter.grad.any() for parameter in twin.parameters())


def test_the_transform_keeps_a_subclass():
    image = IMAGES[0].as_subclass(Labelled)
    image.meta = {"spacing": 2}
    assert transforms.TVDenoise()(image).meta == {"spacing": 2}


OPERATORS = {
    "filter": Convolution(gaussian_kernel(0.6), SIZE),
    "split": BLUR,
    "zoom": operators.Downsample(SIZE, 2),
    "mask": operators.Mask(KEPT),
    "coils": Fourier(KEPT, MAPS, complex_image=True),
    "ct": operators.Radon(SIZE, [0.0, 40.0, 90.0], circle=False),
    "product": 2 * operators.Downsample(SIZE, 2) @ BLUR,
}


def compiled(call, **options):
    torch.compiler.reset()
    return torch.compile(call, fullgraph=True, backend="aot_eager", **options)


@pytest.mark.parametrize("name", OPERATORS)
def test_restore_compiles_into_one_graph(name):
    operator = OPERATORS[name]
    data = operator(IMAGES[:1])
    data = torch.view_as_complex(data) if name == "coils" else data

    def call(data, weight):
        return restore(data, operator, weight, gradient="fast", tol=1e-2)

    torch.testing.assert_close(run(compiled(call), data, WEIGHTS[1]), run(call, data, WEIGHTS[1]))


@pytest.mark.parametrize("options", [dict(gradient="fast"), dict(unroll=2)])
@pytest.mark.parametrize("name", ["kernel", "maps", "guide"])
def test_a_model_that_is_built_in_compiled_code_gets_its_gradient(name, options):
    def call(value):
        if name == "guide":
            return rof(IMAGES, 0.1, regularizer=regularizers.DirectionalTV(value), **options)
        operator = Convolution(value, SIZE) if name == "kernel" else Fourier(KEPT, value)
        return restore(operator(IMAGES), operator, 0.05, tol=1e-2, **options)

    value = dict(kernel=torch.full((3, 3), 1 / 9), maps=MAPS, guide=IMAGES[0])[name]
    torch.testing.assert_close(run(compiled(call), value), run(call, value), atol=1e-3, rtol=1e-3)


def test_one_compilation_serves_all_sizes():
    call = partial(rof, gradient="fast")
    once = compiled(call, dynamic=True)
    run(once, IMAGES, WEIGHTS[0])
    larger = IMAGES.repeat(2, 2, 2, 2)
    with torch.compiler.set_stance("fail_on_recompile"):
        torch.testing.assert_close(run(once, larger, WEIGHTS[0]), run(call, larger, WEIGHTS[0]))


def test_a_compiled_layer_passes_an_overflow_on():
    images = IMAGES.half()
    images[0, 0, 0, 0] = math.inf
    with torch.autocast("cpu", torch.float16):
        found = compiled(TVDenoise(0.1))(images)
    assert found.isfinite().flatten(1).any(1).tolist() == [False, True, True]


@pytest.mark.filterwarnings("ignore:.*torch.jit.trace.*deprecated")
@pytest.mark.parametrize("layer", [TVDenoise(0.1, "l2"), TVRestore(BLUR, 0.05)])
def test_traced_and_exported_layers_solve_other_images(layer):
    stored = io.BytesIO()
    torch.export.save(torch.export.export(layer, (IMAGES,)), stored)
    stored.seek(0)
    for twin in torch.jit.trace(layer, IMAGES), torch.export.load(stored).module():
        torch.testing.assert_close(run(twin, IMAGES.flip(-1)), run(layer, IMAGES.flip(-1)))
