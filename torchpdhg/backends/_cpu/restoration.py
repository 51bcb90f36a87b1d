from torchpdhg._saddle.structure import Structure
from torchpdhg.backends._torch import Backend


def accelerate(structure: Structure) -> Backend | None:
    return None
