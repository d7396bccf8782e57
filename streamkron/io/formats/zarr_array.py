"""Decodes a zarr array's chunks straight into the caller's memory.

Decoding costs as much as the mathematics, and the zarr library adds copies and an event loop to it.
So the common codecs are applied here, and the library decodes the rest.
"""

import hashlib
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamkron.core.cancel import check_cancelled
from streamkron.core.errors import InputError
from streamkron.core.types import Array
from streamkron.io.checksum import crc32c
from streamkron.io.formats.arrays import chunk_regions
from streamkron.io.formats.zarr_metadata import Metadata, missing_markers
from streamkron.io.keys import Keys

_ABSENT = 2**64 - 1
_MOST_CHUNKS = 50_000_000


class ZarrArray:
    """One array, with the CF conventions (scale, offset, missing values) applied."""

    def __init__(self, keys: Keys, prefix: str, metadata: Metadata) -> None:
        self.keys, self.prefix, self.metadata = keys, prefix, metadata
        self.shape, self.chunks, self.dtype = metadata.shape, metadata.chunks, metadata.dtype
        numeric = self.dtype.kind in "fiu"
        self.scale = metadata.attrs.get("scale_factor", 1) if numeric else 1
        self.offset = metadata.attrs.get("add_offset", 0) if numeric else 0
        self.markers = missing_markers(metadata) if numeric else []
        if (self.scale, self.offset) != (1, 0) or (self.markers and self.dtype.kind != "f"):
            self.dtype = np.dtype(np.float64)
        self.overhead = (2 if metadata.codecs is not None else 4) * math.prod(self.chunks) * metadata.dtype.itemsize
        self.name = f"{keys.location}/{prefix}".rstrip("/")
        self.subject_axis: int | None = None
        self.subject_names: Any = None
        self._stamps: Array | None = None

    def load(self) -> Array:
        out = np.empty(self.shape, self.dtype.newbyteorder("="))
        if self.metadata.codecs is None and self.dtype.kind not in "fiu":
            return np.asarray(self._library()[...])
        self.fill(out, [0] * out.ndim)
        return out

    def fill(self, out: Array, corner: Sequence[int]) -> None:
        """Fill ``out`` with the region that starts at ``corner``."""
        library = self._library() if self.metadata.codecs is None else None
        indexes: dict[str, Array | None] = {}
        for region in chunk_regions(corner, out.shape, self.chunks):
            check_cancelled()
            index = tuple(part.start // size for part, size in zip(region, self.chunks, strict=True))
            place: Any = (slice(s.start - c, s.stop - c) for s, c in zip(region, corner, strict=True))
            target = out[(*place, ...)]
            try:
                values = library[region] if library is not None else self._decode(index, region, target, indexes)
            except (RuntimeError, ValueError, EOFError, _zlib_error()) as error:
                if isinstance(error, InputError):
                    raise
                raise self._damaged(index, error) from error
            absent = np.isin(values, np.array(self.markers).astype(values.dtype)) if self.markers else None
            if values is not target:
                target[...] = values
            if (self.scale, self.offset) != (1, 0):
                target *= self.scale
                target += self.offset
            if absent is not None:
                target[absent] = np.nan

    def _decode(
        self,
        index: tuple[int, ...],
        region: tuple[slice, ...],
        target: Array,
        indexes: dict[str, Array | None],
    ) -> Array:
        metadata = self.metadata
        data: Any = self._encoded(index, indexes)
        if data is None:
            return np.array(metadata.fill or ("" if metadata.dtype.kind in "OUS" else 0), metadata.dtype)
        stored_shape = [self.chunks[axis] for axis in metadata.order]
        size = math.prod(stored_shape) * metadata.dtype.itemsize
        in_place = (
            target.shape == self.chunks
            and target.dtype == metadata.dtype != object
            and target.transpose(metadata.order).flags.c_contiguous
        )
        codecs = metadata.codecs or ()
        for position in reversed(range(len(codecs))):
            if codecs[position]["id"] == "crc32c":
                data, stored = memoryview(data)[:-4], memoryview(data)[-4:]
                if crc32c(data) != int.from_bytes(stored, "little"):
                    raise ValueError("its checksum does not match")
            elif position == 0 and metadata.dtype != object and _declared_size(codecs[0]["id"], data) == size:
                chunk = target.transpose(metadata.order) if in_place else np.empty(stored_shape, metadata.dtype)
                data = _codec(codecs[0]["id"]).decode(data, chunk.reshape(-1).view(np.uint8))
                if in_place:
                    return target
            else:
                data = _codec(codecs[position]["id"]).decode(data)
        chunk = _codec("vlen-utf8").decode(data) if metadata.dtype == object else np.frombuffer(data, metadata.dtype)
        within: Any = (
            slice(s.start - i * n, s.stop - i * n) for s, i, n in zip(region, index, self.chunks, strict=True)
        )
        return chunk.reshape(stored_shape).transpose(np.argsort(metadata.order))[(*within, ...)]

    def _locate(self, index: tuple[int, ...]) -> tuple[str, tuple[int, ...]]:
        """A chunk's key, and its place within that shard."""
        counts = self._chunks_per_key
        outer = tuple(i // n for i, n in zip(index, counts, strict=True))
        return self.prefix + self.metadata.key(outer), tuple(i % n for i, n in zip(index, counts, strict=True))

    @property
    def _chunks_per_key(self) -> list[int]:
        return [outer // inner for outer, inner in zip(self.metadata.shards or self.chunks, self.chunks, strict=True)]

    def _encoded(self, index: tuple[int, ...], indexes: dict[str, Array | None]) -> bytes | None:
        key, inner = self._locate(index)
        if self.metadata.shards is None:
            return self.keys.get(key)
        if key not in indexes:
            indexes[key] = self._shard_index(key)
        table = indexes[key]
        if table is None or table[inner][0] == _ABSENT:
            return None
        return self.keys.get(key, int(table[inner][0]), int(table[inner][1]))

    def _shard_index(self, key: str) -> Array | None:
        size = 16 * math.prod(self._chunks_per_key)
        total = size + 4 * self.metadata.index_checksum
        data = self.keys.get(key, -total if self.metadata.index_at_end else 0, total)
        if data is None:
            return None
        checked = not self.metadata.index_checksum or crc32c(data[:size]) == int.from_bytes(data[size:], "little")
        if len(data) != total or not checked:
            raise InputError(f"the index of shard {self.keys.location}/{key} is damaged. Restore it from a copy.")
        return np.frombuffer(data[:size], "<u8").reshape(*self._chunks_per_key, 2)

    def survey(self, axis: int | None) -> tuple[Array, int]:
        """Per subject, how many of its chunks exist, and how many it should have. Also notes the stamps."""
        grid = [-(-size // chunk) for size, chunk in zip(self.shape, self.chunks, strict=True)]
        if math.prod(grid) > _MOST_CHUNKS:
            raise InputError(
                f"{self.name} declares {math.prod(grid):,} chunks, which cannot be right. Check its shape."
            )
        counts = self._chunks_per_key
        outer = list(itertools.product(*(range(-(-n // per)) for n, per in zip(grid, counts, strict=True))))
        names = [self.prefix + self.metadata.key(index) for index in outer]
        present = np.zeros(grid, bool)
        recipe = repr((self.metadata.dtype, self.chunks, self.scale, self.offset, self.markers, axis)).encode()
        hashers = [hashlib.blake2b(recipe, digest_size=8) for _ in range(1 if axis is None else grid[axis])]
        for index, name, status in zip(outer, names, self.keys.stat(names), strict=True):
            hashers[0 if axis is None else index[axis] * counts[axis]].update(f"{name}={status}".encode())
            if status is not None:
                held = present[tuple(slice(i * n, (i + 1) * n) for i, n in zip(index, counts, strict=True))]
                table = self._shard_index(name) if self.metadata.shards else None
                held[...] = True if table is None else (table[..., 0] != _ABSENT)[tuple(map(slice, held.shape))]
        stamps = np.array([int.from_bytes(hasher.digest(), "little") | 1 for hasher in hashers], np.uint64)
        if axis is None:
            self._stamps = stamps
            return np.array([present.sum()]), present.size
        self._stamps = stamps[:: counts[axis]]
        per_chunk = present.sum(axis=tuple(i for i in range(present.ndim) if i != axis))
        return per_chunk, present.size // grid[axis]

    def stamps(self, axis: int | None) -> Array | None:
        if self._stamps is None or axis is None:
            return self._stamps
        return self._stamps.repeat((self.metadata.shards or self.chunks)[axis])[: self.shape[axis]]

    def _damaged(self, index: tuple[int, ...], error: Exception) -> Exception:
        who = ""
        if self.subject_names is not None and self.subject_axis is not None:
            who = f" of {self.subject_names.describe(index[self.subject_axis] * self.chunks[self.subject_axis])}"
        return InputError(
            f"chunk {self.keys.location}/{self._locate(index)[0]}{who} is cut short or corrupt ({error}). "
            "Copy the store again from its origin."
        )

    def _library(self) -> Any:
        import zarr

        return zarr.open_array(self.keys.zarr_store(), path=self.prefix, mode="r")


def _codec(name: str) -> Any:
    import numcodecs

    return numcodecs.get_codec({"id": name})


def _zlib_error() -> type[Exception]:
    import zlib

    return zlib.error


def _declared_size(codec: str, data: Any) -> int | None:
    """The decoded size that a frame's header gives. A shorter frame would leave stale bytes in our buffer."""
    head = bytes(data[:18])
    if codec == "blosc":
        if len(head) < 16 or int.from_bytes(head[12:16], "little") != len(data):
            raise ValueError("it is not as long as its header says")
        return int.from_bytes(head[4:8], "little")
    if codec == "zstd" and head[:4] == b"\x28\xb5\x2f\xfd" and len(head) == 18 and head[4] >> 7:
        start = 5 + (not head[4] & 0x20) + (0, 1, 2, 4)[head[4] & 3]
        return int.from_bytes(head[start : start + (8 if head[4] & 0x40 else 4)], "little")
    return None
