"""Which rows are used."""

from dataclasses import replace

import numpy as np

from streamkron.core.errors import InputError, warn
from streamkron.core.sizes import MB
from streamkron.core.types import Array
from streamkron.io.cohort import Opened
from streamkron.io.compose import RowSelection
from streamkron.io.reader import row_blocks
from streamkron.io.request import Request


def apply_mask(opened: Opened, request: Request) -> Opened:
    """Keep the rows where the mask is true. A format that applies masks itself says so in ``space``."""
    if request.mask is None or opened.layout.space.get("masked"):
        return opened
    row = opened.layout.row
    mask = request.mask
    if hasattr(mask, "dims") and row.stacked and set(mask.dims) == set(row.stacked):
        mask = mask.transpose(*row.stacked)
    mask = np.asarray(mask)
    if mask.dtype.kind not in "biuf" or mask.shape not in ((row.size,), tuple(row.stacked.values()) or None):
        wanted = tuple(row.stacked.values()) or (row.size,)
        raise InputError(f"mask must be a boolean array of shape {wanted}, not {mask.dtype} of shape {mask.shape}.")
    return keep_rows(opened, np.flatnonzero(np.nan_to_num(mask)))


def keep_rows(opened: Opened, rows: Array, rest_is_nan: str | None = None) -> Opened:
    if not len(rows):
        raise InputError("the mask keeps no rows. Check that it is true (not zero) where the data should be used.")
    axis = opened.layout.row
    layout = replace(opened.layout, row=replace(axis, kept=rows if axis.kept is None else axis.kept[rows]))
    return replace(opened, reader=RowSelection(opened.reader, rows, rest_is_nan=rest_is_nan), layout=layout)


def without_nan_rows(opened: Opened) -> Opened | None:
    """Leave out the rows that are NaN throughout the first subject; None if there are none to leave out.

    The reader then checks that they are NaN in every other subject too.
    """
    reader = opened.reader
    step = max(reader.granule[1], MB // (reader.length(0) * reader.dtype.itemsize))
    if step * reader.length(0) * reader.dtype.itemsize > 32 * MB:
        step = max(1, 32 * MB // (reader.length(0) * reader.dtype.itemsize))
    empty = np.concatenate(
        [
            np.isnan(reader.read(slice(0, 1), slice(*rows))[0]).all(axis=1)
            for rows in row_blocks(reader, 0, reader.shape[1], step)
        ]
    )
    if empty.all() or not empty.any():
        return None
    first = opened.layout.row.describe(int(empty.argmax()))
    problem = (
        f"{opened.subjects.describe(0)} has {empty.sum():,} rows that are all NaN, the first at {first}, but "
        "other subjects have values there. Leave those rows out with open_cohort(..., mask=), or that subject."
    )
    return keep_rows(opened, np.flatnonzero(~empty), problem)


def announce_nan_rows(count: int) -> None:
    warn(f"{count:,} rows are NaN in every subject. They are left out, and are NaN in the maps.")
