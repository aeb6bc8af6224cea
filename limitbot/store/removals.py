"""Removals, from just before the call to Synapse until the user has been told."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal
from uuid import uuid4

from limitbot.store.database import Connection

Action = Literal[
    "join.undone", "invite.declined", "knock.withdrawn", "room.removed", "device.removed"
]


@dataclass(frozen=True)
class Removal:
    user_id: str
    action: Action
    item: str
    name: str | None
    reason: str
    started_at: int
    # When the user joined. It tells this membership from a later one of the same room.
    joined_at: int = 0
    done: bool = False
    id: str = field(default_factory=lambda: uuid4().hex)


class RemovalTable:
    def __init__(self, db: Connection) -> None:
        self._db = db

    async def of(self, user_id: str) -> list[Removal]:
        query = "SELECT * FROM removal WHERE user_id=$1 ORDER BY started_at, id"
        return [
            Removal(
                user_id,
                row["action"],
                started_at=row["started_at"],
                done=bool(row["done"]),
                id=row["id"],
                **json.loads(row["facts"]),
            )
            for row in await self._db.rows(query, user_id)
        ]

    async def users(self) -> list[str]:
        return [row[0] for row in await self._db.rows("SELECT DISTINCT user_id FROM removal")]

    async def add(self, removal: Removal) -> None:
        facts = {key: getattr(removal, key) for key in ("item", "name", "reason", "joined_at")}
        await self._db.execute(
            "INSERT INTO removal (id, user_id, action, facts, started_at, done) "
            "VALUES ($1, $2, $3, $4, $5, FALSE)",
            *(removal.id, removal.user_id, removal.action, json.dumps(facts), removal.started_at),
        )

    async def mark_done(self, removal: Removal) -> None:
        await self._db.execute("UPDATE removal SET done=TRUE WHERE id=$1", removal.id)

    async def delete(self, removals: Iterable[Removal]) -> None:
        async with self._db.transaction():
            for removal in removals:
                await self._db.execute("DELETE FROM removal WHERE id=$1", removal.id)
