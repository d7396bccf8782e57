"""Updates, dask workers, and kills at random times.

Usage: python benchmarks/bench_living.py [update] [dask] [kills]
"""

import os
import shutil
import subprocess
import sys
import time

import numpy as np
from cohorts import write_fmri_cohort
from harness import measure, scratch, table, verdict

import streamkron as sk

TIMED = """
import streamkron as sk, xarray
sk.apvd([[[0.0, 1.0], [2.0, 0.0]]], 1).to_dataset(), sk.load  # Imports are set aside.
started = time.perf_counter()
model = {call}
record(seconds=time.perf_counter() - started, values=model.left_singular_values.values.tolist())
"""
DASK = """
import distributed, streamkron as sk
def timed(**options):
    started = time.perf_counter()
    sk.apvd(store, 10, **options)
    return time.perf_counter() - started
if __name__ == "__main__":
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        client = cluster.get_client()
        runs = [(timed(workers=2), timed(client=client)) for _ in range(6)]
    record(threads=min(run[0] for run in runs), processes=min(run[1] for run in runs))
"""


def update(folder):
    import zarr

    store, out = write_fmri_cohort(folder / "cohort.zarr", 101), folder / "model.zarr"
    array = zarr.open_array(store)
    new = zarr.create_array(folder / "new.zarr", data=array[100:], chunks=array.chunks)
    os.sync()
    refit = measure(TIMED.format(call="sk.apvd(store, 10)"), 2, store=store).facts
    array.resize((100, *array.shape[1:]))
    sk.apvd(store, 10, out=out)
    shutil.rmtree(store)
    os.sync()
    rows = [["refit, 101 subjects", refit["seconds"], "", "", ""]]
    for name, options in {"update": "", "update in place": ", out=out"}.items():
        added = measure(TIMED.format(call=f"sk.load(out).update(new{options})"), out=out, new=new.store.root).facts
        ratio, apart = (
            refit["seconds"] / added["seconds"],
            np.abs(np.divide(added["values"], refit["values"]) - 1).max(),
        )
        rows.append([name, added["seconds"], f"{ratio:.1f}×", verdict(ratio >= 8), f"{apart:.0e}"])
    table(["1 added to 100 of 100,000 × 200", "seconds", "faster", "8×", "singular values differ by"], rows)


def dask(folder):
    store = write_fmri_cohort(folder / "cohort.zarr")
    os.sync()
    seconds = measure(DASK, store=store).facts
    ratio = seconds["processes"] / seconds["threads"]
    row = [seconds["threads"], seconds["processes"], f"{ratio:.2f}×", verdict(ratio <= 1.3)]
    table(["two threads, s", "two dask workers, s", "ratio", "1.3×"], [row])


# The job does all that writes: it ingests in two parts, fits, grows the model, and saves a copy.
JOB = """
import sys, numpy as np, streamkron as sk, xarray
data = np.random.default_rng(0).normal(size=(24, 4000, 40))
named = {f"s{i}": matrix for i, matrix in enumerate(data)}
def lacking(names, known):
    return {name: named[name] for name in names if name not in known}
def stored(opener, path):
    try:
        return opener(path).subjects
    except (sk.InputError, sk.StoreError) as error:
        assert "exist" in str(error) or "unfinished" in str(error) or "not a" in str(error), error
        return []
sk.ingest, sk.apvd([data[0, :9]], 1).to_dataset()
print(flush=True)
for names in (list(named)[:10], list(named)[:20]):
    if new := lacking(names, stored(sk.open_cohort, "cohort.zarr")):
        sk.ingest(new, "cohort.zarr")
if len(stored(sk.load, "model.zarr")) < 24:
    model = sk.apvd("cohort.zarr", 5, out="model.zarr", memory=sys.argv[1])
    model.update(dict(list(named.items())[20:]), out="model.zarr")
sk.load("model.zarr").save("copy.zarr")
"""


def kills(folder, wanted=100):
    rng = np.random.default_rng(1)
    expected = sk.apvd(np.random.default_rng(0).normal(size=(24, 4000, 40)), 5)
    environment = {**os.environ, "STREAMKRON_CHECKPOINT_SECONDS": "0"}

    def run(kill_after):
        command = [sys.executable, "-c", JOB, rng.choice(["20MB", "40MB", "1GB"])]
        with subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE) as job:
            job.stdout.readline()
            started = time.perf_counter()
            try:
                assert job.wait(kill_after) == 0
            except subprocess.TimeoutExpired:
                job.kill()
                return None
            return time.perf_counter() - started

    whole, killed, finished, worst = run(None), 0, 0, 0.0
    while True:
        for name in ("model.zarr", "copy.zarr"):
            model = sk.load(folder / name)
            assert model.subjects == [f"s{i}" for i in range(24)]
            worst = max(worst, np.abs(model.with_rank(5).left.values - expected.left.values).max())
        assert len(sk.open_cohort(folder / "cohort.zarr")) == 20
        if killed >= wanted:
            break
        for store in folder.iterdir():
            shutil.rmtree(store)
        while run(rng.uniform(0, whole)) is None:
            killed += 1
        finished += 1
    table(
        ["kills", "jobs finished", "largest error in the basis", "under 1e-9"],
        [[killed, finished, worst, verdict(worst < 1e-9)]],
    )


if __name__ == "__main__":
    for section in sys.argv[1:] or ["update", "dask", "kills"]:
        with scratch() as folder:
            globals()[section](folder)
