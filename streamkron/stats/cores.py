"""Each subject's coordinates in a pair of bases."""

from dataclasses import dataclass

import numpy as np

from streamkron.core.batch import Batch
from streamkron.core.statistic import Emitter
from streamkron.core.types import Array, Shape
from streamkron.stats.centring import Centring, strip_bytes


@dataclass
class Cores(Emitter):
    """Emits ``core``, L' X R; a missing basis leaves its side as it is."""

    left: Array | None
    right: Array | None
    rows: int
    centring: Centring

    piecewise = True

    def project(self, batch: Batch) -> Array:
        cores = np.zeros((len(batch), *self.core_shape(batch.shape[2])))
        for subjects, rows, strip in self.centring.strips(batch):
            if self.left is None:
                cores[subjects, rows] = strip @ self.right
            else:
                reduced = self.left[rows].T @ strip
                cores[subjects] += reduced if self.right is None else reduced @ self.right
        return cores

    def emit(self, batch: Batch) -> None:
        batch.emit("core", self.project(batch))

    def core_shape(self, columns: int) -> tuple[int, int]:
        return (
            self.rows if self.left is None else self.left.shape[1],
            columns if self.right is None else self.right.shape[1],
        )

    def workspace(self, shape: Shape) -> int:
        return 3 * strip_bytes(shape[0] * shape[1], shape[2]) + 8 * self.core_shape(0)[0] * shape[2] * (
            self.left is not None
        )

    def emitted_bytes(self, shape: Shape) -> int:
        rows, columns = self.core_shape(shape[2])
        return 8 * shape[0] * rows * columns
