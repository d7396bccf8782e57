"""A statistic of your own: each row's lag-one autocorrelation, pooled over subjects."""

from typing import NamedTuple

import numpy as np

import streamkron as sk


class Sums(NamedTuple):
    lagged: np.ndarray
    squares: np.ndarray


class Autocorrelation(sk.Statistic[Sums]):
    unit = "rows"  # Rows are independent here, so a subject need not fit in memory.

    def __init__(self, rows):
        self.rows = rows

    def empty(self):
        return Sums(np.zeros(self.rows), np.zeros(self.rows))

    def add(self, state, batch):
        x = batch.x - batch.x.mean(axis=2, keepdims=True, dtype=np.float64)
        state.lagged[batch.rows] += np.einsum("srt,srt->r", x[..., 1:], x[..., :-1])
        state.squares[batch.rows] += np.einsum("srt,srt->r", x, x)
        return state

    def merge(self, first, second):
        return Sums(first.lagged + second.lagged, first.squares + second.squares)


if __name__ == "__main__":
    cohort = sk.open_cohort(sk.simulate.scans(subjects=10, voxels=2_000, times=100))
    sums = sk.fold(cohort, Autocorrelation(rows=cohort.shape[1]), memory="20MB")  # Also client= and out=.
    print(f"mean autocorrelation: {np.mean(sums.lagged / sums.squares):.3f}")
