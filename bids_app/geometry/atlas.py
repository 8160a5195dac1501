"""Named parcels of a structure."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Atlas:
    """``keys`` has a number for each location of the output. One not in ``names`` is no parcel."""

    keys: np.ndarray
    names: dict[int, str]

    def labels(self, locations: np.ndarray) -> list[str | None]:
        return [self.names.get(key) for key in self.keys[locations].tolist()]
