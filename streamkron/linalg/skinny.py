"""Products of a tall matrix with a few vectors.

BLAS copies its operands into panels unless they are small, and with few vectors that copy costs as much as
the arithmetic. Handing it a stack of small slabs halves the time.
"""

import numpy as np

from streamkron.core.types import Array

_SMALL = 1_000_000
"""The most multiplications for which OpenBLAS skips the copy."""


def _slab_rows(tall: Array, vectors: int) -> int:
    rows = _SMALL // max(1, tall.shape[1] * vectors) // 8 * 8
    return rows if 0 < rows < len(tall) and tall.flags.c_contiguous else 0


def times(tall: Array, vectors: Array, out: Array | None = None) -> Array:
    """``tall @ vectors``; ``out`` is contiguous."""
    step = _slab_rows(tall, vectors.shape[1])
    if not step:
        return np.asarray(np.matmul(tall, vectors, out=out))
    whole = len(tall) // step * step
    if out is None:
        out = np.empty((len(tall), vectors.shape[1]), np.result_type(tall, vectors))
    np.matmul(tall[:whole].reshape(-1, step, tall.shape[1]), vectors, out=out[:whole].reshape(whole // step, step, -1))
    np.matmul(tall[whole:], vectors, out=out[whole:])
    return out


def transposed_times(vectors: Array, tall: Array) -> Array:
    """``vectors.T @ tall``."""
    step = _slab_rows(tall, vectors.shape[1])
    if step < 1.5 * vectors.shape[1]:  # The slabs' products would outweigh the matrix.
        return np.asarray(vectors.T @ tall)
    whole = len(tall) // step * step
    slabs = vectors[:whole].reshape(whole // step, step, -1).mT @ tall[:whole].reshape(-1, step, tall.shape[1])
    return np.asarray(slabs.sum(0) + vectors[whole:].T @ tall[whole:])
