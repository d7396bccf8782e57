"""Cleaning against nilearn.signal.clean, and text tables against pandas, on one thread."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from nilearn.signal import clean
from threadpoolctl import threadpool_limits

import streamkron as sk

BAND = {"detrend": True, "high_pass": 0.01, "low_pass": 0.1}


def timed(work, repeats=4):
    """The best time, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def read(source, **options):
    return sk.open_cohort(source, **options)._opened.reader.read(slice(0, 1))[0]


def cleaning(name, rows, volumes, steps, censor=False):
    rng = np.random.default_rng(0)
    x = 1000 + rng.standard_normal((rows, volumes), np.float32)
    own = {"confounds": rng.normal(size=(volumes, 24))}
    if censor:
        own["sample_mask"] = np.setdiff1d(np.arange(volumes), np.arange(5, volumes // 2, 5))
    ours, found = timed(lambda: read(x, clean={**steps, **own}, standardize=True, sampling_interval=2.0))

    def peer(signals):
        copies = {key: value.copy() for key, value in own.items()}
        return clean(signals.T, t_r=2.0, standardize="zscore_sample", **steps, **copies).T

    theirs, _ = timed(lambda: peer(x), 1)
    difference = np.abs(found[:200] - peer(x[:200].astype(float))).max()
    print(
        f"{name:<28}{rows:>7,} x {volumes:<6}{ours:7.3f} s   nilearn {theirs:6.2f} s   {theirs / ours:4.0f}x   "
        f"largest difference {difference:.0e}"
    )


def tables():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "series.csv")
        frame = pd.DataFrame(np.random.default_rng(0).normal(size=(1200, 400))).add_prefix("region ")
        frame.to_csv(path, index=False, float_format="%.6f")
        ours, theirs = timed(lambda: read(path), 3)[0], timed(lambda: pd.read_csv(path), 3)[0]
    print(f"{'a table, opened and read':<28}{400:>7} x {1200:<6}{ours:7.3f} s   pandas  {theirs:6.3f} s")


if __name__ == "__main__":
    with threadpool_limits(1):
        cleaning("detrend, 24 confounds", 20_000, 200, {"detrend": True})
        cleaning("and a band-pass", 20_000, 200, BAND)
        cleaning("and censoring", 20_000, 200, BAND, censor=True)
        cleaning("band-pass, long series", 5_000, 1200, BAND)
        tables()
