"""Builders that turn a task's data into a `Problem`."""

from typing import TYPE_CHECKING

from torchpdhg._lazy import lazy_members

if TYPE_CHECKING:
    from torchpdhg.problems._images import denoising, restoration
    from torchpdhg.problems._programs import linear_program, quadratic_program
    from torchpdhg.problems._regression import (
        elastic_net,
        lasso,
        quantile_regression,
        ridge,
        sparse_svm,
    )

__all__ = [
    "denoising",
    "elastic_net",
    "lasso",
    "linear_program",
    "quadratic_program",
    "quantile_regression",
    "restoration",
    "ridge",
    "sparse_svm",
]

__getattr__ = lazy_members(
    __name__,
    {
        "denoising": "_images",
        "elastic_net": "_regression",
        "lasso": "_regression",
        "linear_program": "_programs",
        "quadratic_program": "_programs",
        "quantile_regression": "_regression",
        "restoration": "_images",
        "ridge": "_regression",
        "sparse_svm": "_regression",
    },
)


def __dir__() -> list[str]:
    return __all__
