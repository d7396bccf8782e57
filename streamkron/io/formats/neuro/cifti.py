"""CIFTI-2: series over grayordinates (dense) or parcels."""

import zlib
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, Self

import numpy as np
from nibabel.cifti2.cifti2 import Cifti2Header
from nibabel.cifti2.cifti2_axes import BrainModelAxis, ParcelsAxis, SeriesAxis
from nibabel.cifti2.parse_cifti2 import Cifti2Parser

from streamkron.core.errors import InputError, listing
from streamkron.core.tree import digest
from streamkron.core.types import Array, Tree
from streamkron.io.formats.neuro.raw import RawFile, lies_in_file
from streamkron.io.formats.neuro.scan import Geometry, InMemory, Scan, Store, check_declared
from streamkron.io.formats.neuro.volumes import Grid, values_of
from streamkron.io.layout import Axis

_BRAIN_AXES = (BrainModelAxis, ParcelsAxis)


class Brainordinates(Geometry):
    """Grayordinates are matched by structure and vertex or voxel, and parcels by name."""

    kind = "cifti"

    def __init__(self, brain: Any) -> None:
        self.brain, self.shape = brain, (len(brain),)
        self.dense = isinstance(brain, BrainModelAxis)
        self.keys = _grayordinate_keys(brain) if self.dense else np.asarray(brain.name, str)
        self.meshes = {str(name): int(count) for name, count in brain.nvertices.items()}
        self.grid = None if brain.affine is None else Grid(tuple(brain.volume_shape), np.asarray(brain.affine, float))

    @property
    def fingerprint(self) -> str:
        return digest([self.keys, self.meshes, self.grid])

    def to_space(self) -> dict[str, Tree]:
        xml = Cifti2Header.from_axes([self.brain]).to_xml()
        return {"brain_xml": np.frombuffer(xml, np.uint8)}

    @classmethod
    def from_space(cls, space: Mapping[str, Tree]) -> Self:
        parser: Any = Cifti2Parser()
        parser.parse(string=np.asarray(space["brain_xml"], np.uint8).tobytes())
        return cls(parser.header.get_axis(0))

    def axis(self, rows: Array) -> Axis:
        if not self.dense:
            return Axis("parcel", len(rows), {"parcel": self.keys[rows].astype(object)})
        names, which = np.unique(self.brain.name[rows], return_inverse=True)
        short = np.array([str(name).removeprefix("CIFTI_STRUCTURE_") for name in names], object)
        coords = {"grayordinate": rows, "structure": short[which], "vertex": self.brain.vertex[rows].astype(np.int32)}
        if self.grid is not None:
            coords |= dict(zip("ijk", self.brain.voxel[rows].T.astype(np.int32), strict=True))
        return Axis("grayordinate", len(rows), coords)

    def difference(self, reference: Self) -> str | None:
        ours, theirs = (f"{len(b.keys):,} {'grayordinates' if b.dense else 'parcels'}" for b in (self, reference))
        if ours != theirs:
            return f"{ours}, not {theirs}"
        if not np.array_equal(self.keys, reference.keys):
            lacking = np.setdiff1d(reference.keys, self.keys)
            if len(lacking) or len(np.unique(reference.keys)) < len(reference.keys):
                if self.dense or not len(lacking):
                    return f"other vertices, voxels or names among its {ours}, and is not laid out"
                return f"no parcel {listing(lacking)}, and is not parcellated"
        if self.dense and self.meshes != reference.meshes:
            return f"surfaces of {listing(self.meshes.values())} vertices, not {listing(reference.meshes.values())}"
        if self.dense and self.grid is not None and reference.grid is not None:
            turn = self.grid.turn(reference.grid)
            if turn is None or not np.array_equal(turn, np.eye(3, 4)):
                return self.grid.difference(reference.grid) or "its voxels in another orientation, and is not laid out"
        return None

    def locate(self, reference: Self, rows: Array) -> Array:
        if np.array_equal(self.keys, reference.keys):
            return rows
        order = np.argsort(self.keys)
        return np.asarray(order[np.searchsorted(self.keys, reference.keys[rows], sorter=order)])


def _grayordinate_keys(brain: Any) -> Array:
    """A number for each: its structure's in the high bits, then its vertex or its voxel."""
    keys = np.empty(len(brain), np.uint64)
    edges = [0, *(np.flatnonzero(brain.name[1:] != brain.name[:-1]) + 1), len(brain)]
    for start, stop in pairwise(edges):
        name, part = str(brain.name[start]), slice(start, stop)
        within = brain.vertex[part] if name in brain.nvertices else brain.voxel[part] @ (2**20, 2**10, 1) + 2**31
        keys[part] = within.astype(np.uint64) + np.uint64(zlib.crc32(name.encode()) << 32)
    return keys


def examine_cifti(image: Any, name: str) -> Scan:
    shape = tuple(map(int, image.shape))
    check_declared(name, max(shape), min(shape), image.dataobj.dtype)
    for mapping in image.header.matrix:
        for model in mapping.brain_models:  # nibabel allocates as many labels as these counts say.
            if model.index_offset + model.index_count > max(shape):
                raise InputError(f"{name} has a header that lists more grayordinates than it holds. Replace it.")
    axes = [image.header.get_axis(i) for i in range(len(shape))]
    brains = [i for i, axis in enumerate(axes) if isinstance(axis, _BRAIN_AXES)]
    if len(shape) != 2 or not brains:
        raise InputError(f"{name} is not a CIFTI matrix over grayordinates or parcels. Pass a dtseries or ptseries.")
    brain, other = axes[brains[-1]], axes[1 - brains[-1]]
    by_rows = brains[-1] == 1
    length, size = shape if by_rows else shape[::-1]
    if (len(other), len(brain)) != (length, size):
        raise InputError(f"{name} holds {shape} values, but its header describes {tuple(map(len, axes))}. Replace it.")
    store: Store
    if lies_in_file(image.dataobj):
        store = RawFile(image.dataobj, size, length, by_rows=by_rows)
    else:
        store = InMemory(values_of(image).T if by_rows else values_of(image))
    if not isinstance(other, SeriesAxis):
        return Scan(name, Brainordinates(brain), store, None, "map")
    timed = other.unit == "SECOND" and 0 < other.step < np.inf
    return Scan(name, Brainordinates(brain), store, float(other.step) if timed else None)
