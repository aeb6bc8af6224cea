"""The bot's database, one file for each table."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from limitbot.store.audit import AuditTable
from limitbot.store.database import Connection, StoreError
from limitbot.store.inbox import InboxTable
from limitbot.store.limits import LimitTable
from limitbot.store.removals import RemovalTable
from limitbot.store.state import StateTable
from limitbot.store.warnings import WarningTable

__all__ = ["Store", "StoreError", "open_store"]


class Store:
    def __init__(self, db: Connection) -> None:
        self.db = db
        self.transaction = db.transaction
        self.audit = AuditTable(db)
        self.inbox = InboxTable(db)
        self.limits = LimitTable(db)
        self.removals = RemovalTable(db)
        self.state = StateTable(db)
        self.warnings = WarningTable(db)


@asynccontextmanager
async def open_store(location: Path | str, *, read_only: bool = False) -> AsyncIterator[Store]:
    """Open the database, and migrate it unless it is only to be read."""
    db = Connection(location, read_only=read_only)
    await db.open()
    try:
        yield Store(db)
    finally:
        await db.close()
