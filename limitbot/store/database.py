"""The connection: one way to query SQLite and PostgreSQL, and one kind of error."""

import asyncio
import logging
import os
import sqlite3
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from mautrix.util.async_db import Database, DatabaseException
from yarl import URL

from limitbot.store.migrations import migrations

_FAILURES: tuple[type[Exception], ...] = (sqlite3.Error, OSError, asyncio.TimeoutError)
try:
    import asyncpg
except ImportError:
    asyncpg = None
else:
    _FAILURES += (asyncpg.PostgresError, asyncpg.InterfaceError)

_OPEN_FAILURES: tuple[type[Exception], ...] = (DatabaseException, *_FAILURES)
_in_transaction: ContextVar[bool] = ContextVar("limitbot_in_transaction", default=False)


class StoreError(Exception):
    """The database did not do what was asked. The message is fit to show an admin."""


def _postgres_required() -> None:
    if asyncpg is None:
        raise StoreError('PostgreSQL needs the extra "postgres": pip install ".[postgres]"')


async def connect_postgres(url: str) -> Any:
    """A connection of its own, outside the pool."""
    _postgres_required()
    try:
        return await asyncpg.connect(url, timeout=10)
    except ValueError:
        # Not the error's own text, which can quote a piece of the password.
        raise StoreError("the PostgreSQL URL is malformed. Percent-encode its password.") from None
    except _FAILURES as error:
        raise StoreError(f"can't connect to PostgreSQL: {error}") from error


async def schema_version(location: Path | str) -> int:
    """The stored version, 0 for a new database. Writes nothing, and refuses a newer one."""
    query = "SELECT COALESCE(MAX(version), 0) FROM version"
    try:
        if isinstance(location, str):
            connection = await connect_postgres(location)
            try:
                exists = await connection.fetchval("SELECT to_regclass('version')")
                version = await connection.fetchval(query) if exists else 0
            finally:
                await connection.close()
        elif location.exists():
            with closing(sqlite3.connect(f"{location.as_uri()}?mode=ro", uri=True)) as file:
                exists = file.execute("SELECT 1 FROM sqlite_master WHERE name='version'").fetchone()
                version = file.execute(query).fetchone()[0] if exists else 0
        else:
            version = 0
    except _FAILURES as error:
        raise StoreError(f"can't read the database: {error}") from error
    if version > len(migrations.upgrades):
        raise StoreError(
            f"the database is from a newer limitbot (schema {version}; this release knows "
            f"{len(migrations.upgrades)}). Upgrade limitbot, or restore a backup."
        )
    return int(version)


class Connection:
    """`location` is a path for SQLite and a URL for PostgreSQL."""

    def __init__(self, location: Path | str, *, read_only: bool = False) -> None:
        self._location = location
        self._sqlite = isinstance(location, Path)
        self.last_id = "last_insert_rowid()" if self._sqlite else "lastval()"
        arguments: dict[str, Any]
        if isinstance(location, Path):
            url = URL.build(scheme="sqlite", path=str(location))
            # FULL, because a confirmed limit has to survive a power cut. It comes last because
            # mautrix leaves the last cursor open, and the others return a row.
            mode = ["journal_mode", "query_only = ON"] if read_only else ["journal_mode = WAL"]
            pragmas = ["busy_timeout = 3000", *mode, "synchronous = FULL"]
            arguments = {"init_commands": [f"PRAGMA {pragma}" for pragma in pragmas]}
        else:
            _postgres_required()
            url = URL(location)
            arguments = {"min_size": 1, "max_size": 4, "command_timeout": 10}
        self.mautrix = Database.create(
            url,
            db_args=arguments,
            upgrade_table=None if read_only else migrations,
            log=logging.getLogger("mau.db"),
            ignore_foreign_tables=False,
        )

    async def open(self) -> None:
        await schema_version(self._location)
        try:
            if isinstance(self._location, Path) and not self._location.exists():
                os.close(os.open(self._location, os.O_CREAT | os.O_WRONLY, 0o600))
            await self.mautrix.start()
        except _OPEN_FAILURES as error:
            await self.close()
            raise StoreError(f"can't open the database: {error}") from error

    async def close(self) -> None:
        await self.mautrix.stop()

    @asynccontextmanager
    async def _acquire(self) -> AsyncIterator[Any]:
        connection: Any
        try:
            async with self.mautrix.acquire() as connection:
                yield connection
        except _FAILURES as error:
            raise StoreError(str(error) or type(error).__name__) from error

    @asynccontextmanager
    async def transaction(self) -> AsyncIterator[None]:
        """All queries inside share one connection, so start no task and call no server there.

        mautrix's own transactions stay open when a task is cancelled or the commit fails.
        """
        if _in_transaction.get():
            yield
            return
        async with self._acquire() as connection:
            token = _in_transaction.set(True)
            try:
                await connection.execute("BEGIN IMMEDIATE" if self._sqlite else "BEGIN")
                yield
                await connection.execute("COMMIT")
            except BaseException:
                with suppress(*_FAILURES):  # The failure may have ended the transaction already.
                    await connection.execute("ROLLBACK")
                raise
            finally:
                _in_transaction.reset(token)

    async def execute(self, query: str, *values: object) -> None:
        async with self._acquire() as connection:
            await connection.execute(query, *values)

    async def rows(self, query: str, *values: object) -> list[Any]:
        async with self._acquire() as connection:
            return list(await connection.fetch(query, *values))

    async def value(self, query: str, *values: object) -> Any:
        rows = await self.rows(query, *values)
        return rows[0][0] if rows else None
