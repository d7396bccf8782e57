"""Each subject's correlations between the time courses of some components."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from streamkron.core.batch import Batch
from streamkron.core.statistic import Emitter
from streamkron.core.types import Array, Shape
from streamkron.stats.cores import Cores
from streamkron.stats.lagged import centred_runs

Kind: TypeAlias = Literal["correlation", "partial"]
KINDS = ("correlation", "partial")
FLAT, DEPENDENT = 1, 2
_FLAT_BELOW = 1e-12
"""A time course this much smaller than the subject's largest is rounding error."""
_DEPENDENT_BELOW = 1e-10


@dataclass
class Connectivity(Emitter):
    """Emits ``connectivity``, and ``fault``: 0, or why a subject's matrix is not defined.

    The batch's ``_edges`` are the columns at which each subject's runs start, then its length.
    """

    courses: Cores
    """With a left basis only."""
    kind: Kind

    piecewise = True

    def emit(self, batch: Batch) -> None:
        courses = self.courses.project(batch)
        largest = np.abs(courses).max(axis=(1, 2), keepdims=True)
        courses /= np.where(largest > 0, largest, 1)
        edges = batch["_edges"] if batch.resident else next(batch.pieces())["_edges"]
        courses = centred_runs(courses, edges)  # A step between runs would correlate everything.
        flat = np.abs(courses).max(axis=2) <= _FLAT_BELOW
        identity = np.eye(courses.shape[1])
        matrices = courses @ courses.mT
        fault = FLAT * flat.any(axis=1)
        matrices[fault > 0] = identity
        matrices = _unit_diagonal(matrices)
        if self.kind == "partial":
            fault[np.linalg.eigvalsh(matrices)[:, 0] <= _DEPENDENT_BELOW] = DEPENDENT
            matrices[fault > 0] = identity
            matrices = -_unit_diagonal(np.linalg.inv(matrices))
        batch.emit("connectivity", np.where(identity, 1, np.clip((matrices + matrices.mT) / 2, -1, 1)))
        batch.emit("fault", fault.astype(np.int8))

    def workspace(self, shape: Shape) -> int:
        return self.courses.workspace(shape) + 4 * self.courses.emitted_bytes(shape) + 5 * self.emitted_bytes(shape)

    def emitted_bytes(self, shape: Shape) -> int:
        return shape[0] * (8 * self.courses.core_shape(shape[2])[0] ** 2 + 1)


def _unit_diagonal(matrices: Array) -> Array:
    scales = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
    return np.asarray(matrices / scales[:, :, None] / scales[:, None, :])
