"""Back ends: "advance k iterations, then report the measures". They hold no stopping rule.

Nothing here is public: users choose one by the name that they pass as `backend`.
"""

from torchpdhg.backends._select import BACKENDS, select_backend
from torchpdhg.backends._torch import Backend, Block

__all__ = ["BACKENDS", "Backend", "Block", "select_backend"]
