"""Events from the management room. Each is stored before Synapse is told that it arrived."""

import json
from dataclasses import dataclass
from typing import Any

from limitbot.store.database import Connection


@dataclass(frozen=True)
class Letter:
    event: dict[str, Any]
    reply: dict[str, Any] | None
    """Set once the command has run."""

    @property
    def id(self) -> str:
        return str(self.event["event_id"])


class InboxTable:
    def __init__(self, db: Connection) -> None:
        self._db = db

    async def add(self, events: list[dict[str, Any]], now: int) -> None:
        async with self._db.transaction():
            for event in events:
                await self._db.execute(
                    "INSERT INTO inbox (event_id, sent_at, received_at, event) "
                    "VALUES ($1, $2, $3, $4) ON CONFLICT (event_id) DO NOTHING",
                    *(event["event_id"], event["origin_server_ts"], now, json.dumps(event)),
                )

    async def open(self, most: int) -> list[Letter]:
        query = "SELECT event, reply FROM inbox WHERE event IS NOT NULL ORDER BY id LIMIT $1"
        return [
            Letter(json.loads(event), reply and json.loads(reply))
            for event, reply in await self._db.rows(query, most)
        ]

    async def overtaken(self, sent_at: int, target: str) -> bool:
        """Whether a command that was sent later has already changed something for this target."""
        query = (
            "SELECT 1 FROM inbox i JOIN audit a ON a.event_id=i.event_id "
            "WHERE i.sent_at > $1 AND a.target=$2 AND a.action NOT LIKE 'command%' LIMIT 1"
        )
        return bool(await self._db.value(query, sent_at, target))

    async def set_reply(self, event_id: str, reply: dict[str, Any]) -> None:
        query = "UPDATE inbox SET reply=$1 WHERE event_id=$2"
        await self._db.execute(query, json.dumps(reply), event_id)

    async def close(self, event_id: str) -> None:
        """Keep only the ID, by which a repeat is known."""
        await self._db.execute(
            "UPDATE inbox SET event=NULL, reply=NULL WHERE event_id=$1", event_id
        )

    async def forget(self, before: int) -> None:
        await self._db.execute("DELETE FROM inbox WHERE event IS NULL AND received_at < $1", before)
