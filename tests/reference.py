"""Independent statements of the problems, for CVXPY and Clarabel, and small test pictures."""

import functools
import math

import cvxpy as cp
import numpy as np
import skimage.data
from scipy import sparse


def minimum(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(solver=cp.CLARABEL)
    assert problem.status == cp.OPTIMAL
    return problem.value


def difference_matrices(shape, spacing=None):
    """One sparse matrix per axis: forward differences of a flattened array, the last one zero."""
    matrices = []
    for axis, size in enumerate(shape):
        line = sparse.diags_array([np.r_[-np.ones(size - 1), 0], np.ones(size - 1)], offsets=[0, 1])
        before, after = (sparse.eye_array(math.prod(s)) for s in (shape[:axis], shape[axis + 1 :]))
        matrix = sparse.kron(sparse.kron(before, line), after).tocsr()
        matrices.append(matrix / (1 if spacing is None else spacing[axis]))
    return matrices


def total_variation(image, spacing=None):
    differences = [D @ np.ravel(image) for D in difference_matrices(image.shape, spacing)]
    return np.linalg.norm(differences, axis=0).sum()


def denoising_optimum(channels, fidelity, lam=1.0, weight=1.0, spacing=None):
    """The least value of Σ lam·φ(x − image) + Σ weight·|Dx|, over coupled channels."""
    channels = np.asarray(channels, float)
    data = channels.reshape(len(channels), -1)
    lam = np.broadcast_to(lam, channels.shape).reshape(data.shape)
    weight = np.broadcast_to(weight, channels.shape[1:]).ravel()
    x = cp.Variable(data.shape)
    misfit = cp.abs(x - data) if fidelity == "l1" else cp.square(x - data) / 2
    rows = cp.vstack([x @ D.T for D in difference_matrices(channels.shape[1:], spacing)])
    return minimum(cp.sum(cp.multiply(lam, misfit)) + weight @ cp.norm(rows, 2, axis=0))


@functools.cache
def _camera():
    return skimage.data.camera()


def camera(side):
    """The camera picture in [0, 1], thinned to `side` pixels each way."""
    step = 512 // side
    return _camera()[::step, ::step][:side, :side] / 255


def assert_certified(result, optimum, tol):
    """The solve converged, and the optimum lies between its objective and its bound."""
    objective, gap = float(result.objective), float(result.gap)
    slack = 1e-7 * abs(optimum)  # Clarabel's own accuracy
    assert result.converged
    assert gap <= tol
    assert objective - gap * abs(objective) - slack <= optimum <= objective + slack
