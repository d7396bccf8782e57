"""Where a zarr store's bytes live."""

import os
from abc import ABC, abstractmethod
from typing import Any


class Keys(ABC):
    """Read-only access by key. None means that a key is absent: any other failure must raise."""

    location: str

    @abstractmethod
    def get(self, key: str, start: int = 0, count: int | None = None) -> bytes | None:
        """A value, or ``count`` bytes of it; a negative ``start`` counts from the end."""

    @abstractmethod
    def stat(self, keys: list[str]) -> list[str | None]:
        """For each key, text that changes when its value does."""

    @abstractmethod
    def children(self, prefix: str) -> list[str]:
        """The names of the folders under a prefix."""

    @abstractmethod
    def zarr_store(self) -> Any:
        """The same bytes for the zarr library, which decodes what we do not."""


class LocalKeys(Keys):
    def __init__(self, path: str) -> None:
        self.location = os.path.abspath(path)

    def get(self, key: str, start: int = 0, count: int | None = None) -> bytes | None:
        try:
            with open(os.path.join(self.location, key), "rb") as file:
                if start:
                    file.seek(start if start > 0 else max(0, os.fstat(file.fileno()).st_size + start))
                return file.read(-1 if count is None else count)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def stat(self, keys: list[str]) -> list[str | None]:
        found: list[str | None] = []
        for key in keys:
            try:
                status = os.stat(os.path.join(self.location, key))
                found.append(f"{status.st_size}:{status.st_mtime_ns}")
            except (FileNotFoundError, NotADirectoryError):
                found.append(None)
        return found

    def children(self, prefix: str) -> list[str]:
        with os.scandir(os.path.join(self.location, prefix)) as entries:
            return sorted(entry.name for entry in entries if entry.is_dir())

    def zarr_store(self) -> Any:
        import zarr

        return zarr.storage.LocalStore(self.location, read_only=True)
