"""Limits and exemptions."""

from limitbot.policy.rulebook import Limit
from limitbot.store.database import Connection

SERVER = "*"
"""Stands where a user ID would, for the server-wide limits."""


class LimitTable:
    def __init__(self, db: Connection) -> None:
        self._db = db

    async def all(self) -> dict[str, dict[str, Limit]]:
        found: dict[str, dict[str, Limit]] = {}
        query = "SELECT user_id, type, value, set_at FROM limit_setting"
        for target, kind, value, set_at in await self._db.rows(query):
            limit = Limit(kind, value, "server" if target == SERVER else "user", set_at)
            found.setdefault(target, {})[kind] = limit
        return found

    async def of(self, target: str) -> dict[str, int]:
        query = "SELECT type, value FROM limit_setting WHERE user_id=$1"
        return {row["type"]: row["value"] for row in await self._db.rows(query, target)}

    async def put(self, target: str, limit_type: str, value: int, now: int) -> None:
        await self._db.execute(
            "INSERT INTO limit_setting (user_id, type, value, set_at, told) "
            "VALUES ($1, $2, $3, $4, $5) ON CONFLICT (user_id, type) DO UPDATE "
            "SET value=excluded.value, set_at=excluded.set_at, told=excluded.told",
            *(target, limit_type, value, now, target == SERVER),
        )

    async def delete(self, target: str, limit_type: str) -> None:
        query = "DELETE FROM limit_setting WHERE user_id=$1 AND type=$2"
        await self._db.execute(query, target, limit_type)

    async def untold(self) -> set[tuple[str, str]]:
        """The user and type of each limit whose user has not had a notice of it yet."""
        query = "SELECT user_id, type FROM limit_setting WHERE NOT told"
        return {(row["user_id"], row["type"]) for row in await self._db.rows(query)}

    async def mark_told(self, user_id: str, limit: Limit) -> None:
        query = "UPDATE limit_setting SET told=TRUE WHERE user_id=$1 AND type=$2 AND set_at=$3"
        await self._db.execute(query, user_id, limit.type, limit.set_at)

    async def exemptions(self) -> frozenset[str]:
        return frozenset(row[0] for row in await self._db.rows("SELECT pattern FROM exemption"))

    async def add_exemption(self, pattern: str) -> None:
        await self._db.execute("INSERT INTO exemption (pattern) VALUES ($1)", pattern)

    async def delete_exemption(self, pattern: str) -> None:
        await self._db.execute("DELETE FROM exemption WHERE pattern=$1", pattern)
