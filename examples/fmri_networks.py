"""Find the network that follows the stimulus blocks in twelve fMRI runs, without telling the ICA of them.

    python examples/fmri_networks.py [DATA_FOLDER] [PLOT.png]

Data: one axial slice of subject 1 of Haxby, Gobbini, Furey, Ishai, Schouten and Pietrini (2001), Science 293,
2425-2430, as preprocessed by the PyMVPA authors (CC BY-SA 3.0).
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import nibabel
import numpy as np
import pandas as pd

import streamkron as sk

K = 10


def stimulus(events, times):
    """1 within a block of pictures, else 0. The onsets as distributed already line up with the response."""
    since = times[:, None] - events.onset.to_numpy()
    return ((since >= 0) & (since < events.duration.to_numpy())).any(axis=1).astype(float)


def follower(time_courses, blocks):
    """The component is chosen on half of the runs, and its correlation is measured on the other half."""
    correlations = np.array([np.corrcoef(on, courses)[0, 1:] for on, courses in zip(blocks, time_courses, strict=True)])
    best = int(np.abs(correlations[::2].mean(axis=0)).argmax())
    return best, correlations[1::2, best].mean()


def main(data, plot):
    folder = data / "haxby"
    runs = sk.open_cohort(folder / "1slice" / "run*.nii.gz", mask=folder / "mask_1slice.nii.gz", standardize=True)
    events = [pd.read_csv(path, sep="\t") for path in sorted((folder / "events").glob("*.tsv"))]
    figure, rows = plt.subplots(2, 3, figsize=(13, 6), width_ratios=(1.3, 2, 1.2), layout="constrained")

    for (left, middle, right), ica in zip(rows, (sk.gpics, sk.spatial_ica), strict=True):
        model = ica(runs, K)
        each_run = model.dual_regression(runs)
        times = each_run.time_courses.time.values
        blocks = [stimulus(table, times) for table in events]
        best, correlation = follower(each_run.time_courses.values, blocks)
        print(model)
        print(f"component {best} follows the blocks: r = {correlation:.2f} in the six runs that did not choose it\n")

        sign = np.sign(correlation)
        z = nibabel.as_closest_canonical(model.to_nifti(variable="z_maps")).get_fdata()[:, :, 0, best]
        image = left.imshow(sign * np.where(z == 0, np.nan, z).T, origin="lower", cmap="RdBu_r", vmin=-4, vmax=4)
        figure.colorbar(image, label="z", shrink=0.6)
        left.set_title(f"{model.method}, component {best}")
        left.set_axis_off()

        courses = sign * each_run.time_courses.sel(component=best).values
        middle.fill_between(times, 0, 1, where=blocks[0] > 0, color="0.9", transform=middle.get_xaxis_transform())
        middle.plot(times, courses.T, color="C0", linewidth=0.4, alpha=0.4)
        middle.plot(times, courses.mean(axis=0), color="C0", linewidth=2)
        middle.set(xlabel="seconds", title=f"the runs and their mean, over the blocks (r = {abs(correlation):.2f})")

        power = each_run.observed_spectra.sel(component=best)[1:]
        right.semilogy(power.frequency, power)
        right.axvline(1 / np.diff(events[0].onset).mean(), color="0.6", linestyle=":", zorder=0)
        right.set(xlabel="Hz", title="spectrum; dotted: the blocks' rate")

    figure.savefig(plot, dpi=110)
    print(f"plot: {plot}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, default=Path("../shared/data"))
    parser.add_argument("plot", nargs="?", type=Path, default=Path("fmri_networks.png"))
    main(**vars(parser.parse_args()))
