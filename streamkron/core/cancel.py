"""Lets a worker thread notice that its run has stopped."""

import threading

_local = threading.local()


class Cancelled(Exception):
    """The run that this task belongs to has failed or was interrupted."""


def watch(stop: threading.Event) -> None:
    _local.stop = stop


def check_cancelled() -> None:
    """Call between steps of long work, so that Ctrl-C does not wait for a whole subject."""
    stop = getattr(_local, "stop", None)
    if stop is not None and stop.is_set():
        raise Cancelled
