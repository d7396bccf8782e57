"""Tables 1 to 4 of Hultman and Srivastava beside ours: mean relative errors of B, Λ, Σ1 and Σ2, tuned by EBIC.

python benchmarks/reproduce_mmtr.py [CASE,CLUSTERS,SIZE ...] [fixed] [--runs N]

With no setting it runs all sixteen, which takes hours at the paper's 100 runs. "fixed" is 1,54,6 with the
penalties (0.02, 10), and adds the ranks, predictions and intervals.
"""

import argparse
import warnings

import numpy as np
from harness import table, verdict

import streamkron as sk

PUBLISHED = {
    "1,18,2": (0.130, 0.91, 1.10, 1.10),
    "1,18,6": (0.044, 0.74, 0.57, 0.54),
    "1,27,2": (0.099, 0.99, 1.00, 1.10),
    "1,27,6": (0.028, 0.49, 0.40, 0.39),
    "1,54,2": (0.051, 0.92, 0.84, 0.83),
    "1,54,6": (0.016, 0.29, 0.21, 0.21),
    "1,81,2": (0.034, 0.59, 0.64, 0.63),
    "1,81,6": (0.013, 0.24, 0.17, 0.16),
    "2,64,2": (0.120, 0.92, 1.20, 1.20),
    "2,64,6": (0.040, 0.87, 0.80, 0.80),
    "2,96,2": (0.085, 1.10, 1.20, 1.20),
    "2,96,6": (0.022, 0.46, 0.47, 0.49),
    "2,192,2": (0.043, 1.10, 1.10, 1.10),
    "2,192,6": (0.012, 0.24, 0.24, 0.23),
    "2,288,2": (0.028, 0.63, 0.86, 0.87),
    "2,288,6": (0.010, 0.18, 0.17, 0.18),
}


def errors(model, sample, x):
    """``x`` is (cluster, member, entry)."""

    def parts(coefficient, row, column, noise):
        u = x @ np.kron(row, column)
        scaled = (factor @ factor.T / ((factor**2).sum(1).max() or 1) for factor in (row, column))
        return coefficient, noise * (np.eye(x.shape[1]) + u @ u.mT), *scaled

    ours = parts(model.coefficient.values, model.row_factor.values, model.column_factor.values, model.noise_variance)
    true = parts(sample.coefficient, sample.row_factor, sample.column_factor, sample.noise_variance)
    return [np.linalg.norm(found - wanted) / np.linalg.norm(wanted) for found, wanted in zip(ours, true, strict=True)]


def compare(name, found, published):
    ours = np.mean(found, axis=0)
    cells = (" / ".join(f"{value:.2g}" for value in values) for values in (published, ours))
    table(
        ["case, clusters, size", "runs", "published", "ours", "at most 25% above"],
        [[name, len(found), *cells, verdict((ours <= 1.25 * np.array(published)).all())]],
    )


def tuned(setting, runs):
    case, clusters, size = map(int, setting.split(","))
    side, found = 5 * case, []
    for seed in range(runs):
        sample = sk.simulate.mmtr(clusters, size, side, side, rank=(case + 1, case + 1), seed=seed)
        found.append(errors(sk.mmtr(*sample[:3], intercept=False), sample, sample.x.reshape(clusters, size, -1)))
    compare(setting, found, PUBLISHED[setting])


def fixed(runs):
    found, facts = [], []
    for seed in range(runs):
        x, y, labels, *_ = sample = sk.simulate.mmtr(54, 12, seed=seed)
        old = np.arange(len(y)) % 12 < 6
        model = sk.mmtr(x[old], y[old], labels[old], penalty=(0.02, 10), intercept=False)
        found.append(errors(model, sample, x[old].reshape(54, 6, -1)))
        x, y, labels = x[~old], y[~old], labels[~old]
        known, new = model.predict_interval(x, labels), model.predict_interval(x)
        squares = [float(((each.prediction - y) ** 2).mean()) for each in (known, new)]
        covered = [float(((each.lower < y) & (y < each.upper)).mean()) for each in (known, new)]
        facts.append([model.rank == (2, 2), *squares, *covered])
    compare("1,54,6 at (0.02, 10)", found, PUBLISHED["1,54,6"])
    header = ["ranks right", "MSPE, known cluster", "MSPE, new", "95% coverage, known", "95% coverage, new"]
    table(header, [np.mean(facts, axis=0).tolist()])


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("settings", nargs="*", default=["fixed", *PUBLISHED])
    parser.add_argument("--runs", type=int, default=100)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for setting in arguments.settings:
        if setting == "fixed":
            fixed(arguments.runs)
        else:
            tuned(setting, arguments.runs)
