"""Compress and recognise faces with the two-sided decompositions.

Usage: python examples/faces.py [DATA] [--plot faces.png]

DATA/orl_faces holds s1/1.pgm to s40/10.pgm: the ORL Database of Faces, by AT&T Laboratories Cambridge
(Samaria and Harter, 1994). Reading images needs the "images" extra.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import streamkron as sk

METHODS = {"APVD": sk.apvd, "PVD": sk.pvd, "2DSVD": sk.twodsvd, "GLRAM": sk.glram}


def photographs(folder, people, shots):
    return {f"s{person}/{shot}": folder / f"s{person}" / f"{shot}.pgm" for person in people for shot in shots}


def compress(folder, plot):
    """One person's ten photographs, each as a 20 × 20 core in place of 112 × 92 pixels."""
    files = photographs(folder, [1], range(1, 11))
    originals = np.array([Image.open(file) for file in files.values()], float)
    pictures = {"original": originals}
    for name, method in METHODS.items():
        model = method(files, k=20, center="across")
        rebuilt = model.inverse_transform(model.transform(files)).values
        error = np.square(originals - rebuilt).sum() / np.square(originals - model.mean.values).sum()
        print(f"{name:>5}: {error:.2%} of the variance is lost")
        pictures[f"{name}\n{error:.2%} lost"] = rebuilt

    figure = Figure(figsize=(11, 6.6), layout="constrained")
    for axes, (name, images) in zip(figure.subplots(len(pictures), 10), pictures.items(), strict=True):
        for ax, image in zip(axes, images, strict=True):
            ax.imshow(image, cmap="gray", vmin=0, vmax=255)
            ax.set(xticks=[], yticks=[])
        axes[0].set_ylabel(name)
    figure.savefig(plot, dpi=110)
    print(f"plot: {plot}")


def recognise(folder):
    """Learn from five photographs of each person, and name the other five by the nearest core."""
    known, unknown = (photographs(folder, range(1, 41), shots) for shots in (range(1, 6), range(6, 11)))
    for name, method in {**METHODS, "2DPCA": sk.twodpca}.items():
        model = method(known, k=8, center="across")
        gallery, probes = (model.transform(files).values.reshape(200, -1) for files in (known, unknown))
        nearest = np.array([np.square(gallery - probe).sum(1).argmin() for probe in probes])
        right = np.mean(nearest // 5 == np.arange(200) // 5)
        print(f"{name:>5}: {right:.1%} of 200 new photographs recognised, from {gallery.shape[1]} numbers each")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, default=Path("../shared/data"))
    parser.add_argument("--plot", type=Path, default=Path("faces.png"))
    arguments = parser.parse_args()
    compress(arguments.data / "orl_faces", arguments.plot)
    recognise(arguments.data / "orl_faces")
