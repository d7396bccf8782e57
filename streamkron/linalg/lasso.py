"""The lasso from a Gram matrix. Importing this module loads numba."""

import numpy as np

from streamkron.core.types import Array
from streamkron.linalg.compiling import compiled

_TOL = 1e-6
_SWEEPS = 1000


@compiled
def lasso(gram: Array, moments: Array, penalties: Array) -> Array:
    """Minimises b'Gb/2 - b'm + sum(penalties |b|) by cyclic coordinate descent from 0."""
    solution, residual = np.zeros(len(moments)), moments.copy()
    for _ in range(_SWEEPS):
        settled = True
        for j in range(len(moments)):
            if gram[j, j] > 0:
                target = residual[j] + gram[j, j] * solution[j]
                change = np.sign(target) * max(abs(target) - penalties[j], 0.0) / gram[j, j] - solution[j]
                if change != 0:
                    solution[j] += change
                    for i in range(len(moments)):
                        residual[i] -= change * gram[j, i]
                    settled = settled and abs(change) * gram[j, j] <= _TOL * penalties[j]
        if settled:
            break
    return solution
