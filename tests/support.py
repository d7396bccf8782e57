"""Helpers that tests share: real data, dense references and stores."""

from pathlib import Path

import numpy as np
import pytest
import zarr

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def real_data(name):
    """A path under the shared data; skips the test where it is absent."""
    if not (DATA / name).exists():
        pytest.skip(f"{name} is not available")
    return DATA / name


def distance(first, second):
    """The sine of the largest principal angle between two column spaces of the same rank."""
    first, second = (np.linalg.qr(np.asarray(basis, float))[0] for basis in (first, second))
    assert first.shape == second.shape
    return np.linalg.norm(first - second @ (second.T @ first), 2)


def cohort(subjects=6, rows=120, columns=30, rank=8, seed=0, noise=0.3):
    """Shared components of falling strength, plus noise."""
    rng = np.random.default_rng(seed)
    left, right = rng.normal(size=(rows, rank)), rng.normal(size=(columns, rank))
    strength = 0.8 ** np.arange(rank)
    cores = rng.normal(size=(subjects, rank, rank)) * np.outer(strength, strength)
    return left @ cores @ right.T + noise * rng.normal(size=(subjects, rows, columns))


def centred(matrices, center):
    matrices = [np.asarray(matrix, float) for matrix in matrices]
    if center == "within":
        return [matrix - matrix.mean(1, keepdims=True) for matrix in matrices]
    return list(matrices - np.mean(matrices, 0)) if center == "across" else matrices


def dense_apvd(matrices, k, k_subject=None, center="within"):
    """The textbook algorithm with LAPACK: (left, its singular values, right, its singular values)."""
    k = k if isinstance(k, tuple) else (k, k)
    kept = k if k_subject is None else k_subject if isinstance(k_subject, tuple) else (k_subject, k_subject)
    svds = [np.linalg.svd(matrix, full_matrices=False) for matrix in centred(matrices, center)]
    found = []
    for side in (0, 1):
        if k[side] is None:
            found += [None, None]
            continue
        blocks = [((u, vt.T)[side] * d)[:, : kept[side]] for u, d, vt in svds]
        vectors, values, _ = np.linalg.svd(np.hstack(blocks), full_matrices=False)
        found += [vectors[:, : k[side]], values[: k[side]]]
    return found


def write_zarr(path, values, chunks=None, **options):
    chunks = chunks or (1, *values.shape[1:])
    zarr.create_array(path, shape=values.shape, dtype=values.dtype, chunks=chunks, **options)[...] = values
    return str(path)
