"""The cohort's mean matrix."""

from typing import NamedTuple

import numpy as np

from streamkron.core.batch import Batch
from streamkron.core.statistic import Statistic
from streamkron.core.types import Array, Shape


class Total(NamedTuple):
    subjects: int
    values: Array

    @property
    def mean(self) -> Array:
        return self.values / self.subjects


class MatrixSum(Statistic[Total]):
    piecewise = True

    def __init__(self, rows: int, columns: int) -> None:
        self.shape = (rows, columns)

    def empty(self) -> Total:
        return Total(0, np.zeros(self.shape))

    def add(self, state: Total, batch: Batch) -> Total:
        for piece in batch.pieces():
            state.values[piece.rows] += piece.x[0] if len(piece) == 1 else piece.x.sum(0, np.float64)
        return Total(state.subjects + len(batch), state.values)

    def merge(self, first: Total, second: Total) -> Total:
        return Total(first.subjects + second.subjects, first.values + second.values)

    def nbytes(self) -> int:
        return 8 * self.shape[0] * self.shape[1]

    def workspace(self, shape: Shape) -> int:
        return self.nbytes() if shape[0] > 1 else 0
