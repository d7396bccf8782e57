"""Progress bars: shown in a terminal or a notebook, silent in a pipe."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager


def wants_progress(progress: bool | None) -> bool:
    if progress is not None:
        return progress
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress_bar(shown: bool, label: str, total: int, *, delay: float) -> Iterator[Callable[[int], object]]:
    """Yields a function to call with each number of bytes done."""
    if not shown:
        yield lambda done: None
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # A notebook without widgets gets a text bar.
        from tqdm.auto import tqdm

    class Bar(tqdm):  # type: ignore[misc]
        monitor_interval = 0  # tqdm's monitor thread would outlive the call.

    with Bar(total=total, desc=label, unit="B", unit_scale=True, leave=False, delay=delay) as bar:
        yield bar.update
