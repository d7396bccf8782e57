"""Which transcription factors drive the yeast cell cycle: sparse reduced-rank regression, with held-out error.

    python examples/yeast_regulators.py [DATA_FOLDER] [PLOT.png]

Data: expression by Spellman et al. (1998), binding by Lee et al. (2002), joined by Chun and Keles (2010).
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import streamkron as sk

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("data", nargs="?", type=Path, default="../shared/data")
parser.add_argument("plot", nargs="?", default="yeast_regulators.png")
arguments = parser.parse_args()

data = np.load(arguments.data / "yeast" / "yeast.npz")
binding = pd.DataFrame(data["x"], columns=[name.removesuffix("_YPD") for name in data["x_columns"]])
expression = pd.DataFrame(data["y"], columns=[int(name.removeprefix("alpha")) for name in data["y_columns"]])

# Each method picks its rank within the training genes, so the error on the others is honest.
methods = {
    "least squares": lambda x, y: sk.rrr(x, y, y.shape[1]),
    "rrr": lambda x, y: sk.rrr(x, y, "cv"),
    "rrr, ridge=50": lambda x, y: sk.rrr(x, y, "cv", ridge=50),
    "sparse_rrr": lambda x, y: sk.sparse_rrr(x, y, "auto"),
    "sparse_rrr, as printed": lambda x, y: sk.sparse_rrr(x, y, "auto", method="thesis"),
}
parts = np.random.default_rng(0).permutation(len(binding)) % 10
errors = dict.fromkeys(["the mean", *methods], 0.0)
for held in (parts == part for part in range(10)):
    x, y, wanted = data["x"][~held], data["y"][~held], data["y"][held]
    errors["the mean"] += ((wanted - y.mean(axis=0)) ** 2).sum()
    for name, method in methods.items():
        errors[name] += ((wanted - method(x, y).predict(data["x"][held]).values) ** 2).sum()
print("Mean squared error on held-out genes, over 10 parts:")
for name, error in errors.items():
    print(f"  {name:24}{error / expression.size:.4f}")

model = sk.sparse_rrr(binding, expression, "auto")
print(f"\n{model}")
strength = (model.coefficient**2).sum("response") * binding.var().to_numpy()
strongest = model.coefficient.sortby(-strength)[:12]
print("The strongest factors:", ", ".join(strongest["predictor"].values))

figure = Figure(figsize=(12, 6), layout="constrained")
axes = figure.subplots(3, 4, sharex=True, sharey=True)
for ax, effect in zip(axes.flat, strongest, strict=True):
    ax.axhline(0, color="0.7", linewidth=0.5)
    ax.plot(effect["response"], effect, "o-", markersize=3)
    ax.set_title(effect["predictor"].item(), fontsize="medium")
figure.supxlabel("minutes")
figure.supylabel("effect of binding on expression")
figure.savefig(arguments.plot, dpi=110)
