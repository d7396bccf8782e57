"""Sums of products of stored blocks B: what the group step folds."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamkron.core.batch import Batch
from streamkron.core.cancel import check_cancelled
from streamkron.core.sizes import MB
from streamkron.core.statistic import Emitter, Statistic
from streamkron.core.types import Array, Shape
from streamkron.linalg import skinny
from streamkron.stats.centring import strip_bytes, strip_rows


class ArraySum(Statistic[Array]):
    """A statistic whose state is one float64 array, merged by adding."""

    @property
    def shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    def empty(self) -> Array:
        return np.zeros(self.shape)

    def merge(self, first: Array, second: Array) -> Array:
        return np.asarray(first + second)

    def nbytes(self) -> int:
        return 8 * int(np.prod(self.shape))


def side_by_side(stack: Array) -> Array:
    """A (subject, row, column) stack as one float64 matrix, with every subject's columns in turn."""
    return np.ascontiguousarray(stack.transpose(1, 0, 2), np.float64).reshape(stack.shape[1], -1)


def _strips(batch: Batch) -> Iterator[tuple[slice, Array]]:
    for piece in batch.pieces():
        count, rows, columns = piece.shape
        step = strip_rows(count * columns)
        for top in range(0, rows, step):
            check_cancelled()
            strip = side_by_side(piece.x[:, top : top + step])
            yield slice(piece.row_offset + top, piece.row_offset + top + len(strip)), strip


@dataclass
class RowScatter(ArraySum):
    """The sum of B B', for blocks with few rows."""

    rows: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.rows

    def add(self, state: Array, batch: Batch) -> Array:
        blocks = side_by_side(batch.x)
        state += blocks @ blocks.T
        return state

    def workspace(self, shape: Shape) -> int:
        return 8 * int(np.prod(shape)) + self.nbytes()


@dataclass
class ScatterProduct(ArraySum):
    """The sum of B B' times a block of vectors, with no rows × rows matrix."""

    vectors: Array
    batch_bytes: int = 16 * MB

    piecewise = True

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.vectors), self.vectors.shape[1]

    def add(self, state: Array, batch: Batch) -> Array:
        weights = sum(skinny.transposed_times(self.vectors[rows], strip) for rows, strip in _strips(batch))
        weights = np.ascontiguousarray(np.transpose(weights))
        for rows, strip in _strips(batch):
            state[rows] += skinny.times(strip, weights)
        return state

    def workspace(self, shape: Shape) -> int:
        width = shape[0] * shape[2]
        return 2 * strip_bytes(shape[1], max(width, self.shape[1])) + 24 * width * self.shape[1]


@dataclass
class ColumnGram(ArraySum):
    """Some rows of B'B, for one matrix B read by rows."""

    columns: int
    wanted: Array | None = None
    """The rows of the result; None for all."""
    batch_bytes: int = 32 * MB

    unit = "rows"

    @property
    def shape(self) -> tuple[int, int]:
        return self.columns if self.wanted is None else len(self.wanted), self.columns

    def add(self, state: Array, batch: Batch) -> Array:
        step = self._step
        for top in range(0, batch.shape[1], step):
            check_cancelled()
            strip = batch.x[0, top : top + step].astype(np.float64, copy=False)
            state += (strip if self.wanted is None else strip[:, self.wanted]).T @ strip
        return state

    @property
    def _step(self) -> int:
        return max(strip_rows(self.columns), min(2048, 2 * self.shape[0]))

    def workspace(self, shape: Shape) -> int:
        return 16 * min(shape[1], self._step) * self.columns + self.nbytes()


@dataclass
class RowProduct(Emitter):
    """Emits ``product``, B W, for one matrix B read by rows."""

    weights: Array
    batch_bytes: int = 32 * MB

    unit = "rows"

    def emit(self, batch: Batch) -> None:
        product = np.empty((1, batch.shape[1], self.weights.shape[1]))
        step = max(1, strip_rows(batch.shape[2]) // 2)
        for top in range(0, batch.shape[1], step):
            check_cancelled()
            strip = batch.x[0, top : top + step].astype(np.float64, copy=False)
            product[0, top : top + step] = skinny.times(strip, self.weights)
        batch.emit("product", product)

    def workspace(self, shape: Shape) -> int:
        return strip_bytes(*shape[1:])

    def emitted_bytes(self, shape: Shape) -> int:
        return 8 * shape[1] * len(self.weights.T)
