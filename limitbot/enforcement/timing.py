"""The clock, and ways of spreading work over time."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")


def now() -> int:
    return time.time_ns() // 1_000_000


class Pacer:
    """Lets callers through in turn, `interval` seconds apart."""

    def __init__(self, interval: float) -> None:
        self._interval = interval
        self._next = 0.0

    async def wait(self) -> None:
        current = time.monotonic()
        turn = max(current, self._next)
        self._next = turn + self._interval
        await asyncio.sleep(turn - current)


class Bell:
    """Wakes a loop early. A ring while the loop is busy cuts its next sleep short."""

    def __init__(self) -> None:
        self._rung = asyncio.Event()

    def ring(self) -> None:
        self._rung.set()

    async def sleep(self, seconds: float | None) -> None:
        # Not wait_for, which can swallow a cancellation before Python 3.12.
        timer = (
            None if seconds is None else asyncio.get_running_loop().call_later(seconds, self.ring)
        )
        try:
            await self._rung.wait()
        finally:
            self._rung.clear()
            if timer:
                timer.cancel()


async def stop(tasks: Iterable["asyncio.Future[Any]"]) -> None:
    running = list(tasks)
    for task in running:
        task.cancel()
    for task in running:
        with suppress(Exception, asyncio.CancelledError):
            await task


async def together(*jobs: Coroutine[Any, Any, T]) -> list[T]:
    """Like `gather`, but when one job fails the others are stopped."""
    tasks = [asyncio.ensure_future(job) for job in jobs]
    try:
        return await asyncio.gather(*tasks)
    except BaseException:
        await stop(tasks)
        raise


async def in_parallel(
    items: Iterable[T], job: Callable[[T], Awaitable[R]], at_once: int = 4
) -> list[R]:
    """The results of `job`, in the order of `items`."""
    listed = list(items)
    todo = enumerate(listed)
    results: dict[int, R] = {}

    async def work() -> None:
        for index, item in todo:
            results[index] = await job(item)

    await together(*(work() for _ in range(min(at_once, len(listed)))))
    return [results[index] for index in range(len(listed))]
