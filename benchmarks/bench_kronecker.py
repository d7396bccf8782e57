"""Speed and memory of kronecker_covariance and rff. Sections: speed, scaling, rff (default: all).

Times exclude imports. Name a folder among the arguments to keep the 0.7 GB of data there, and reuse them.
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import zarr
from harness import measure, scratch, table, verdict

from streamkron.simulate import tensor_normal

SIDE, SUBJECTS, CHUNK = 32, 200_000, 1000
LAGS = np.abs(np.subtract.outer(np.arange(SIDE), np.arange(SIDE)))
FACTORS = 0.5**LAGS, np.where(LAGS, 0.5, 1)

OURS = """
    import scipy.linalg, xarray, zarr, streamkron as sk
    sk.kronecker_covariance
    started = time.perf_counter()
    model = sk.kronecker_covariance(path, **options)
    record(seconds=time.perf_counter() - started, passes=model.passes, column=model.column_covariance.values.tolist())
"""
NUMPY = """
    import numpy as np, zarr
    started = time.perf_counter()
    data = zarr.open_array(path, mode="r")[...].astype(float)
    data -= data.mean(0)
    n, p, q = data.shape
    data = np.ascontiguousarray(data.transpose(1, 0, 2))  # So that every product is one call of BLAS.
    whitener = lambda factor: np.linalg.inv(np.linalg.cholesky(factor))
    change = lambda old, new: np.linalg.norm(whitener(old) @ new @ whitener(old).T - np.eye(len(old))) / len(old) ** 0.5
    row, column, white = np.eye(p), np.eye(q), np.empty_like(data)
    for sweep in range(1, 1000):
        before = row, column
        np.matmul(data.reshape(-1, q), whitener(column).T, out=white.reshape(-1, q))
        row = white.reshape(p, -1) @ white.reshape(p, -1).T / (n * q)
        np.matmul(whitener(row), data.reshape(p, -1), out=white.reshape(p, -1))
        column = white.reshape(-1, q).T @ white.reshape(-1, q) / (n * p)
        row, column = row * column[0, 0], column / column[0, 0]
        if max(change(before[0], row), change(before[1], column)) < 1e-8:
            break
    record(seconds=time.perf_counter() - started, passes=2 * sweep, column=column.tolist())
"""
FLOOR = """
    import pathlib, numcodecs, numpy as np, threadpoolctl, os
    from concurrent.futures import ThreadPoolExecutor
    files, workers = sorted(pathlib.Path(path).glob("c/*/0/0")), len(os.sched_getaffinity(0))

    def gram(files):
        decoded, rows, total = np.empty((chunk, size), "f4"), np.empty((4 * chunk, size)), np.zeros((size, size))
        for first in range(0, len(files), 4):
            for place, file in enumerate(files[first : first + 4]):
                numcodecs.Zstd().decode(file.read_bytes(), decoded)
                rows[place * chunk : (place + 1) * chunk] = decoded
            total += rows[: (place + 1) * chunk].T @ rows[: (place + 1) * chunk]
        return total

    with threadpoolctl.threadpool_limits(1), ThreadPoolExecutor(workers) as pool:
        started = time.perf_counter()
        sum(pool.map(gram, [files[worker::workers] for worker in range(workers)]))
        record(seconds=time.perf_counter() - started, passes=1)
"""
RFF = """
    import numpy as np, scipy.linalg, streamkron as sk
    lags = np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
    data = sk.simulate.tensor_normal(subjects, [0.5**lags, np.where(lags, 0.5, 1)])
    sk.rff(data[:, :5, :5], shrinkage=1, smoothing=1)  # Loads the compiled loops.
    started = time.perf_counter()
    model = sk.rff(data)
    record(seconds=time.perf_counter() - started, passes=model.passes)
"""


def write(path, subjects):
    """float32, with zarr's default codec."""
    if (path / "c" / str(subjects // CHUNK - 1)).exists():
        return path
    array = zarr.create_array(path, shape=(subjects, SIDE, SIDE), chunks=(CHUNK, SIDE, SIDE), dtype="f4")

    def fill(first):
        array[first : first + CHUNK] = tensor_normal(CHUNK, FACTORS, seed=first) + 100

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(fill, range(0, subjects, CHUNK)))
    return path


def show(runs):
    rows = [(name, run.facts["seconds"], run.facts["passes"], round(run.peak_mb)) for name, run in runs.items()]
    table(("", "seconds", "passes", "peak MB"), rows)
    return [run.facts["seconds"] for run in runs.values()]


def speed(folder):
    path = write(folder / f"{SUBJECTS}.zarr", SUBJECTS)
    runs = {
        "kronecker_covariance": measure(OURS, 3, path=path, options={}),
        'route="passes"': measure(OURS, path=path, options={"route": "passes"}),
        "numpy flip-flop in memory": measure(NUMPY, path=path),
        "floor: decode, and one uncentred float64 product": measure(FLOOR, 3, path=path, chunk=CHUNK, size=SIDE**2),
    }
    ours, _, in_memory, floor = show(runs)
    found = [np.array(run.facts["column"]) for run in runs.values() if "column" in run.facts]
    print(f"largest difference between the answers: {np.ptp(found, axis=0).max():.1e}")
    print(f"{in_memory / ours:.1f} times as fast as numpy (target: 5 or more): {verdict(in_memory >= 5 * ours)}")
    print(f"{ours / floor:.2f} times the floor (target: 1.5 or less): {verdict(ours <= 1.5 * floor)}\n")


def repeated(source, path, times):
    """A store whose chunks are hard links to those of another, so that both are read from the page cache."""
    zarr.create_array(
        path, shape=(times * SUBJECTS, SIDE, SIDE), chunks=(CHUNK, SIDE, SIDE), dtype="f4", overwrite=True
    )
    for index in range(times * SUBJECTS // CHUNK):
        (path / f"c/{index}/0").mkdir(parents=True)
        (path / f"c/{index}/0/0").hardlink_to(source / f"c/{index % (SUBJECTS // CHUNK)}/0/0")
    return path


def scaling(folder):
    small = write(folder / f"{SUBJECTS}.zarr", SUBJECTS)
    paths = {SUBJECTS: small, 10 * SUBJECTS: repeated(small, folder / "repeated.zarr", 10)}
    runs = {
        f"{count:,} subjects": measure(OURS, 2, path=path, options={"memory": "256MB"}) for count, path in paths.items()
    }
    few, many = show(runs)
    print(f"{many / few:.1f} times as long in 256 MB (target: 11 or less): {verdict(many <= 11 * few)}\n")


def rff(folder):
    show({f"rff, {count} × 30 × 30, 49 pairs × 5 folds": measure(RFF, subjects=count) for count in (10, 30, 1000)})


if __name__ == "__main__":
    sections = {section.__name__: section for section in (speed, scaling, rff)}
    with scratch() as temporary:
        folder = next((Path(word) for word in sys.argv[1:] if word not in sections), temporary)
        for name in [word for word in sys.argv[1:] if word in sections] or sections:
            sections[name](folder)
