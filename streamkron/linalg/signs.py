"""The sign rule: each component's largest entry in magnitude is positive."""

import numpy as np

from streamkron.core.types import Array

_TIE = 1e-9


def signs_of(columns: Array) -> Array:
    """For each column, the +1 or -1 that applies the rule. Among ties within rounding, the first decides."""
    signs = np.ones(columns.shape[1])
    for j, column in enumerate(columns.T):
        size = np.abs(column)
        if column[np.argmax(size >= size.max() * (1 - _TIE))] < 0:
            signs[j] = -1
    return signs


def fix_signs(columns: Array) -> Array:
    return np.asarray(columns * signs_of(columns))
