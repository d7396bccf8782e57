"""Tell alcoholic from control subjects by their EEG: bilinear ridge beside ridge and lasso on the flat matrices.

    python examples/eeg_prediction.py [DATA] [PLOT.png]

Every method chooses its penalty within the training people, and is scored on people that it has not seen.
Needs scikit-learn. Data: Henri Begleiter, Neurodynamics Laboratory, SUNY Health Center at Brooklyn (Zhang et al.
1995), through the UCI Machine Learning Repository and the R package TRES (W. Wang, J. Zeng and X. Zhang).
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LassoCV, RidgeCV
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import KFold, StratifiedKFold

import streamkron as sk

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("data", nargs="?", type=Path, default=Path("../shared/data"))
parser.add_argument("plot", nargs="?", type=Path, default=Path("eeg_prediction.png"))
arguments = parser.parse_args()

# One averaged response per person: 64 channels by 64 times, over the second after a picture is shown.
stored = np.load(arguments.data / "eeg_alcohol" / "eeg_subjects.npz")
y = stored["alcoholic"]
coords = {"time": np.arange(64) / 64, "group": ("subject", np.where(y, "patient", "control"))}
eeg = xr.DataArray(stored["X"], coords, ("subject", "channel", "time"))
flat = eeg.values.reshape(len(y), -1)

peers = {
    "ridge, flattened": RidgeCV(alphas=np.logspace(0, 7, 29)),
    "lasso, flattened": LassoCV(alphas=30, eps=0.02, cv=KFold(5, shuffle=True, random_state=0), max_iter=20_000),
    "the training mean": DummyRegressor(),
}
predicted = pd.DataFrame(np.nan, range(len(y)), ["bilinear ridge, rank 1", *peers])
for train, test in StratifiedKFold(10, shuffle=True, random_state=0).split(flat, y):
    model = sk.bilinear(eeg[train], "group", ridge="cv")
    predicted.loc[test, "bilinear ridge, rank 1"] = model.predict(eeg[test]).values
    for name, peer in peers.items():
        predicted.loc[test, name] = peer.fit(flat[train], y[train]).predict(flat[test])

squares = predicted.sub(y, axis=0) ** 2
scores = {
    "squared error": squares.mean(),
    "its standard error": squares.sem(),
    "accuracy": (predicted > 0.5).eq(y, axis=0).mean(),
    "AUC": predicted.apply(lambda column: roc_auc_score(y, column)),
}
print(f"Ten-fold cross-validation over {len(y)} people\n{pd.DataFrame(scores).round(3).to_string()}\n")

model = sk.bilinear(eeg, "group", ridge="cv")
print(model)
model.plot().savefig(arguments.plot)
print(f"plot: {arguments.plot}")
