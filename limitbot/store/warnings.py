"""Open warnings."""

import json
from typing import Any

from limitbot.policy.episodes import Episode, Kind
from limitbot.store.database import Connection


def _episode(row: Any) -> Episode:
    items, terms = tuple(json.loads(row["items"])), frozenset(json.loads(row["terms"]))
    notes = json.loads(row["notes"])
    return Episode(row["user_id"], row["kind"], row["txn_id"], items, terms, row["deadline"], notes)


class WarningTable:
    def __init__(self, db: Connection) -> None:
        self._db = db

    async def get(self, user_id: str, kind: Kind) -> Episode | None:
        query = "SELECT * FROM warning WHERE user_id=$1 AND kind=$2"
        return next(map(_episode, await self._db.rows(query, user_id, kind)), None)

    async def of(self, user_id: str) -> list[Episode]:
        query = "SELECT * FROM warning WHERE user_id=$1 ORDER BY kind"
        return [_episode(row) for row in await self._db.rows(query, user_id)]

    async def open(self) -> list[tuple[str, Kind]]:
        return [
            (row[0], row[1]) for row in await self._db.rows("SELECT user_id, kind FROM warning")
        ]

    async def summary(self) -> tuple[int, int, int | None]:
        """How many were delivered, how many not yet, and the nearest deadline."""
        query = "SELECT COUNT(deadline), COUNT(*) - COUNT(deadline), MIN(deadline) FROM warning"
        delivered, undelivered, nearest = (await self._db.rows(query))[0]
        return delivered, undelivered, nearest

    async def put(self, episode: Episode) -> None:
        await self._db.execute(
            "INSERT INTO warning (user_id, kind, txn_id, items, terms, notes, deadline) "
            "VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT (user_id, kind) DO UPDATE "
            "SET txn_id=excluded.txn_id, items=excluded.items, terms=excluded.terms, "
            "notes=excluded.notes, deadline=excluded.deadline",
            *(episode.user_id, episode.kind, episode.txn_id, json.dumps(episode.items)),
            *(json.dumps(sorted(episode.terms)), json.dumps(episode.notes), episode.deadline),
        )

    async def update(self, episode: Episode) -> None:
        """Unlike `put`, this can't bring back an episode that was ended in the meantime."""
        await self._db.execute(
            "UPDATE warning SET deadline=$1, notes=$2 WHERE user_id=$3 AND txn_id=$4",
            *(episode.deadline, json.dumps(episode.notes), episode.user_id, episode.txn_id),
        )

    async def delete(self, episode: Episode) -> None:
        query = "DELETE FROM warning WHERE user_id=$1 AND txn_id=$2"
        await self._db.execute(query, episode.user_id, episode.txn_id)
