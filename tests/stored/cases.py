"""The data behind the stored files, from arithmetic that no library's release can change.

The files in v1/ are a promise, and are never written again. When a format gets a new version,
`python -m tests.stored.cases tests/stored/v2` adds that version's files beside them.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.base import clone

from torchpdhg import ConvergenceWarning, distributed
from torchpdhg import linear_model as lm
from torchpdhg.io import save_model


def scattered(*shape):
    """Multiples of 1/64 in [0, 1), which every float type holds exactly."""
    index = np.arange(np.prod(shape)).reshape(shape)
    return (index**3 + 7 * index) % 61 / 64


X = pd.DataFrame(scattered(24, 3), columns=["a", "b", "ç"])
TARGET = X.to_numpy() @ [2, 0, -1] + scattered(24) / 4
LABELS = np.array(["ant", "bee", "007"])[X.to_numpy().argmax(1)]
MODELS = {
    "svm": (lm.SparseSVC(0.25, class_weight={"bee": 2.0}), LABELS),
    "lasso": (lm.Lasso(0.01), TARGET),
    "elastic_net": (lm.ElasticNet(0.01, l1_ratio=0.25), np.column_stack([TARGET, -TARGET])),
    "ridge": (lm.Ridge(0.5, fit_intercept=False), TARGET),
    "quantile": (lm.QuantileRegressor(quantile=0.25, alpha=0.01), TARGET),
}

# The second volume is faint beside its offset, so its x is stored less a constant.
VOLUMES = np.float32(scattered(2, 1, 4, 5, 6) + np.reshape([0, 100], (2, 1, 1, 1, 1)))
SPACING, SAVED_AT = (2, 1, 1), 10


def denoise(checkpoint, **options):
    out = np.empty_like(VOLUMES)
    return distributed.denoise(
        VOLUMES, out, lam=2.5, spatial_dims=3, spacing=SPACING, checkpoint=checkpoint, **options
    )


def fit(checkpoint, **options):
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model = lm.SparseSVC(0.25, **options)
        rows = np.ascontiguousarray(X)
        return distributed.fit(model, rows, LABELS == "ant", checkpoint=checkpoint)


def write(folder):
    folder.mkdir()
    for name, (model, y) in MODELS.items():
        save_model(folder / f"{name}.model", clone(model).fit(X, y), index_base=0)
    print(denoise(folder / "denoise.checkpoint", max_iter=SAVED_AT).objective.tolist())
    print(fit(folder / "fit.checkpoint", max_iter=SAVED_AT).objective_)


if __name__ == "__main__":
    write(Path(sys.argv[1]))
