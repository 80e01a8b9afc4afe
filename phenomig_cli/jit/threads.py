"""A team of threads for kernels that release the GIL."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Self, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class Team:
    def __init__(self, size: int = 1, stop: threading.Event | None = None) -> None:
        self.size = size
        self.stop = stop or threading.Event()
        self._pool = ThreadPoolExecutor(size)

    def map(self, work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Results in order. Raises KeyboardInterrupt between items once `stop` is set."""

        def unless_stopped(item: Item) -> Result:
            if self.stop.is_set():
                raise KeyboardInterrupt
            return work(item)

        return list((self._pool.map if self.size > 1 else map)(unless_stopped, items))

    def together(self, work: Callable[[int], object], count: int) -> None:
        """Run work(0) … work(count − 1) to their end, the first of them on this thread."""
        others = [self._pool.submit(work, index) for index in range(1, count)]
        try:
            work(0)
        except BaseException:
            wait(others)
            raise
        for other in others:
            other.result()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)
