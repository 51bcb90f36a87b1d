"""A volume whose file marks missing data with a value of its own."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchpdhg._images.slabs.volume import Volume
from torchpdhg._mapped import fetch, take
from torchpdhg.io._nodata import is_marked


@dataclass(frozen=True)
class MarkedVolume(Volume):
    """It has no mask, and reads as NaN where a pixel is `nodata`."""

    nodata: float | None = None

    def read(self, low: int, high: int, dtype: Any) -> tuple[np.ndarray, np.ndarray | None]:
        values, weights = super().read(low, high, dtype)
        if self.nodata is None:
            return values, weights
        stored = fetch(self.between(self.pixels, low, high))
        values[is_marked(stored, self.nodata).reshape(values.shape)] = np.nan
        return values, self._weights(values, None)

    def weights_at(self, sample: int, indices: np.ndarray) -> np.ndarray:
        weights = super().weights_at(sample, indices)
        if self.nodata is None:
            return weights
        stored = take(self.pixels[np.unravel_index(sample, self.batch_shape)], indices)
        return weights * ~is_marked(stored, self.nodata)
