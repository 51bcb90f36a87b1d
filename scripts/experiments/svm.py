"""The sparse SVM: min Σ max(0, 1 − yᵢxᵢ·w) + ‖w‖₁, with columns of unit norm."""

from pathlib import Path

import numpy as np
from benchmarks._data import text_like
from sklearn.preprocessing import normalize

from experiments._compare import compare
from torchpdhg import io, problems


def run(folder: Path, file: Path | None) -> None:
    features, labels = text_like(1605, 119, 22_249) if file is None else io.read_libsvm(file)
    name = "a seeded stand-in for a1a" if file is None else file.name
    features = normalize(features.astype(np.float64), axis=0)
    problem = problems.sparse_svm(features, labels, alpha=1.0, fit_intercept=False)
    title = f"Sparse SVM on {name}"
    compare(
        problem, title, folder / "svm.png", (1e-2, 1e-4, 1e-6, 1e-8), tol=1e-11, max_iter=100_000
    )
