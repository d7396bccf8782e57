"""The per-subject table of a report, with its outliers."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from streamkron.core.types import Array
from streamkron.io.subjects import Subjects

if TYPE_CHECKING:
    import xarray as xr

OUTLIER_SCORE = 3.5
_LEAST_SUBJECTS = 5
_MOST_COORDINATES = 8


class Quality(NamedTuple):
    columns: dict[str, Array]
    flags: dict[str, Array]
    """For each measure, which subjects are outliers."""


def quality_table(result: "xr.Dataset", subjects: Subjects) -> Quality:
    measures = {
        str(name): np.asarray(variable.values)
        for name, variable in result.data_vars.items()
        if variable.dims == ("subject",) and len(variable) == subjects.count
    }
    flags = {name: outliers(values) for name, values in measures.items() if values.dtype.kind == "f"}
    if subjects.lengths is not None:
        measures.setdefault("length", subjects.lengths)
    about = dict(list(subjects.coords.items())[:_MOST_COORDINATES])
    return Quality(
        {"subject": subjects.ids, **measures, **{k: v for k, v in about.items() if k not in measures}}, flags
    )


def outliers(values: Array) -> Array:
    """Iglewicz and Hoaglin's rule, on the median absolute deviation; by ratio for what is never negative."""
    known = ~np.isnan(values)
    if known.sum() < _LEAST_SUBJECTS:
        return np.zeros(len(values), bool)
    with np.errstate(divide="ignore", invalid="ignore"):
        scaled = np.log(values) if values[known].min() >= 0 and np.median(values[known]) > 0 else values
        deviation = np.abs(scaled - np.median(scaled[known]))
        finite = deviation[np.isfinite(deviation)]
        spread = max(1.4826 * np.median(finite), 1e-6 * (1 if scaled is not values else np.abs(values[known]).max()))
        return np.asarray(deviation > OUTLIER_SCORE * spread)
