"""Small random restorations, stated a second time for Clarabel.

The objective is evaluated from that second statement, at our solution and at Clarabel's. Their
difference is at most the true error however accurate Clarabel is, so a fault is never its doing.
"""

import contextlib
import math
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from scipy import sparse, special

from scripts.sweeps._image_parts import draw_measurement, draw_penalty, draw_truth
from scripts.sweeps._verdict import Verdict
from torchpdhg.imaging import ImageResult, restore_with_result

MAX_ITER = 5000  # The few that need more are still checked for a true gap.
_SLACK = 1e-9  # of the objective: the rounding of its evaluation in float64
_SHAPES = [(6, 6), (8, 10), (12, 12), (12, 12), (16, 14), (40,), (4, 4, 6)]
_BOUNDS = [(-math.inf, math.inf)] * 5 + [(0, math.inf), (0.1, 0.9), (-1e6, 1e6)]


class Drawn:
    """One problem. Its image and its data have a row for each channel."""

    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.shape = shape = _SHAPES[rng.integers(len(_SHAPES))]
        self.name, self.operator, K, is_picture = draw_measurement(rng, shape)
        self._K, self.is_complex = sparse.csr_array(K), self.name.endswith("complex")
        colours = int(rng.choice([1, 1, 1, 3 if K.shape[1] < 100 else 1]))
        self.channels = 2 if self.is_complex else colours
        self.joint = self.is_complex or (self.channels > 1 and rng.random() < 0.5)
        fidelities = ["l2", "l2", "l1", "huber", "poisson" if is_picture else "l1"]
        self.fidelity = str(rng.choice(fidelities))
        self.scale = scale = rng.choice([1, 1, 1, 1e-3, 255, 1e4])
        self.offset = scale * rng.choice([0, 0, 0, 2, 300])
        self.noise, single = rng.choice([0, 0, 1e-3, 0.02, 0.1]), rng.random() < 0.5
        self.tol = float(rng.choice([1e-4, 1e-4, 1e-4, 1e-3, 1e-2, 1e-4 if single else 1e-6]))
        self.dtype = torch.float32 if single and rng.random() < 0.2 else None

        pattern = draw_truth(rng, (self.channels, *shape))
        self.penalty = draw_penalty(rng, pattern, self.joint, scale)
        data = self.fit(scale * pattern.reshape(self.channels, -1) + self.offset)
        data = data + scale * self.noise * rng.normal(size=data.shape) * K.any(1)
        data = data.clip(min=0) if self.fidelity == "poisson" else data
        self.data = data.astype(np.float32 if single else float)
        self.has_mask = is_picture and self.name != "holes" and rng.random() < 0.2
        self.counted = (
            rng.random(len(K)) < 0.7 if self.has_mask else K.any(1) | (self.name != "holes")
        )

        in_units = self.fidelity == "l2" and rng.random() < 0.7
        self.weight: Any = 10 ** rng.uniform(-4, 1) * (scale if in_units else 1)
        if rng.random() < 0.1:
            self.weight = (self.weight * rng.uniform(0.2, 2, shape)).astype(self.data.dtype)
        ends = _BOUNDS[0 if self.is_complex else rng.integers(len(_BOUNDS))]
        self.bounds = [float(np.float32(scale * end + self.offset)) for end in ends]

    def fit(self, image: Any) -> Any:
        return image.reshape((-1, self._K.shape[1]), order="C") @ self._K.T

    def solve(self) -> ImageResult:
        out_shape, is_colour = self.operator.out_shape, self.channels > 1 and not self.is_complex
        return restore_with_result(
            self.data.reshape((self.channels,) * is_colour + out_shape),
            self.operator,
            self.weight,
            fidelity=self.fidelity,
            fidelity_delta=0.05 * self.scale,
            regularizer=self.penalty.regularizer,
            mask=self.counted.reshape(out_shape) if self.has_mask else None,
            bounds=None if self.bounds[0] == -math.inf else self.bounds,
            spatial_dims=len(self.shape),
            joint_channels=self.joint,
            dtype=self.dtype,
            tol=self.tol,
            max_iter=MAX_ITER,
        )[1]

    def __str__(self) -> str:
        return (
            f"{self.name}{', masked' * self.has_mask}, {self.channels} × {self.shape}, "
            f"{self.fidelity}, {self.penalty.regularizer!r:.45}, "
            f"weight {np.mean(self.weight):.2g}, scale {self.scale:g}, offset {self.offset:g}, "
            f"noise {self.noise:g}, {self.data.dtype}{' throughout' * bool(self.dtype)}, "
            f"bounds {self.bounds[0]:g} to {self.bounds[1]:g}, tol {self.tol:g}"
        )


class Statement:
    """The objective in CVXPY, whose variable is of about unit size."""

    def __init__(self, drawn: Drawn) -> None:
        self._drawn, scale, pixels = drawn, drawn.scale, math.prod(drawn.shape)
        self._is_pixel = np.arange(pixels * (1 + drawn.penalty.fields))[None] < pixels
        self._unit = cp.Variable((drawn.channels, self._is_pixel.size))
        x = scale * self._unit + drawn.offset * self._is_pixel
        self._fit = drawn.fit(x[:, :pixels])[:, np.flatnonzero(drawn.counted)]
        self._data = drawn.data.astype(float)[:, drawn.counted]
        misfit, delta = self._fit - self._data, 0.05 * scale
        fidelities = {
            "l2": lambda: scale**2 / 2 * cp.square(misfit / scale),
            "l1": lambda: scale * cp.abs(misfit / scale),
            "huber": lambda: delta / 2 * cp.huber(misfit / delta, 1),
            "poisson": lambda: scale * cp.kl_div(self._data / scale, self._fit / scale),
        }
        self._fidelity = cp.sum(fidelities[drawn.fidelity]())
        weights = np.broadcast_to(drawn.weight, drawn.shape).astype(float).ravel()
        scaled = x / scale
        fields = scaled[:, pixels:] if drawn.penalty.fields else None
        self._penalty = scale * weights @ sum(drawn.penalty.terms(scaled[:, :pixels], fields))
        self._limits = [
            sign * self._unit[:, :pixels] <= sign * (end - drawn.offset) / scale
            for sign, end in zip((-1, 1), drawn.bounds, strict=True)
            if abs(end) < 1e5 * scale  # Farther ones only cost Clarabel its digits.
        ]

    def value(self, x: np.ndarray) -> float:
        drawn = self._drawn
        self._unit.value = (x - drawn.offset * self._is_pixel) / drawn.scale
        if drawn.fidelity != "poisson":
            return float(self._fidelity.value + self._penalty.value)
        fit, counts = self._fit.value, self._data
        if fit.min() < -1e-12 * max(fit.max(), drawn.scale):
            return math.inf
        # Near the counts, the usual formula would cancel the digits that are compared.
        fit = fit.clip(min=1e-300)
        with np.errstate(all="ignore"):
            near = fit - counts - special.xlog1py(counts, (fit - counts) / counts)
        terms = np.where(abs(fit - counts) < counts / 2, near, special.kl_div(counts, fit))
        return float(terms.sum() + self._penalty.value)

    def least(self, size: float) -> float:
        """Return the value at Clarabel's solution, once that is feasible."""
        drawn, objective = self._drawn, cp.Minimize((self._fidelity + self._penalty) / size)
        self._unit.value = None
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(cp.SolverError):
            cp.Problem(objective, self._limits).solve(cp.CLARABEL)
        if self._unit.value is None:
            return math.inf
        x = drawn.scale * self._unit.value + drawn.offset * self._is_pixel
        moved = ((x + drawn.scale * shift).clip(*drawn.bounds) for shift in (0, 1e-10, 1e-8, 1e-6))
        return min(self.value(np.where(self._is_pixel, image, x)) for image in moved)


def check(seed: int) -> Verdict:
    drawn = Drawn(seed)
    result, statement = drawn.solve(), Statement(drawn)
    objective = statement.value(result.x.double().numpy().reshape(drawn.channels, -1))
    least, gap = statement.least(float(result.objective) or 1.0), float(result.gap)
    error = (objective - least) / objective if objective else 0.0

    outcome, fault = str(result.status), None
    if result.converged and gap > drawn.tol:
        outcome += " to an optimum of zero"
    if result.status == "stalled" and drawn.dtype:
        outcome += " in the float32 that was asked for"
    if not error > -10 * max(gap, 1e-4):
        outcome += ", with no accurate solution from Clarabel"
    if not (math.isfinite(gap) and math.isfinite(objective)):
        fault = "no finite gap"
    elif error > gap + _SLACK:
        fault = "the gap is below the error"
    elif result.converged and error > drawn.tol + _SLACK:
        fault = "falsely converged"
    figures = f"gap {gap:.3g} and error {error:.3g} after {int(result.iterations)} iterations"
    return Verdict(f"{drawn}: {figures}", outcome, fault)
