"""Zarr stores as cohorts: finds the variable and its coordinates, and checks that its chunks are there."""

import os
from typing import Any

import numpy as np

from streamkron.core.errors import InputError, listing, warn
from streamkron.core.types import Array
from streamkron.io.cohort import Opened
from streamkron.io.formats.arrays import ArrayReader, Coords, open_array
from streamkron.io.formats.labelled import pick_variable
from streamkron.io.formats.zarr_array import ZarrArray
from streamkron.io.formats.zarr_metadata import Metadata, read_metadata
from streamkron.io.keys import Keys, LocalKeys
from streamkron.io.request import Request

_MARKERS = ("zarr.json", ".zarray", ".zgroup")
_DEPTH = 3


def is_zarr(path: str) -> bool:
    marked = any(os.path.isfile(os.path.join(path, marker)) for marker in _MARKERS)
    return marked or (path.rstrip("/").endswith(".zarr") and os.path.isdir(path))


def open_zarr(path: str, request: Request, *, single: bool = False) -> Opened:
    if os.path.isfile(os.path.join(path, "manifest.json")):
        raise InputError(f"{path} is a fitted model, not a cohort. Open it with streamkron.load.")
    return open_keys(LocalKeys(path), request, single=single)


def open_zarr_object(node: Any, request: Request) -> Opened:
    """An array or group that the user opened with the zarr library."""
    import zarr
    from zarr.abc.store import Store

    if isinstance(node, Store):
        node = zarr.open(node, mode="r")
    if isinstance(node.store, zarr.storage.LocalStore):
        return open_zarr(os.path.join(node.store.root, node.path), request)
    if isinstance(node, zarr.Group):
        arrays = dict(node.arrays())
        node = arrays[pick_variable({name: array.ndim for name, array in arrays.items()}, request, "the group")]
    return open_array(node, request, getattr(node.metadata, "dimension_names", None))


def open_keys(keys: Keys, request: Request, *, single: bool = False) -> Opened:
    # Each array's own metadata is read: the consolidated copy goes stale after a plain append.
    found = _arrays(keys, "", _DEPTH)
    if "" in found:
        prefix = ""
    else:
        coordinates = {name for meta in found.values() for name in str(meta.attrs.get("coordinates", "")).split()}
        orders = {key[:-1]: len(meta.shape) for key, meta in found.items()}
        if request.variable is None:
            orders = {name: order for name, order in orders.items() if name not in coordinates}
        prefix = pick_variable(orders, request, keys.location) + "/"
    array = ZarrArray(keys, prefix, found[prefix])
    coords = _coordinates(keys, prefix, found)
    opened = open_array(array, request, array.metadata.dims, coords, array.name, single=single)
    assert isinstance(opened.reader, ArrayReader)
    array.subject_axis, array.subject_names = opened.reader.roles.subject, opened.subjects
    if 0 not in array.shape:
        _check_chunks(array, opened)
    return opened


def _arrays(keys: Keys, prefix: str, depth: int) -> dict[str, Metadata]:
    if (metadata := read_metadata(keys, prefix)) is not None:
        return {prefix: metadata}
    found: dict[str, Metadata] = {}
    for name in keys.children(prefix) if depth else ():
        found |= _arrays(keys, f"{prefix}{name}/", depth - 1)
    return found


def _coordinates(keys: Keys, prefix: str, found: dict[str, Metadata]) -> Coords:
    data = found[prefix]
    sizes = dict(zip(data.dims or (), data.shape, strict=False))
    listed = str(data.attrs.get("coordinates", "")).split()
    coords = {}
    for key, metadata in found.items():
        folder, name = os.path.split(key[:-1])
        dims = metadata.dims
        if key == prefix or folder != os.path.dirname(prefix[:-1]) or not dims or not set(dims) <= set(sizes):
            continue
        if len(dims) == 1 or name in listed:
            if metadata.shape != tuple(sizes[dim] for dim in dims):
                raise InputError(
                    f"{keys.location}: coordinate {name!r} has shape {metadata.shape}, but the data have {sizes}. "
                    "An append may have been cut short: finish or repeat it."
                )
            coords[name] = (dims, _decode_times(ZarrArray(keys, key, metadata).load(), metadata))
    return coords


def _decode_times(values: Array, metadata: Metadata) -> Array:
    if " since " not in str(metadata.attrs.get("units", "")):
        return values
    import xarray as xr

    attrs = {key: metadata.attrs[key] for key in ("units", "calendar") if key in metadata.attrs}
    try:
        decoded = xr.decode_cf(xr.Dataset({"labels": (metadata.dims, values, attrs)}))["labels"].values
    except ValueError:
        return values
    return decoded if decoded.dtype.kind == "M" else values


def _check_chunks(array: ZarrArray, opened: Opened) -> None:
    """An absent chunk reads as the fill value, so a half-copied store would look like zeros."""
    present, expected = array.survey(array.subject_axis)
    together = 1 if array.subject_axis is None else array.chunks[array.subject_axis]

    def who(chunks: Array) -> str:
        return listing(opened.subjects.ids[np.repeat(chunks, together)[: opened.subjects.count]])

    if (present == 0).any():
        raise InputError(
            f"{array.name} has no chunks at all for subject {who(present == 0)}: they are missing, or were never "
            "written. Copy the store again, or leave those subjects out. If they really are constant, write "
            "the store with write_empty_chunks=True."
        )
    if (present < expected).any():
        warn(
            f"{array.name} lacks some chunks of subject {who(present < expected)}. They read as "
            f"{array.metadata.fill}. That is right if the writer left out empty chunks; if not, copy the store again."
        )
