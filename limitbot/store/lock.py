"""Keeps a second bot off the database."""

import asyncio
import fcntl
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any

from limitbot.store.database import StoreError, connect_postgres

_ADVISORY_LOCK = int.from_bytes(b"limitbot", "big")
_TAKEN = "another limitbot is already running on this database. Stop it first."


@asynccontextmanager
async def sole_owner(
    location: Path | str,
) -> AsyncIterator[Callable[[], Coroutine[Any, Any, None]]]:
    """Hold a lock that dies with the process. Yields a task that raises if another bot takes it."""
    if isinstance(location, Path):
        try:
            file = open(f"{location.resolve()}.lock", "a")  # noqa: SIM115
        except OSError as error:
            raise StoreError(f"can't write in {location.parent}: {error.strerror}") from error
        with file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise StoreError(_TAKEN) from None
            yield _forever
        return

    connection = await connect_postgres(location)

    async def take() -> None:
        if not await connection.fetchval("SELECT pg_try_advisory_lock($1)", _ADVISORY_LOCK):
            raise StoreError(_TAKEN)

    async def keep() -> None:
        # A restart of PostgreSQL drops the lock along with the connection.
        nonlocal connection
        while True:
            await asyncio.sleep(1)
            if connection.is_closed():
                try:
                    connection = await connect_postgres(location)
                except StoreError:
                    continue
                await take()

    try:
        await take()
        yield keep
    finally:
        await connection.close()


async def _forever() -> None:
    await asyncio.Future()
