"""Where pickles of release 0.1.0 look for `Result`, `History` and `Status`."""

import sys

from torchpdhg._solver import result

sys.modules[f"{__name__}._result"] = result
