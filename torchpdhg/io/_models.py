"""Fitted linear models on disk: a NumPy .npz archive of plain arrays and one JSON header."""

import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from torchpdhg import linear_model
from torchpdhg.io._atomic import PathLike, atomic_write
from torchpdhg.io._model_parameters import decode, encode
from torchpdhg.io._versions import too_new, version_in

_FORMAT, _VERSION = "torchpdhg linear model", 2
_FIRST_MODELS = ("ElasticNet", "Lasso", "QuantileRegressor", "Ridge", "SparseSVC")
_MODELS = (*_FIRST_MODELS, "ElasticNetCV", "GroupLasso", "LassoCV", "LogisticRegression")
# Version 1 does not know these parameters, so they are left out while they have their defaults.
_LATER = {
    *("penalty_factor", "positive", "copy_X", "precompute"),
    *("random_state", "selection", "solver", "solver_options"),
}
_NUMBERS = ("objective_", "dual_gap_", "n_iter_")
_VALIDATION = ("alpha_", "l1_ratio_", "alphas_", "mse_path_")
_LABELS = ("classes_", "feature_names_in_")
_DAMAGE = (
    AttributeError,
    EOFError,
    LookupError,
    TypeError,
    ValueError,
    zipfile.BadZipFile,
    zlib.error,
)


def save_model(path: PathLike, model: Any, *, index_base: int | None = None) -> None:
    """Write a fitted estimator of `torchpdhg.linear_model`, whole or not at all, with no pickle.

    Args:
        path: The file, with any suffix.
        model: The estimator.
        index_base: The LIBSVM index of its first feature. Pass that of its training file, if it had
            one. Without it a loaded model keeps its own, and another leaves the base to each file.

    Example:
        >>> import pathlib, tempfile
        >>> from torchpdhg import linear_model
        >>> model = linear_model.Ridge(alpha=5).fit([[0], [1], [2], [3]], [0, 2, 4, 6])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_model(pathlib.Path(folder, "ridge.model"), model)
        ...     load_model(pathlib.Path(folder, "ridge.model")).predict([[4]]).round(3)
        array([5.5])
    """
    name = type(model).__name__
    if name not in _MODELS or type(model) is not getattr(linear_model, name):
        raise TypeError(f"save_model takes an estimator of torchpdhg.linear_model, not a {name}")
    check_is_fitted(model, "coef_")
    base = getattr(model, "index_base_", None) if index_base is None else index_base
    if base not in (None, 0, 1):
        raise ValueError(f"index_base must be 0 or 1, not {base!r}")
    coefficients = model.coef_.toarray() if sparse.issparse(model.coef_) else model.coef_
    arrays = dict(coef_=coefficients, intercept_=model.intercept_)
    header = dict(format=_FORMAT, model=name, index_base=base) | _parameters(model, arrays)
    header |= {key: getattr(model, key) for key in _NUMBERS}
    if (target := getattr(model, "target_name_", None)) is not None:
        header |= dict(version=2, target=target)
    arrays |= {key: getattr(model, key) for key in _VALIDATION if hasattr(model, key)}
    for key in _LABELS:
        if (labels := getattr(model, key, None)) is not None:
            # NumPy would pickle an array of objects, so those go in the header.
            (header if labels.dtype == object else arrays)[key] = labels
    text = json.dumps(header, default=_plain)
    with atomic_write(path) as file:
        np.savez_compressed(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def load_model(path: PathLike) -> Any:
    """Read the estimator that `save_model` or `torchpdhg fit` wrote.

    Args:
        path: The file. It may come from any earlier release, and no pickle in it is loaded.

    Returns:
        The fitted estimator. Its `index_base_` and `n_features_in_` are what `read_libsvm` needs to
        line up a test file. If it was fitted to a table with names, `feature_names_in_` and
        `target_name_` hold them.

    Raises:
        ValueError: The file is no model, is damaged, or has a later format version.

    Example:
        >>> import tempfile
        >>> from torchpdhg import linear_model
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_model(f"{folder}/model", linear_model.Lasso(0.5).fit([[0], [2]], [0, 4]))
        ...     model = load_model(f"{folder}/model")
        >>> model, model.n_features_in_, model.index_base_
        (Lasso(alpha=0.5), 1, None)
    """
    with Path(path).open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].tobytes())
                if (version := version_in(header, _FORMAT)) is None:
                    raise ValueError("another format")
                if version <= _VERSION:
                    return _restored(header, archive)
        except _DAMAGE as error:
            raise ValueError(
                f"{os.fspath(path)} is not a torchpdhg model, or is damaged; "
                "give a file that `torchpdhg fit` or `save_model` wrote"
            ) from error
    raise too_new(path, version, _VERSION)


def _parameters(model: Any, arrays: dict[str, Any]) -> dict[str, Any]:
    """Return the header's keys for the parameters, and the first version that can hold them."""
    parameters = model.get_params()
    if isinstance(parameters.get("class_weight"), dict):  # JSON would turn its keys into text.
        parameters["class_weight"] = list(map(list, parameters["class_weight"].items()))
    for name, value in parameters.items():
        try:
            parameters[name] = encode(value, arrays)
        except TypeError as error:
            raise TypeError(f"{error}; call set_params({name}=None), which keeps the fit") from None
    defaults = type(model)().get_params()
    for name in _LATER & set(parameters):
        if parameters[name] == defaults[name]:
            del parameters[name]
    is_first = type(model).__name__ in _FIRST_MODELS and not any(
        name in _LATER or isinstance(value, dict) for name, value in parameters.items()
    )
    return dict(version=1 if is_first else 2, parameters=parameters)


def _restored(header: dict[str, Any], archive: Any) -> Any:
    parameters = {name: decode(value, archive) for name, value in header["parameters"].items()}
    if isinstance(parameters.get("class_weight"), list):
        parameters["class_weight"] = dict(parameters["class_weight"])
    model = getattr(linear_model, _MODELS[_MODELS.index(header["model"])])(**parameters)
    coefficients, intercept = archive["coef_"], archive["intercept_"]
    finite = np.isfinite(coefficients).all() and np.isfinite(intercept).all()
    if not finite or intercept.shape != coefficients.shape[:-1]:
        raise ValueError("the coefficients are not those of a fit")
    model.coef_, model.intercept_ = coefficients, intercept[()]
    model.n_features_in_, model.index_base_ = coefficients.shape[-1], header["index_base"]
    model.target_name_ = header.get("target")
    for key in _NUMBERS:
        setattr(model, key, np.array(header[key]) if isinstance(header[key], list) else header[key])
    for key in _VALIDATION:
        if key in archive:
            setattr(model, key, archive[key] if archive[key].ndim else archive[key].item())
    for key in _LABELS:
        if key in header or key in archive:
            setattr(model, key, np.array(header[key], object) if key in header else archive[key])
    return model


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"a model file cannot hold a {type(value).__name__}; use numbers or text")
