import copy
import io

import pytest
import torch
from torch import distributed

from scripts import train_blur, train_example, train_weight_map
from torchpdhg import denoise
from torchpdhg._images.gradient import dispatch, ops
from torchpdhg.nn import TVDenoise


@pytest.fixture
def images(device):
    return torch.rand(2, 3, 6, 8, generator=torch.Generator().manual_seed(0)).to(device)


@pytest.fixture(params=[None, 2], ids=["implicit", "unrolled"])
def layer(request, device):
    return TVDenoise(0.1, fidelity="l2", learnable=True, unroll=request.param).to(device)


def run(model, images):
    """Return the output, and the gradients of its energy in the input and the parameters."""
    leaf = images.detach().requires_grad_()
    output = model(leaf)
    return output, *torch.autograd.grad(output.square().sum(), [leaf, *model.parameters()])


def test_is_denoise_with_a_stored_weight(images):
    fixed = TVDenoise(0.5)
    assert not list(fixed.parameters())
    assert torch.equal(fixed(images), denoise(images, 0.5))
    assert torch.equal(fixed(images, 0.9), denoise(images, 0.9))
    assert torch.equal(TVDenoise(0.0)(images), images)


def test_a_network_learns_a_map(images):
    network = torch.nn.Conv2d(3, 1, 1).to(images.device)
    TVDenoise(fidelity="l2")(images, network(images).sigmoid() / 10).square().sum().backward()
    assert network.weight.grad.abs().min() > 0


def test_a_learnt_weight_stays_positive_and_finite(layer, images):
    for sign in 1, -1:
        trained = copy.deepcopy(layer)
        (sign * trained(images).var()).backward()
        torch.optim.SGD(trained.parameters(), lr=1e9).step()
        assert 0 < trained.weight < torch.inf
        assert all(part.isfinite().all() for part in run(trained, images))


def test_autocast_and_half_precision(layer, images):
    expected = run(layer, images.bfloat16().float())
    with torch.autocast(images.device.type, torch.bfloat16):
        torch.testing.assert_close(run(layer, images.bfloat16().float()), expected)
        found = run(layer, images.bfloat16())
    assert found[0].dtype == found[1].dtype == torch.bfloat16
    torch.testing.assert_close(found, expected, check_dtype=False, atol=0.02, rtol=0.02)


def test_inference_mode(layer, images):
    with torch.inference_mode():
        found = layer(images.clone())
    assert torch.equal(found, layer(images))


def test_memory_layouts(layer, images):
    expected = run(layer, images)
    last = run(layer, images.contiguous(memory_format=torch.channels_last))
    assert last[0].is_contiguous(memory_format=torch.channels_last)
    torch.testing.assert_close(last, expected)
    torch.testing.assert_close(run(layer, images.repeat_interleave(2, -1)[..., ::2]), expected)


def test_checkpointing(layer, images):
    leaf = images.clone().requires_grad_()
    torch.utils.checkpoint.checkpoint(layer, leaf, use_reentrant=False).square().sum().backward()
    torch.testing.assert_close(leaf.grad, run(layer, images)[1])


def test_the_state_is_one_logarithm_with_a_version():
    stored = io.BytesIO()
    torch.save(TVDenoise(0.25, learnable=True).state_dict(), stored)
    stored.seek(0)
    state = torch.load(stored, weights_only=True)
    assert list(state) == ["log_weight"]
    for written in state, {"log_weight": torch.tensor(-1.3862944)}:  # the second is format 1
        for layer in TVDenoise(1.0), TVDenoise(1.0, learnable=True):
            layer.load_state_dict(written)
            assert layer.weight.item() == pytest.approx(0.25)
    state._metadata[""]["version"] = 2
    with pytest.raises(ValueError, match="upgrade torchpdhg"):
        TVDenoise(1.0).load_state_dict(state)


def test_distributed_data_parallel(layer, images, tmp_path):
    store = distributed.FileStore(str(tmp_path / "store"), 1)
    distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
    try:
        expected = run(layer, images)[-1]
        parallel = torch.nn.parallel.DistributedDataParallel(layer)
        for _ in range(2):  # DDP notices an unused parameter in the second step.
            layer.zero_grad()
            parallel(images).square().sum().backward()
            torch.testing.assert_close(layer.log_weight.grad, expected)
    finally:
        distributed.destroy_process_group()


def test_compiles_into_one_graph(layer, images):
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager", dynamic=True)
    torch.testing.assert_close(run(compiled, images), run(layer, images))


def test_denoise_compiles_without_gradients(images):
    def call(x):
        return denoise(x, lam=2.0, bounds=(0, None), dtype=torch.float64, spacing=(1, 2))

    pixels = (255 * images).byte()
    assert torch.equal(torch.compile(call, fullgraph=True, backend="eager")(pixels), call(pixels))


def test_the_op_passes_opcheck(images, monkeypatch):
    calls, op = [], ops._solve
    monkeypatch.setattr(ops, "_solve", lambda *given: calls.append(given) or op(*given))
    weights = torch.tensor([0.1, 0.2], device=images.device, requires_grad=True)
    monkeypatch.setattr(dispatch, "is_traced", lambda _: True)
    denoise(images.mT.requires_grad_(), weights, fidelity="l2")
    report = torch.library.opcheck(torch.ops.torchpdhg.solve.default, calls[0])
    assert set(report.values()) == {"SUCCESS"}


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        (dict(weight=-1.0), ValueError, "negative"),
        (dict(weight=0.0, learnable=True), ValueError, "positive"),
        (dict(learnable=True), ValueError, "positive"),
        (dict(weight=0.1, lam=2.0), ValueError, "not both"),
        (dict(fidelity="l3"), ValueError, "fidelity"),
        (dict(unroll=0), ValueError, "unroll"),
        (dict(gradient="quick"), ValueError, "'exact', 'fast'"),
        (dict(gradient="fast", unroll=5), ValueError, "leave out gradient"),
        (dict(tolerance=1e-3), TypeError, "tolerance"),
        (dict(weight="auto"), TypeError, "transforms.TVDenoise takes"),
        (dict(weight=(0.1, 0.2)), TypeError, "transforms.TVDenoise takes"),
    ],
)
def test_bad_arguments_are_refused_at_once(arguments, error, words):
    with pytest.raises(error, match=words):
        TVDenoise(**arguments)


def test_the_example_learns_the_best_weight():
    assert train_example.main(["--side", "32", "--steps", "20"]) < 0.2


def test_the_example_learns_a_map_that_beats_every_single_weight():
    assert train_weight_map.main(["--steps", "150", "--side", "96"]) > 0


def test_the_example_learns_the_blur():
    # The first guess is 87% off.
    assert train_blur.main(["--steps", "25", "--side", "24"]) < 0.6
