"""Which Kronecker covariance describes EEG trials best? Compare them on people who were held out.

    python examples/eeg_covariance.py [DATA_FOLDER] [--plot eeg_covariance.png]

Data: Henri Begleiter, Neurodynamics Laboratory, SUNY Health Center at Brooklyn (Zhang et al. 1995), from the UCI
Machine Learning Repository, as packaged in the R package eegkitdata by N. E. Helwig.
"""

import argparse
from pathlib import Path

import numpy as np
import xarray as xr

import streamkron as sk

STRUCTURES = [
    ("diagonal", "diagonal"),
    ("compound_symmetric", "ar1"),
    ("unstructured", "diagonal"),
    ("unstructured", "ar1"),
    ("unstructured", "unstructured"),
]


def load_trials(folder):
    """100 trials of 20 people: 64 channels, and one second averaged down to 64 times."""
    with np.load(folder / "eeg_alcohol" / "eeg_trials.npz") as file:
        coords = {"channel": file["channel"], "time": np.arange(256) / 256, "person": ("subject", file["subject"])}
        trials = xr.DataArray(file["X"], coords, ("subject", "channel", "time"))
    # The first two trials are one recording, stored twice.
    return trials.assign_coords(subject=np.arange(100)).coarsen(time=4).mean()[1:]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="?", type=Path, default=Path("../shared/data"))
    parser.add_argument("--plot", type=Path, default=Path("eeg_covariance.png"))
    arguments = parser.parse_args()

    trials = load_trials(arguments.data)
    held_out = trials.person.isin(np.unique(trials.person)[::2])
    training, test = sk.open_cohort(trials[~held_out], person="person"), trials[held_out]

    models = {
        f"{row} × {column}": sk.kronecker_covariance(training, row=row, column=column) for row, column in STRUCTURES
    }
    models["moments"] = sk.kronecker_covariance(training, method="moments")
    models["rff"] = sk.rff(training, shrinkage=[30, 100, 300, 1000, 3000], smoothing=[0, 100, 10_000])

    print(f"Log-likelihood per value, of {len(test)} trials from people who were held out:")
    scores = {name: model.score(test).log_likelihood / test[0].size for name, model in models.items()}
    for name in sorted(scores, key=lambda name: -scores[name].mean()):
        print(f"  {name:30}{scores[name].mean():8.4f}   (median {scores[name].median():.4f})")
    print(models["rff"])

    distances = models["rff"].score(test).mahalanobis
    furthest = distances.sortby(-distances)[:3]
    print(
        f"Furthest trials: {furthest.subject.values}, at {(furthest / distances.median()).values.round(1)} × the median"
    )
    models["rff"].plot().savefig(arguments.plot, dpi=110)
    print(f"plot: {arguments.plot}")


if __name__ == "__main__":
    main()
