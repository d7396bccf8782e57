"""Values that come one per subject: responses, groups, clusters, covariates."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from streamkron.core.errors import InputError, listing, suggestion
from streamkron.core.types import Array
from streamkron.io.subjects import Subjects, as_ids, find


def per_subject(subjects: Subjects, value: Any, name: str) -> Array:
    """``value`` as an array whose first axis follows ``subjects``.

    It may be a subject coordinate's name, a mapping by id, a pandas or xarray object (joined by id when
    it has ids), or an array in the subjects' order.
    """
    if isinstance(value, str):
        if value not in subjects.coords:
            known = f"They are {listing(subjects.coords, 20)}." if subjects.coords else "There are none."
            raise InputError(
                f"{name}={value!r} is not a subject coordinate.{suggestion(value, subjects.coords)} {known} "
                "open_cohort(..., subject_table=) adds a table's columns."
            )
        return subjects.coords[value]
    ids, values = _ids_and_values(value)
    if ids is None or (not subjects.named and ids.dtype == object):
        if values.ndim == 0 or len(values) != subjects.count:
            given = len(values) if values.ndim else 1
            raise InputError(f"{name} has {given:,} entries for {subjects.count:,} subjects. Give one per subject.")
        return values
    Subjects(len(ids), ids).check_unique(f"Give each subject one entry in {name}.")
    positions = find(ids, subjects.ids)
    if (positions < 0).any():
        raise InputError(
            f"{name} has no entry for subject {listing(subjects.ids[positions < 0])}. Its ids are {listing(ids)}. "
            "Make the ids match, or pass a plain array in the subjects' order."
        )
    return values[positions]


def _ids_and_values(value: Any) -> tuple[Array | None, Array]:
    if isinstance(value, Mapping):
        return as_ids(value), np.asarray(list(value.values()))
    if hasattr(value, "dims"):
        axis = "subject" if "subject" in value.dims else value.dims[0]
        return as_ids(value[axis].values) if axis in value.coords else None, value.transpose(axis, ...).values
    if hasattr(value, "iloc"):
        numbered = value.index.name is None and np.array_equal(value.index, np.arange(len(value)))
        return None if numbered else as_ids(value.index), value.to_numpy()
    return None, np.asarray(value)


def attach_subject_table(subjects: Subjects, table: Any) -> Subjects:
    """The subjects with a table's columns as coordinates."""
    if table is None:
        return subjects
    columns = {str(name): per_subject(subjects, table[name], f"subject_table's {name!r}") for name in table}
    return replace(subjects, coords={**subjects.coords, **columns})
