"""Bring data to a model's rows and columns, by label."""

import math
from dataclasses import replace

import numpy as np

from streamkron.core.errors import InputError
from streamkron.core.types import Array
from streamkron.io.cohort import Opened
from streamkron.io.compose import ColumnOrder, RowSelection
from streamkron.io.layout import Layout


def conform(opened: Opened, like: Layout) -> Opened:
    """The data with the model's rows, in its order. Another length is let through: the method decides."""
    who = opened.subjects.describe(0)
    reader, layout = opened.reader, opened.layout
    check_same_space(like, layout, who)
    order = like.row.order_in(layout.row, who)
    if order is not None or like.row.kept is not None or layout.row.kept is not None:
        rows = _rows_to_read(like, layout, order, who)
        if not np.array_equal(rows, np.arange(reader.shape[1])):
            reader = RowSelection(reader, rows)
    column = layout.column
    if column.size == like.column.size:
        order = like.column.order_in(column, who) if reader.lengths is None else None
        reader, column = reader if order is None else ColumnOrder(reader, order), like.column
    return replace(opened, reader=reader, layout=replace(like, column=column))


def _rows_to_read(like: Layout, layout: Layout, order: Array | None, who: str) -> Array:
    wanted = np.arange(like.row.size) if order is None else order
    wanted = like.row.compress(wanted, 0)
    if layout.row.kept is None:
        return wanted
    place = np.full(layout.row.size, -1)
    place[layout.row.kept] = np.arange(layout.row.used)
    if (place[wanted] < 0).any():
        lacking = like.row.describe(int(np.argmax(place[wanted] < 0)))
        raise InputError(
            f"the mask of {who} leaves out {lacking}, which the model uses. Leave mask= out, and the model's applies."
        )
    return place[wanted]


def check_same_space(like: Layout, other: Layout, who: str) -> None:
    """Refuse another sampling interval, grid or affine."""
    ours, theirs = like.sampling_interval, other.sampling_interval
    if ours is not None and theirs is not None and not math.isclose(ours, theirs, rel_tol=1e-4):
        raise InputError(f"{who} is sampled every {theirs:g} s, not every {ours:g} s. Resample it, or fit it apart.")
    for key in ("kind", "grid", "affine"):
        if key in like.space and key in other.space:
            first, second = np.asarray(like.space[key]), np.asarray(other.space[key])
            numeric = first.dtype.kind == "f" and first.shape == second.shape
            if not (np.allclose(first, second, rtol=0, atol=1e-3) if numeric else np.array_equal(first, second)):
                raise InputError(
                    f"{who} has another {key}: {second.tolist()}, not {first.tolist()}. Resample it to the same space."
                )
