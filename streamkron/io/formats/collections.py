"""Lists and mappings with one matrix, or one file, per subject."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamkron.core.errors import InputError, listing
from streamkron.core.types import Array
from streamkron.io.cohort import Opened
from streamkron.io.compose import Concatenation
from streamkron.io.conform import conform
from streamkron.io.formats.arrays import open_array
from streamkron.io.formats.labelled import open_pandas, open_xarray
from streamkron.io.reader import Reader, ragged
from streamkron.io.request import Request
from streamkron.io.subjects import Subjects


def open_collection(source: Mapping[Any, Any] | Sequence[Any], request: Request) -> Opened:
    items = list(source.values() if isinstance(source, Mapping) else source)
    if not items:
        raise InputError("the source holds no subjects. Check the list, or the pattern that made it.")
    subjects = Subjects.with_ids(source) if isinstance(source, Mapping) else Subjects(len(items))
    if all(isinstance(item, str | os.PathLike) for item in items):
        from streamkron.io.formats.paths import open_files

        return open_files([os.fspath(item) for item in items], subjects if subjects.named else None, request)
    if any(
        type(item[0] if isinstance(item, tuple) else item).__module__.startswith("nibabel") for item in items
    ) or all(isinstance(item, tuple) and isinstance(item[0], str | os.PathLike) for item in items):
        from streamkron.io.formats.neuro import open_neuro

        return open_neuro(items, subjects if subjects.named else None, request)
    first = open_matrix(items[0], request, subjects.describe(0))
    if request.dims is None and all(
        type(item) is np.ndarray and item.ndim == 2 and len(item) == len(items[0]) and item.dtype == items[0].dtype
        for item in items
    ):
        reader = _Matrices(items, first.reader.dtype)
        return Opened(
            reader, replace(first.layout, column=replace(first.layout.column, size=reader.shape[2])), subjects
        )
    request = replace(request, like=request.like or first.layout)
    return join_matrices([open_matrix(item, request, subjects.describe(i)) for i, item in enumerate(items)], subjects)


def open_matrix(item: Any, request: Request, what: str) -> Opened:
    """One subject's array."""
    library = type(item).__module__.partition(".")[0]
    if library in ("xarray", "pandas"):
        return (open_xarray if library == "xarray" else open_pandas)(item, request, single=True)
    if not (hasattr(item, "shape") and hasattr(item, "dtype")):
        try:
            item = np.asarray(item)
        except ValueError as error:
            raise InputError(f"{what} is not a matrix: its rows have different lengths.") from error
    return open_array(item, request, what=what, single=True)


def join_matrices(parts: Sequence[Opened], subjects: Subjects) -> Opened:
    """Single subjects as one cohort, aligned by label to the first. Their lengths may differ."""
    like = parts[0].layout
    named = (replace(part, subjects=subjects.take(slice(i, i + 1))) for i, part in enumerate(parts))
    try:
        aligned = [conform(part, like) for part in named]
    except InputError as error:
        raise InputError(f"{error} (Compared with subject {listing(subjects.ids[:1])}.)") from None
    longest = max((part.layout.column for part in aligned), key=lambda axis: axis.size)
    return Opened(Concatenation([part.reader for part in aligned]), replace(like, column=longest), subjects)


class _Matrices(Reader):
    """Plain arrays with the same rows: no object per subject, however many there are."""

    in_memory = True

    def __init__(self, matrices: list[Array], dtype: np.dtype[Any]) -> None:
        self.matrices, self.dtype = matrices, dtype
        lengths = [matrix.shape[1] for matrix in matrices]
        if min(lengths) == 0:
            raise InputError(f"the matrix at position {lengths.index(0)} has no columns. Leave it out.")
        self.shape, self.lengths = (len(matrices), len(matrices[0]), max(lengths)), ragged(lengths)

    def read_into(self, out: Array, subject: int, row: int) -> None:
        for target, matrix in zip(out, self.matrices[subject : subject + len(out)], strict=True):
            target[...] = matrix[row : row + len(target)]
