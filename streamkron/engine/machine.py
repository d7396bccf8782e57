"""What this machine can spare, and control of the BLAS threads."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

_CGROUP = Path("/sys/fs/cgroup")


def _cgroup_folders() -> list[Path]:
    """Our control groups and their ancestors: a scheduler's limit may sit on any of them."""
    folders = [_CGROUP, _CGROUP / "memory"]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers in ("", "memory"):
                own = _CGROUP / controllers / group.lstrip("/")
                folders += [own, *(parent for parent in own.parents if parent.is_relative_to(_CGROUP))]
    return list(dict.fromkeys(folders))


def cores() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for folder in _cgroup_folders():
        with suppress(OSError, ValueError):
            quota, period = (folder / "cpu.max").read_text().split()
            count = min(count, max(1, int(quota) // int(period)))
    return count


def _field(path: Path, name: str) -> int:
    return next((int(line.split()[1]) for line in path.read_text().splitlines() if line.startswith(name)), 0)


def free_memory() -> int:
    free = 4 * 10**9
    with suppress(OSError, ValueError, AttributeError):
        free = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2
    with suppress(OSError):
        free = _field(Path("/proc/meminfo"), "MemAvailable") * 1024 or free
    for folder in _cgroup_folders():
        for limit, usage in (
            ("memory.max", "memory.current"),
            ("memory.limit_in_bytes", "memory.usage_in_bytes"),
        ):
            with suppress(OSError, ValueError):
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                # Usage includes the page cache, which the system gives back on demand.
                cache = sum(_field(folder / "memory.stat", name) for name in ("inactive_file", "active_file"))
                free = min(free, room + cache)
    return free


class _BlasThreads:
    """The limit is global to the process, so overlapping users share it and the last one restores it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.limits: list[int] = []
        self.original: dict[str, tuple[Any, int]] = {}
        self.libraries: list[Any] = []
        self.modules = 0

    def _apply(self) -> None:
        if self.modules != len(sys.modules):  # Finding the libraries is slow, and only an import adds one.
            from threadpoolctl import ThreadpoolController

            self.libraries = ThreadpoolController().select(user_api="blas").lib_controllers
            self.modules = len(sys.modules)
        for library in self.libraries:
            _, before = self.original.setdefault(library.filepath, (library, library.num_threads))
            library.set_num_threads(min([before, *self.limits]))
        if not self.limits:
            self.original.clear()

    @contextmanager
    def at_most(self, threads: int) -> Iterator[None]:
        with self.lock:
            self.limits.append(threads)
            self._apply()
        try:
            yield
        finally:
            with self.lock:
                self.limits.remove(threads)
                self._apply()


blas_threads = _BlasThreads().at_most
