"""The three centrings of the two-sided methods, applied to a batch strip by strip."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from streamkron.core.batch import Batch
from streamkron.core.cancel import check_cancelled
from streamkron.core.types import Array

Center: TypeAlias = Literal["within", "across"] | None
CENTERS = ("within", "across", None)
STRIP_BYTES = 1_000_000
"""Small enough to stay in the processor's cache from centring to the product."""


def strip_rows(columns: int) -> int:
    """Long rows come 256 at a time at least: fewer would starve the matrix product."""
    return max(256 if columns <= 8192 else 1, STRIP_BYTES // (8 * columns))


def strip_bytes(rows: int, columns: int) -> int:
    return 8 * min(rows, strip_rows(columns)) * columns


@dataclass(frozen=True, eq=False)
class Centring:
    within: bool = False
    mean: Array | None = None
    """The cohort's mean matrix, for "across"."""

    @property
    def active(self) -> bool:
        return self.within or self.mean is not None

    def apply(self, values: Array, rows: slice = slice(None)) -> Array:
        """A centred float64 copy of whole rows: one matrix, or a stack of them."""
        centred = values.astype(np.float64)
        if self.within:
            centred -= centred[..., :1].copy()  # A constant row becomes exact zeros.
            centred -= centred.mean(-1, keepdims=True)
        elif self.mean is not None:
            centred -= self.mean[rows]
        return centred

    def strips(self, batch: Batch) -> Iterator[tuple[slice, slice, Array]]:
        """The batch as (subjects within it, rows of the subject, centred float64 stack), in small parts."""
        for piece in batch.pieces():
            count, rows, columns = piece.shape
            step = strip_rows(columns)
            together = max(1, step // rows)
            for first in range(0, count, together):
                subjects = slice(first, min(first + together, count))
                for top in range(0, rows, step):
                    check_cancelled()
                    own = slice(piece.row_offset + top, piece.row_offset + min(top + step, rows))
                    yield subjects, own, self.apply(piece.x[subjects, top : top + step], own)

    def product_dtype(self, stored: Any) -> np.dtype[Any]:
        """float32 products are safe only on centred data: a baseline would swamp the signal."""
        return np.dtype(stored if self.active else np.float64)
