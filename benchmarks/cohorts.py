"""The fMRI-like cohort that the benchmarks share."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import zarr


def write_fmri_cohort(path, subjects=32, rows=100_000, columns=200, chunks=None, seed=0, **array_options):
    """float32: a baseline near 10,000, 30 shared components and noise; zarr's default codec unless told."""
    rng = np.random.default_rng(seed)
    maps = rng.standard_normal((rows, 30), np.float32) * (40 * 0.9 ** np.arange(30, dtype=np.float32))
    baseline = 10_000 + 500 * rng.standard_normal((rows, 1), np.float32)
    chunks = chunks or (1, min(rows, 10_000), columns)
    array = zarr.create_array(
        path,
        shape=(subjects, rows, columns),
        chunks=chunks,
        dtype="float32",
        dimension_names=("subject", "voxel", "time"),
        **array_options,
    )

    def write(subject):
        own = np.random.default_rng([seed, subject])
        values = own.standard_normal((rows, columns), np.float32)
        values *= 60
        values += maps @ own.standard_normal((30, columns), np.float32)
        array[subject] = values + baseline

    with ThreadPoolExecutor(2 if chunks[0] == 1 else 1) as pool:
        list(pool.map(write, range(subjects)))
    return str(path)
