"""The options of a solve, checked once."""

import math
from dataclasses import dataclass

from torchpdhg._checks import check_choice, check_count, check_non_negative
from torchpdhg._core.backend import BACKENDS
from torchpdhg._core.structure import DEFAULT_MAX_ITER

METHODS = ("auto", "pdhg", "apdhg", "rapdhg", "halpern")
STOPS = ("auto", "kkt", "smoothed_gap")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `solve` that steer the loop; its docstring describes them."""

    method: str = "auto"
    tol: float = 1e-4
    max_iter: int = DEFAULT_MAX_ITER
    stop: str = "auto"
    tau: float | None = None
    sigma: float | None = None
    relaxation: float | None = None
    restart_every: int | None = None
    check_every: int | None = None
    balance: bool | None = None
    precondition: bool | None = None
    backend: str = "auto"

    def __post_init__(self) -> None:
        for name, choices in ("method", METHODS), ("stop", STOPS), ("backend", BACKENDS):
            check_choice(name, getattr(self, name), choices)
        check_non_negative("tol", self.tol)
        check_count("max_iter", self.max_iter, least=0)
        for name in "restart_every", "check_every":
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least=1)
        for name in "tau", "sigma", "relaxation":
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise ValueError(f"{name} must be positive and finite, but is {value!r}")
        if self.restart_every is not None and self.method not in ("auto", "rapdhg"):
            raise ValueError(f"restart_every belongs to method='rapdhg', not {self.method!r}")
        if self.relaxation is not None and self.method != "pdhg":
            raise ValueError(f"relaxation belongs to method='pdhg', not {self.method!r}")
        if self.has_steps and self.precondition:
            raise ValueError("precondition=True chooses the steps itself; leave out tau and sigma")

    @property
    def has_steps(self) -> bool:
        return self.tau is not None or self.sigma is not None
