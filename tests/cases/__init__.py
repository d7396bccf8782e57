"""Every method in one form, so that the same tests run on all. Each module here has a list ``CASES``."""

import importlib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

SHAPE = (48, 7, 12)


def subjects(seed=0):
    """A labelled cohort with a response ``y``, a ``group`` and a ``cluster`` per subject."""
    rng = np.random.default_rng(seed)
    count, rows, columns = SHAPE
    sources = rng.laplace(size=(count, rows, columns))
    for t in range(1, columns):
        sources[..., t] += np.linspace(0.9, -0.6, rows) * sources[..., t - 1]
    values = (rng.normal(size=(rows, rows)) * 0.7 ** np.arange(rows)) @ sources
    signal = np.einsum("r,src,c->s", rng.normal(size=rows), values, rng.normal(size=columns))
    cluster = np.arange(count) // 4
    y = 5 + signal / signal.std() + 0.2 * rng.normal(size=count) + 0.2 * rng.normal(size=count)[cluster]
    coords = {
        "subject": [f"s{i:02}" for i in range(count)],
        "channel": [f"c{i}" for i in range(rows)],
        "time": np.arange(columns) * 0.5,
        "y": ("subject", y),
        "group": ("subject", np.array(["a", "b"] * (count // 2))),
        "cluster": ("subject", cluster),
    }
    return xr.DataArray(values, coords, ("subject", "channel", "time"), name="signal")


@dataclass(frozen=True)
class Case:
    name: str
    fit: Callable
    """``fit(source, *extra, **options)``; the source has the labels and coordinates of ``subjects()``."""
    answer: Callable
    """From a result, an array that does not depend on the subjects' order or on the scale of the data."""
    extra: tuple = ()
    """Further data arguments, labelled with all the ids of ``subjects()``; ``update`` gets them too."""
    tolerance: float = 1e-7
    """How far two routes to the same answer may differ, relative to its largest entry."""
    needs_data: bool = False
    """Whether an update reads the old subjects again."""


def all_cases():
    modules = (importlib.import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__))
    return [case for module in modules for case in module.CASES]
