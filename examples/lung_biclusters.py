"""Biclusters of lung samples and genes by sparse SVD, set against diagnoses that the fit never sees.

    python examples/lung_biclusters.py [DATA_FOLDER] [PLOT.png]

Data: Bhattacharjee et al. (2001), PNAS 98, 13790, as used by Lee, Shen, Huang and Marron (2010).
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

import streamkron as sk

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("data", nargs="?", type=Path, default="../shared/data")
parser.add_argument("plot", nargs="?", default="lung_biclusters.png")
arguments = parser.parse_args()

data = np.load(arguments.data / "lung_cancer" / "lung_cancer.npz")
expression, labels = data["X"], data["label"]
model = sk.sparse_svd(expression, 3)
print(model)

samples, genes = model.left.values, model.right.values
diagnoses = list(dict.fromkeys(labels.tolist()))
print("\nSamples that are up / down in each layer:")
for name in diagnoses:
    own = samples[labels == name]
    print(f"  {name:10}", *(f"{up:3} /{down:3}  " for up, down in zip((own > 0).sum(0), (own < 0).sum(0), strict=True)))
nearest = (cdist(samples, samples) + np.diag(np.full(len(samples), np.inf))).argmin(axis=1)
print(f"{(labels[nearest] == labels).sum()} of {len(labels)} samples share the diagnosis of their nearest neighbour.")

figure = Figure(figsize=(12, 7), layout="constrained")
starts = [np.flatnonzero(labels == name)[0] for name in diagnoses]
for layer, (above, below) in enumerate(figure.subplots(2, 3, height_ratios=[2, 1], sharex=True).T):
    used = np.flatnonzero(genes[:, layer])
    ordered = expression[:, used[np.argsort(genes[used, layer])]]
    image = above.imshow(ordered.T, aspect="auto", cmap="RdBu_r", vmin=-1.5, vmax=1.5, interpolation="nearest")
    above.set(title=f"layer {layer}: {len(used):,} of {len(genes):,} genes", ylabel="gene, by loading", yticks=[])
    for name in diagnoses:
        below.bar(np.flatnonzero(labels == name), samples[labels == name, layer], label=name)
    below.set(xlabel="sample", ylabel="left vector")
    for start in starts[1:]:
        above.axvline(start - 0.5, color="black", linewidth=0.6)
figure.colorbar(image, ax=above, label="expression, centred")
figure.legend(*below.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
figure.savefig(arguments.plot, dpi=110)
