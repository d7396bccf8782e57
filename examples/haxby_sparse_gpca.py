"""Sparse generalized PCA of one fMRI run beside plain PCA, set against a task that neither fit sees.

    python examples/haxby_sparse_gpca.py [DATA_FOLDER] [PLOT.png]

Data: Haxby, Gobbini, Furey, Ishai, Schouten and Pietrini (2001), Science 293, 2425-2430, as prepared by the
PyMVPA authors.
"""

import argparse
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import streamkron as sk

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("data", nargs="?", type=Path, default="../shared/data")
parser.add_argument("plot", nargs="?", default="haxby_sparse_gpca.png")
arguments = parser.parse_args()

folder, k = arguments.data / "haxby", 4


def open_run(number):
    path = folder / "1slice" / f"run{number:02}.nii.gz"
    return sk.open_cohort(path, mask=folder / "mask_1slice.nii.gz", clean={"detrend": True})


def stimulus(number, times):
    events = pd.read_csv(folder / "events" / f"run{number:02}.tsv", sep="\t")
    since = times[:, None] - events["onset"].to_numpy()
    return ((since >= 0) & (since < events["duration"].to_numpy())).any(axis=1)


def task_correlations(model, number):
    scores = model.transform(open_run(number))[0]
    return np.corrcoef(stimulus(number, scores["time"].values), scores.values.T)[0, 1:]


# A precision whitens the noise, and keeps every voxel that stands above it. Smoothers favour components that are
# smooth over neighbouring volumes and voxels, and keep only the voxels that stand out from the component's others.
smoothers = {"row_metric": sk.metrics.smoother(3), "column_metric": sk.metrics.smoother(2)}
models = {
    "PCA": sk.gpca(open_run(1), k),
    "sparse generalized PCA, AR(1) noise": sk.sparse_gpca(open_run(1), k, row_metric=sk.metrics.ar_precision(0.3)),
    "sparse generalized PCA, smoothers": sk.sparse_gpca(open_run(1), k, **smoothers),
}

figure = Figure(figsize=(12, 11), layout="constrained")
for (name, model), band in zip(models.items(), figure.subfigures(3), strict=True):
    own = task_correlations(model, 1)
    best = int(np.abs(own).argmax())
    elsewhere = np.mean([task_correlations(model, number)[best] for number in range(2, 13)]) * np.sign(own[best])
    voxels = np.count_nonzero(model.right, axis=0)
    print(f"{name}: voxels per component {voxels.tolist()}")
    print(
        f"  component {best} follows the stimulus: r = {abs(own[best]):.2f} here, {elsewhere:.2f} in the 11 other runs"
    )

    band.suptitle(name)
    maps = nibabel.as_closest_canonical(model.to_nifti()).get_fdata().squeeze()
    times = model.left["time"].values
    for component, (above, below) in enumerate(band.subplots(2, k, height_ratios=[3, 2]).T):
        limit = np.nanmax(np.abs(maps[..., component]))
        above.imshow(np.rot90(maps[..., component]), cmap="RdBu_r", vmin=-limit, vmax=limit)
        above.set(title=f"{voxels[component]} voxels, r = {own[component]:.2f}", xticks=[], yticks=[])
        below.fill_between(times, 0, 1, where=stimulus(1, times), color="0.9", transform=below.get_xaxis_transform())
        below.plot(times, model.left[0, :, component], linewidth=0.9)
        below.set(xlabel="seconds (grey: stimulus)", yticks=[])
figure.savefig(arguments.plot, dpi=110)
