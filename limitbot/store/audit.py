"""The audit trail, and which of its entries the management room has yet to see."""

import re
import time
from collections.abc import AsyncIterator, Iterable
from dataclasses import dataclass
from typing import Literal

from limitbot.store.database import Connection

Route = Literal["chat", "http", "cli", "bot", "gate"]

# PostgreSQL takes no NUL, and neither database takes half a surrogate pair.
_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")
_SELECT = "SELECT id, at, actor, route, action, target, item, detail, event_id FROM audit"


@dataclass(frozen=True)
class Actor:
    name: str
    route: Route
    event_id: str = ""
    """The chat event that asked for it."""


BOT = Actor("limitbot", "bot")


@dataclass(frozen=True)
class Entry:
    id: int
    at: int
    actor: str
    route: str
    action: str
    target: str
    item: str
    detail: str
    event_id: str


class AuditTable:
    def __init__(self, db: Connection) -> None:
        self._db = db

    async def add(
        self,
        actor: Actor,
        action: str,
        target: str = "",
        detail: str = "",
        *,
        item: str = "",
        post: bool = False,
        at: int | None = None,
    ) -> None:
        """With `post`, the entry is also announced in the management room."""
        texts = (actor.name, actor.route, action, target, item, detail, actor.event_id)
        async with self._db.transaction():
            await self._db.execute(
                "INSERT INTO audit (at, actor, route, action, target, item, detail, event_id) "
                "VALUES ($1, $2, $3, $4, $5, $6, $7, $8)",
                at or time.time_ns() // 1_000_000,
                *(_UNSTORABLE.sub("\ufffd", text) for text in texts),
            )
            if post:
                await self._db.execute(f"INSERT INTO unposted VALUES ({self._db.last_id})")

    async def _entries(self, clause: str, *values: object) -> list[Entry]:
        return [Entry(*row) for row in await self._db.rows(f"{_SELECT} {clause}", *values)]

    async def newest(self, target: str | None, before: int | None, most: int) -> list[Entry]:
        clause = "WHERE id < $1 {} ORDER BY id DESC LIMIT $2"
        bounds = (before or 2**62, most)
        if target is None:
            return await self._entries(clause.format(""), *bounds)
        return await self._entries(clause.format("AND target=$3"), *bounds, target)

    async def everything(self) -> AsyncIterator[Entry]:
        after = 0
        while page := await self._entries("WHERE id > $1 ORDER BY id LIMIT 1000", after):
            for entry in page:
                yield entry
            after = page[-1].id

    async def caused_by(self, event_id: str) -> list[Entry]:
        return await self._entries("WHERE event_id=$1 ORDER BY id", event_id)

    async def last_refusal(self, user_id: str) -> Entry | None:
        clause = "WHERE target=$1 AND route='gate' ORDER BY id DESC LIMIT 1"
        return next(iter(await self._entries(clause, user_id)), None)

    async def unposted(self, most: int) -> list[Entry]:
        clause = "WHERE id IN (SELECT audit_id FROM unposted) ORDER BY id LIMIT $1"
        return await self._entries(clause, most)

    async def mark_posted(self, entries: Iterable[Entry]) -> None:
        async with self._db.transaction():
            for entry in entries:
                await self._db.execute("DELETE FROM unposted WHERE audit_id=$1", entry.id)
