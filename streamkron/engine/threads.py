"""The executor for one machine."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Protocol, TypeVar

from streamkron.core.cancel import watch
from streamkron.engine.machine import blas_threads

Item = TypeVar("Item", contravariant=True)
Outcome = TypeVar("Outcome")


class Work(Protocol[Item, Outcome]):
    def run(self, task: Item) -> Outcome: ...

    def merge(self, first: Outcome, second: Outcome) -> Outcome: ...


class Threads:
    def __init__(self, workers: int, cores: int) -> None:
        self.workers, self.cores = workers, cores

    def outcomes(
        self, work: Work[Any, Outcome], tasks: Sequence[Any], workers: int, ahead: int = 0
    ) -> Iterator[tuple[int, Outcome]]:
        """Yield (number of tasks, their merged outcome) in the tasks' order, so that sums repeat bit for bit.

        ``ahead`` more outcomes than workers may wait in memory for their turn.
        """
        workers = min(workers, len(tasks))
        with blas_threads(max(1, self.cores // max(1, workers))):
            if workers <= 1:
                yield from ((1, work.run(task)) for task in tasks)
            else:
                yield from _in_order(work.run, tasks, workers, ahead)


def _in_order(
    run: Callable[[Any], Outcome], tasks: Sequence[Any], workers: int, ahead: int
) -> Iterator[tuple[int, Outcome]]:
    stop = threading.Event()
    waiting: deque[Future[Outcome]] = deque()
    pool = ThreadPoolExecutor(workers, "streamkron", watch, (stop,))
    try:
        for task in tasks:
            waiting.append(pool.submit(run, task))
            if len(waiting) >= workers + ahead:
                yield 1, waiting.popleft().result()
        while waiting:
            yield 1, waiting.popleft().result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
