"""2DSVD beside MIGP, and the memory of 2DSVD, GLRAM and the periodogram, as whole processes.

Usage: python benchmarks/bench_two_sided.py [migp] [memory] [tall] [spectra]
"""

import shutil
import sys

import numpy as np
from cohorts import write_fmri_cohort
from harness import measure, scratch, table, verdict

from streamkron.linalg.subspaces import subspace_distance

OURS = """
import numpy as np, streamkron as sk
model = getattr(sk, method)(store, **options)
record(passes=model.passes)
np.save(saved, (model.power if method == "periodogram" else model.left).values)
"""
# One thread reads the next subject while the other works on the last.
READING = """
from concurrent.futures import ThreadPoolExecutor
import numpy as np, zarr
array = zarr.open_array(store, mode="r")
count, rows, columns = array.shape
def read(subject):
    x = array[subject]
    x -= x.mean(1, keepdims=True)
    return x
def subjects():
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(read, 0)
        for subject in range(1, count + 1):
            x = coming.result()
            coming = pool.submit(read, subject) if subject < count else None
            yield x
"""
# A running PCA in float32: append a subject, and cut back to 200 components through the Gram matrix.
MIGP = f"""{READING}
kept = None
for x in subjects():
    both = x if kept is None else np.hstack([kept, x])
    vectors = np.linalg.eigh(both.T @ both)[1]
    kept = both @ np.ascontiguousarray(vectors[:, :-201:-1])
np.save(saved, kept[:, :40])
"""
# Subspace iteration in float64 from MIGP's 40 leading components. Each pass gains over two digits.
EXACT = f"""{READING}
block = np.load(start).astype(float)
for _ in range(2):
    block, image = np.linalg.qr(block)[0], np.zeros_like(block)
    for x in subjects():
        x = x.astype(float)
        x -= x.mean(1, keepdims=True)
        image += x @ (x.T @ block)
    block = image @ np.linalg.eigh(block.T @ image)[1][:, ::-1]
np.save(saved, block)
"""
SCIPY = f"""{READING}
from scipy.signal import periodogram
np.save(saved, sum(periodogram(x)[1].astype(float) for x in subjects()) / count)
"""
BASELINE_MB = 250
"""Allowed beyond ``memory=``, for the interpreter and the libraries."""


def ours(method, store, folder, **options):
    return measure(OURS, method=method, store=store, saved=folder / "ours.npy", options=options)


def migp(folder):
    store = write_fmri_cohort(folder / "cohort.zarr")
    peer = measure(MIGP, store=store, saved=folder / "migp.npy")
    measure(EXACT, store=store, start=folder / "migp.npy", saved=folder / "exact.npy")

    def sine(file):
        bases = (np.linalg.qr(np.load(folder / name)[:, :10].astype(float))[0] for name in (file, "exact.npy"))
        return subspace_distance(*bases)

    rows = [["MIGP, 200 kept", peer.seconds, round(peer.peak_mb), 1, f"{sine('migp.npy'):.0e}", ""]]
    for method, options in [
        ("twodsvd", {}),
        ("twodsvd", {"tol": 1e-3}),
        ("twodsvd", {"memory": "500MB"}),
        ("twodsvd", {"tol": 1e-3, "memory": "500MB"}),
        ("apvd", {}),
    ]:
        run, apart = ours(method, store, folder, k=10, **options), sine("ours.npy")
        goal = verdict(run.seconds < peer.seconds and apart < 1e-3) if method == "twodsvd" else ""
        name = ", ".join([method, *(f"{key}={value}" for key, value in options.items())])
        rows.append([name, run.seconds, round(run.peak_mb), run.facts["passes"], f"{apart:.0e}", goal])
    header = ["32 × 100,000 × 200, k=10", "seconds", "peak MB", "passes", "sine to exact", "faster, within 1e-3"]
    table(header, rows)


def budget_rows(folder, shape, budget, calls):
    store, rows = write_fmri_cohort(folder / "cohort.zarr", *shape), []
    for method in calls:
        run = ours(method, store, folder, memory=f"{budget}MB", **({} if method == "periodogram" else {"k": 10}))
        kept = verdict(run.peak_mb < budget + BASELINE_MB)
        rows.append([method, " × ".join(f"{size:,}" for size in shape), budget, run.seconds, run.facts["passes"]])
        rows[-1] += [round(run.peak_mb), kept]
    shutil.rmtree(store)
    return rows


BUDGET_HEADER = ["method", "cohort", "budget MB", "seconds", "passes", "peak MB", f"under budget + {BASELINE_MB}"]


def memory(folder):
    calls = ("twodsvd", "glram", "pvd", "periodogram")
    rows = [row for subjects in (20, 200) for row in budget_rows(folder, (subjects, 10_000, 200), 100, calls)]
    table(BUDGET_HEADER, sorted(rows, key=lambda row: calls.index(row[0])))


def tall(folder):
    """A rows × rows matrix would take 320 GB here."""
    table(BUDGET_HEADER, budget_rows(folder, (10, 200_000, 200), 600, ("twodsvd", "glram")))


def spectra(folder):
    store = write_fmri_cohort(folder / "cohort.zarr", 16)
    runs = {
        "streamkron": ours("periodogram", store, folder),
        "scipy.signal, float32": measure(SCIPY, store=store, saved=folder / "peer.npy"),
    }
    first, second = (np.load(folder / name)[:, 1:] for name in ("ours.npy", "peer.npy"))
    table(["16 × 100,000 × 200", "seconds", "peak MB"], [[n, r.seconds, round(r.peak_mb)] for n, r in runs.items()])
    print(f"largest relative difference: {np.abs(first / second - 1).max():.0e}")


if __name__ == "__main__":
    for section in sys.argv[1:] or ["migp", "memory", "tall", "spectra"]:
        with scratch() as folder:
            globals()[section](folder)
