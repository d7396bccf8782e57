"""Each subject's coordinates in a pair of bases."""

from dataclasses import dataclass

import numpy as np

from streamkron.core.batch import Batch
from streamkron.core.statistic import Emitter
from streamkron.core.types import Array, Shape
from streamkron.stats.centring import Centring, strip_bytes


@dataclass
class Cores(Emitter):
    """Emits ``core``, L' X R or its transpose; a missing basis leaves its side as it is."""

    left: Array | None
    right: Array | None
    rows: int
    centring: Centring
    transposed: bool = False

    piecewise = True

    def project(self, batch: Batch) -> Array:
        cores = np.zeros((len(batch), *self.core_shape(batch.shape[2])))
        # Centring "within" is a product on the right, so in float64 it can be left to the smaller matrix.
        within, right = self.centring.within, self.right
        if within and right is not None:
            right = right - right.mean(0)
        for subjects, rows, strip in Centring(mean=self.centring.mean).strips(batch):
            if self.left is None:
                cores[subjects, rows] = strip @ right
            else:
                reduced = self.left[rows].T @ strip
                cores[subjects] += reduced if right is None else reduced @ right
        if within and right is None:
            cores -= cores.mean(2, keepdims=True)
        return cores

    def emit(self, batch: Batch) -> None:
        cores = self.project(batch)
        batch.emit("core", cores.mT if self.transposed else cores)

    def core_shape(self, columns: int) -> tuple[int, int]:
        return (
            self.rows if self.left is None else self.left.shape[1],
            columns if self.right is None else self.right.shape[1],
        )

    def workspace(self, shape: Shape) -> int:
        ranks = sum(basis.shape[1] for basis in (self.left, self.right) if basis is not None)
        return 3 * strip_bytes(shape[0] * shape[1], shape[2]) + 8 * ranks * shape[2]

    def emitted_bytes(self, shape: Shape) -> int:
        rows, columns = self.core_shape(shape[2])
        return 8 * shape[0] * rows * columns
