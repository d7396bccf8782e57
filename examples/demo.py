"""APVD on a simulated cohort eight times the size of its memory budget, then an update without the old data."""

import shutil
import tempfile
import time
from itertools import islice
from pathlib import Path

import numpy as np

import streamkron as sk

scans = sk.simulate.scans(subjects=51, voxels=20_000, times=100, networks=5)
arriving = iter(scans)

with tempfile.TemporaryDirectory() as folder:
    store = Path(folder, "cohort.zarr")
    print(sk.ingest(islice(arriving, 50), store))

    started = time.perf_counter()
    model = sk.apvd(store, k=(5, None), memory="50MB")
    print(f"\nFitted within 50 MB in {time.perf_counter() - started:.1f} s:\n{model}")

    shutil.rmtree(store)
    model = model.update(arriving)
    print(f"\nOne more subject, after the store was deleted:\n{model}")

basis, truth = model.left.values, np.linalg.qr(scans.maps)[0]
sine = np.linalg.norm(truth - basis @ (basis.T @ truth), 2)
print(f"\nSine of the largest angle to the true networks: {sine:.3f}")
