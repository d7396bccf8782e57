"""Exact, streaming statistics on cohorts of matrices."""

import importlib
from typing import Any

from streamkron.core.version import __version__

# Each module is imported when one of its names is first used, so that importing streamkron costs nothing.
_MODULES = {
    "api": ("fold", "load", "merge"),
    "core.batch": ("Batch",),
    "core.errors": ("ConvergenceWarning", "DataWarning", "InputError", "StoreError"),
    "core.statistic": ("Statistic",),
    "io.cohort": ("Cohort",),
    "io.opening": ("open_cohort",),
    "io.bids": ("open_bids",),
    "ingestion": ("ingest",),
    "model.result": ("Result",),
    "lowrank.apvd": ("apvd",),
    "lowrank.two_sided": ("TwoSided",),
    "lowrank.pvd": ("pvd",),
    "lowrank.twodsvd": ("twodsvd", "twodpca"),
    "lowrank.glram": ("glram",),
    "lowrank.sparse_svd": ("sparse_svd",),
    "lowrank.gmd": ("gmd", "gpca", "sparse_gmd", "sparse_gpca"),
    "ica.gpics": ("gpics",),
    "ica.spatial_ica": ("spatial_ica",),
    "ica.dual_regression": ("dual_regression",),
    "ica.periodogram": ("periodogram",),
    "covariance.kronecker": ("kronecker_covariance",),
    "covariance.rff": ("rff",),
    "regression.multilinear": ("multilinear",),
    "regression.bilinear": ("bilinear",),
    "regression.mmtr": ("mmtr",),
    "regression.rrr": ("rrr", "sparse_rrr"),
    "regression.cca": ("cca",),
}
_SUBMODULES = ("metrics", "simulate")
_HOMES = {name: module for module, names in _MODULES.items() for name in names}

__all__ = ["__version__", *_HOMES, *_SUBMODULES]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"streamkron.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'streamkron' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"streamkron.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
