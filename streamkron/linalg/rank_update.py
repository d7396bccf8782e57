"""Adding B'B to a symmetric matrix in place, in one triangle.

numpy allocates and mirrors a whole matrix for each product, and scipy's Python wrappers hold the interpreter's
lock. So this calls the BLAS that scipy publishes for compiled code, through ctypes, which releases the lock.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np

from streamkron.core.types import Array

_TILE = 128


@cache
def load_blas() -> Any:
    """BLAS's ``dsyrk``. Call this before a fold, so that the engine's limit on threads covers the library."""
    from scipy.linalg import cython_blas

    capsule = cython_blas.__pyx_capi__["dsyrk"]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 10)(address_of(capsule, name_of(capsule)))


def add_gram(lower: Array, rows: Array, weight: float = 1.0) -> None:
    """``lower += weight * rows.T @ rows``, on and below the diagonal only."""
    rows = np.ascontiguousarray(rows, np.float64)
    count, size = rows.shape
    if lower.shape != (size, size) or lower.dtype != np.float64 or not lower.flags.carray:
        raise ValueError(f"expected a writeable C-ordered float64 matrix of {size} × {size}")
    if not rows.size:
        return
    # Fortran sees both arrays transposed.
    n, k = ctypes.byref(ctypes.c_int(size)), ctypes.byref(ctypes.c_int(count))
    alpha, beta = ctypes.byref(ctypes.c_double(weight)), ctypes.byref(ctypes.c_double(1))
    load_blas()(b"U", b"N", n, k, alpha, rows.ctypes.data, n, beta, lower.ctypes.data, n)


def mirror(lower: Array) -> Array:
    """Copy the lower triangle over the upper one, in place, by tiles that stay in the cache."""
    for top in range(0, len(lower), _TILE):
        band = slice(top, top + _TILE)
        corner = lower[band, band]
        corner[:] = np.tril(corner) + np.tril(corner, -1).T
        for left in range(0, top, _TILE):
            lower[left : left + _TILE, band] = lower[band, left : left + _TILE].T
    return lower
