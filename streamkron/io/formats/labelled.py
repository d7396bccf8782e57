"""xarray and pandas objects."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from streamkron.core.errors import InputError, listing, suggestion
from streamkron.core.types import Array
from streamkron.io.cohort import Opened
from streamkron.io.formats.arrays import open_array
from streamkron.io.request import Request


def pick_variable(orders: Mapping[str, int], request: Request, what: str) -> str:
    """The variable to read, given each candidate's number of dimensions."""
    if request.variable is not None:
        if request.variable in orders:
            return request.variable
        if request.like is None or request.variable != request.like.recipe.get("variable"):
            raise InputError(
                f"{what} has no variable {request.variable!r}.{suggestion(request.variable, orders)} "
                f"It has {listing(orders, 20) or 'none'}."
            )
    least = min(3, max(orders.values(), default=0))
    candidates = [name for name, order in orders.items() if order >= max(1, least)]
    if len(candidates) != 1:
        raise InputError(
            f"{what} holds {listing(candidates, 20)}. Pick one with open_cohort(..., variable=) or --variable."
            if candidates
            else f"{what} holds no array to read."
        )
    return candidates[0]


class _LazyVariable:
    """A variable that xarray reads from its file only when it is sliced."""

    def __init__(self, variable: Any) -> None:
        self.variable, self.shape, self.dtype = variable, variable.shape, variable.dtype
        preferred = variable.encoding.get("preferred_chunks", {})
        self.chunks = tuple(preferred.get(name, 1) for name in variable.dims)

    def __getitem__(self, region: tuple[slice, ...]) -> Array:
        return np.asarray(self.variable[region].values)


def open_xarray(source: Any, request: Request, *, single: bool = False) -> Opened:
    if hasattr(source, "data_vars"):
        dataset = source
        name = pick_variable({str(key): value.ndim for key, value in dataset.data_vars.items()}, request, "the Dataset")
        source = dataset[name]
        beside = {key: value for key, value in dataset.data_vars.items() if value.ndim == 1 and key != name}
        source = source.assign_coords({key: value for key, value in beside.items() if value.dims[0] in source.dims})
    variable = source.variable
    array = variable.data if variable._in_memory or variable.chunks else _LazyVariable(variable)
    stacked = {key for key, index in source.indexes.items() if index.nlevels > 1 and key in source.dims}
    coords = {
        str(key): (tuple(map(str, value.dims)), value.values)
        for key, value in source.coords.items()
        if key not in stacked
    }
    what = "the DataArray" if source.name is None else f"variable {source.name!r}"
    return open_array(array, request, [str(name) for name in source.dims], coords, what, single=single)


def open_pandas(source: Any, request: Request, *, single: bool = False) -> Opened:
    names = [str(axis.name or default) for axis, default in zip(source.axes, ("row", "column"), strict=False)]
    coords = {
        name: ((name,), axis.to_numpy())
        for name, axis in zip(names, source.axes, strict=True)
        if axis.name is not None or not np.array_equal(axis, np.arange(len(axis)))
    }
    return open_array(source.to_numpy(), request, names, coords, "the table", single=single)
