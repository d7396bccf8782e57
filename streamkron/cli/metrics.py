"""Metrics, written as text."""

import zipfile
from typing import Any

import streamkron as sk
from streamkron.core.errors import InputError

FORMS = (
    "laplacian, smoother:WIDTH, ar:PHI[,PHI...], kronecker-row:MODEL, kronecker-column:MODEL, graph:FILE, "
    "precision:FILE, or FILE (.npy, or scipy's sparse .npz)"
)


def open_metric(text: str, option: str) -> Any:
    kind, _, argument = text.partition(":")
    if text == "laplacian":
        return sk.metrics.laplacian()
    if kind in ("smoother", "ar"):
        try:
            numbers: Any = int(argument) if kind == "smoother" else [float(part) for part in argument.split(",")]
        except ValueError:
            raise InputError(f"{option} {text} needs numbers, as in smoother:10 or ar:0.5,0.2.") from None
        return (sk.metrics.smoother if kind == "smoother" else sk.metrics.ar_precision)(numbers)
    if kind in ("kronecker-row", "kronecker-column"):
        return sk.metrics.kronecker(sk.load(argument), "row" if kind == "kronecker-row" else "column")
    if kind in ("graph", "precision"):
        return (sk.metrics.graph_laplacian if kind == "graph" else sk.metrics.precision)(_matrix(argument, option))
    return _matrix(text, option)


def _matrix(path: str, option: str) -> Any:
    import numpy as np
    from scipy.sparse import load_npz

    try:
        return load_npz(path) if path.endswith(".npz") else np.load(path, allow_pickle=False)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        cause = error.strerror if isinstance(error, OSError) else "it holds no plain or sparse matrix"
        raise InputError(f"{option} cannot read {path} ({cause}). A metric is one of: {FORMS}.") from None
