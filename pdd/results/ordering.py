"""Files keep the whole mesh's order, whatever the number of ranks. Each rank reads and writes one stretch of it."""

import numpy as np

from pdd.mesh.distribution.exchange import Stretches
from pdd.results.hdf5 import Rows


class Ordering(Stretches):
    def to_file(self, values: np.ndarray, unit: str = "") -> Rows:
        return Rows(self.in_order(values), self.stretch.start, self.total, unit)
