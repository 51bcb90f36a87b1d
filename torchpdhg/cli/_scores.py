"""How `fit` and `predict` report a linear model's scores and predictions."""

from typing import Any


def scores(model: Any, predicted: Any, y: Any) -> dict[str, float]:
    """Return the measures of how well the predictions meet the labels, by their JSON names."""
    import numpy as np

    if hasattr(model, "classes_"):
        return {"accuracy": float(np.mean(predicted == y))}
    error = y - predicted
    squared, variance = float(np.mean(error**2)), float(np.var(y))
    measures = {"r2": 1 - squared / variance if variance else np.nan, "rmse": squared**0.5}
    if (quantile := getattr(model, "quantile", None)) is not None:
        measures["pinball_loss"] = float(
            np.maximum(quantile * error, (quantile - 1) * error).mean()
        )
    return measures


def in_words(measures: dict[str, float]) -> str:
    forms = {
        "accuracy": "accuracy {:.2%}",
        "r2": "R2 {:.4f}",
        "rmse": "RMSE {:.6g}",
        "pinball_loss": "pinball loss {:.6g}",
    }
    return ", ".join(forms[name].format(value) for name, value in measures.items())


def written(value: Any) -> str:
    if isinstance(value, list):
        return " ".join(map(written, value))
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)
