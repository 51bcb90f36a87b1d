"""The data terms, one file each."""

from torchpdhg._checks import check_choice, check_positive
from torchpdhg._images.fidelities.base import Fidelity
from torchpdhg._images.fidelities.huber import HuberFidelity
from torchpdhg._images.fidelities.l1 import L1Fidelity
from torchpdhg._images.fidelities.l2 import L2Fidelity
from torchpdhg._images.fidelities.poisson import PoissonFidelity

BUILT_IN = L1Fidelity, L2Fidelity, HuberFidelity, PoissonFidelity


def fidelity_named(name: str, delta: float) -> Fidelity:
    check_positive("fidelity_delta", delta)
    known = {
        "l1": L1Fidelity(),
        "l2": L2Fidelity(),
        "huber": HuberFidelity(float(delta)),
        "poisson": PoissonFidelity(),
    }
    check_choice("fidelity", name, tuple(known))
    return known[name]
