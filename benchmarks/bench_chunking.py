"""APVD on one cohort, chunked well and badly. Target: within the budget, and within 3 times the well-chunked time.

Usage: python benchmarks/bench_chunking.py [chunking] [formats]
"""

import shutil
import sys

import numpy as np
import zarr
from cohorts import write_fmri_cohort
from harness import measure, scratch, table, verdict

SUBJECTS, ROWS, COLUMNS = 16, 50_000, 200
BUDGETS_MB = (2000, 150)
LIBRARIES_MB = 250
BAD_CHUNKS = {
    "by time point": (1, ROWS, 1),
    "all subjects in each chunk": (SUBJECTS, 500, COLUMNS),
    "both": (SUBJECTS, ROWS, 1),
}
APVD = """
import streamkron as sk
record(values=sk.apvd(source, 10, memory=memory * 10**6).left_singular_values.values.tolist())
"""


def chunking(folder, good, values):
    sources = {"well chunked": good}
    for name, chunks in BAD_CHUNKS.items():
        sources[name] = folder / f"{len(sources)}.zarr"
        zarr.create_array(sources[name], data=values, chunks=chunks)
    rows = []
    for budget in BUDGETS_MB:
        runs = {name: measure(APVD, 2, source=source, memory=budget) for name, source in sources.items()}
        for name, run in runs.items():
            base = runs["well chunked"]
            np.testing.assert_allclose(run.facts["values"], base.facts["values"], rtol=1e-4)
            ratio = run.seconds / base.seconds
            met = ratio <= 3 and run.peak_mb <= budget + LIBRARIES_MB
            rows.append([name, budget, run.seconds, ratio, round(run.peak_mb), verdict(met)])
    table(["Chunks", "Budget, MB", "Seconds", "Ratio", "Peak, MB", "Target"], rows)


def formats(folder, good, values):
    import h5py
    import scipy.io

    def hdf5(path):
        with h5py.File(path, "w") as file:
            file.create_dataset("x", data=values, chunks=(1, 5000, COLUMNS))

    budget, store = BUDGETS_MB[-1], folder / "cohort.zarr"
    code = "import streamkron as sk; sk.ingest(source, store, memory=memory * 10**6)"
    run = measure(code, source=good, store=store, memory=budget)
    rows = [["ingest from zarr", run.seconds, round(run.peak_mb)]]
    writers = {
        store.name: lambda path: None,
        "cohort.npy": lambda path: np.save(path, values),
        "cohort.h5": hdf5,
        "cohort.mat": lambda path: scipy.io.savemat(path, {"x": values}),
    }
    for name, write in writers.items():
        write(path := folder / name)
        run = measure(APVD, 2, source=path, memory=budget)
        rows.append([f"APVD from {name}", run.seconds, round(run.peak_mb)])
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    table([f"With {budget} MB", "Seconds", "Peak, MB"], rows)


if __name__ == "__main__":
    with scratch() as folder:
        good = write_fmri_cohort(folder / "good.zarr", SUBJECTS, ROWS, COLUMNS)
        values = zarr.open_array(good, mode="r")[...]
        for section in sys.argv[1:] or ["chunking", "formats"]:
            {"chunking": chunking, "formats": formats}[section](folder, good, values)
