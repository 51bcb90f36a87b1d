"""Wavelets against PyWavelets, and restoration with their exact prox against Clarabel."""

import sys

import cvxpy as cp
import numpy as np
import pytest
import pywt
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests import imaging_reference as known
from tests.reference import camera, difference_matrices, minimum
from torchpdhg import denoise, problems, restore, solve
from torchpdhg import operators as ops
from torchpdhg import regularizers as R
from torchpdhg.imaging import restore_with_result
from torchpdhg.regularizers._wavelet_filters import low_pass


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def transform(wavelet, shape):
    return wavelet.operator(R.Grid(ops.Gradient(shape, spatial_dims=len(shape))))


@pytest.mark.parametrize("name", ["haar", *pywt.wavelist("db")[:20], "sym8", "coif2"])
def test_the_filters_are_those_of_pywavelets_and_orthogonal_to_rounding(name):
    taps = np.array(low_pass(name))
    np.testing.assert_allclose(taps, pywt.Wavelet(name).rec_lo, rtol=0, atol=1e-11)
    products = np.correlate(taps, taps, "full")[len(taps) - 1 :: 2]
    np.testing.assert_allclose(products, np.eye(len(products))[0], rtol=0, atol=1e-15)


@pytest.mark.parametrize(("shape", "levels"), [((128,), 4), ((64, 96), 3), ((28, 28, 32), 2)])
def test_the_value_is_that_of_the_default_decomposition(shape, levels):
    x = noise(*shape)
    coefficients = pywt.coeffs_to_array(pywt.wavedecn(x, "db4", "periodization", levels))[0]
    assert R.Wavelet()(x, spatial_dims=len(shape)) == pytest.approx(np.abs(coefficients).sum())


@given(
    st.lists(st.integers(1, 37), min_size=1, max_size=3).map(tuple),
    st.sampled_from(["haar", "db2", "db4", "db7"]),
    st.integers(1, 7),
)
def test_the_transform_is_orthogonal_at_any_size(shape, name, levels):
    W, x = transform(R.Wavelet(name, levels), shape), torch.tensor(noise(*shape))
    np.testing.assert_allclose(
        W(x), known.wavelet_coefficients(x.numpy(), name, levels), atol=1e-12
    )
    np.testing.assert_allclose(W.adjoint(W(x)), x, atol=1e-12)


def test_denoising_shrinks_the_coefficients_of_joint_channels_together():
    x = noise(2, 16, 24)
    z, slices = pywt.coeffs_to_array(pywt.wavedec2(x[0] + 1j * x[1], "db2", "periodization", 2))
    shrunk = pywt.array_to_coeffs(pywt.threshold(z, 0.7), slices, "wavedec2")
    model = dict(fidelity="l2", regularizer=R.Wavelet("db2", 2), joint_channels=True, tol=1e-12)
    real, imaginary = denoise(x, 0.7, **model)
    expected = pywt.waverec2(shrunk, "db2", "periodization")
    np.testing.assert_allclose(real + 1j * imaginary, expected, atol=1e-5)


def test_a_map_of_weights_acts_where_it_lies():
    x, weight = noise(32, 32), np.where(np.arange(32) < 16, 0.0, 50.0) * np.ones((32, 1))
    found = denoise(x, weight, fidelity="l2", regularizer=R.Wavelet("db2", 1), tol=1e-10)
    np.testing.assert_allclose(found[:, 3:13], x[:, 3:13], atol=1e-3)
    np.testing.assert_allclose(found[:, 19:29], 0, atol=1e-3)
    level = transform(R.Wavelet(), (30, 21)).local_means(torch.full((30, 21), 0.3))
    np.testing.assert_allclose(level, 0.3, rtol=1e-5)


SIZE, KERNEL = (6, 7), np.array([[0.1, 0.5, 0.2], [0.0, 0.15, 0.05]])
BLUR, DATA = ops.Convolution(KERNEL, SIZE), camera(16)[3:9, 5:12] + 0.05 * noise(*SIZE)


@pytest.mark.parametrize(("fidelity", "share"), [("l2", 0), ("l2", 0.5), ("l1", 0.5)])
def test_restoration_alone_and_added_to_tv(fidelity, share):
    x, weight = cp.Variable(DATA.size), dict(l2=0.02, l1=0.3)[fidelity]
    misfit = known.convolution(KERNEL, SIZE, "reflect") @ x - DATA.ravel()
    tv = cp.sum(cp.norm(cp.vstack([D @ x for D in difference_matrices(SIZE)]), 2, axis=0))
    penalty = share * tv + cp.norm1(known.wavelet(SIZE, "db2", 2) @ x)
    fit = cp.sum_squares(misfit) / 2 if fidelity == "l2" else cp.norm1(misfit)
    least = minimum(fit + weight * penalty)
    model = dict(fidelity=fidelity, regularizer=share * R.TV() + R.Wavelet("db2", 2))
    result = restore_with_result(DATA, BLUR, weight, **model)[1]
    assert result.gap <= 1e-4
    assert result.objective * (1 - result.gap) <= least * (1 + 1e-7)
    assert least * (1 - 1e-7) <= result.objective


def test_the_exact_prox_is_quicker_and_keeps_samples_apart():
    problem = problems.restoration(DATA, BLUR, 0.02, regularizer=R.Wavelet("db2", 2))
    exact = solve(problem)
    assert exact.converged
    assert not solve(problem, method="pdhg", max_iter=2 * int(exact.iterations)).converged
    both = restore(np.stack([DATA, DATA**2]), BLUR, [0.02, 0.05], regularizer=R.Wavelet())
    np.testing.assert_allclose(both[0], restore(DATA, BLUR, 0.02, regularizer=R.Wavelet()))


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["db0"], "must be 'haar'"),
        (["bior2.2"], "not orthogonal"),
        (["dmey"], "not orthogonal"),
        ([4], "by its name"),
        (["db4", 0], "levels must be"),
    ],
)
def test_bad_input(arguments, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        R.Wavelet(*arguments)


def test_only_other_families_need_pywavelets(monkeypatch):
    monkeypatch.setitem(sys.modules, "pywt", None)
    low_pass.cache_clear()
    assert R.Wavelet("db4")(np.ones((2, 2))) == pytest.approx(2)
    with pytest.raises(ValueError, match="pip install PyWavelets"):
        R.Wavelet("sym4")
