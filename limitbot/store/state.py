"""Single values that have to survive a restart, as JSON."""

import json
from typing import Any

from limitbot.store.database import Connection


class StateTable:
    def __init__(self, db: Connection) -> None:
        self._db = db

    async def get(self, key: str, default: Any = None) -> Any:
        value = await self._db.value("SELECT value FROM state WHERE key=$1", key)
        return default if value is None else json.loads(value)

    async def put(self, key: str, value: object) -> None:
        await self._db.execute(
            "INSERT INTO state (key, value) VALUES ($1, $2) "
            "ON CONFLICT (key) DO UPDATE SET value=excluded.value",
            *(key, json.dumps(value)),
        )

    async def delete(self, key: str) -> None:
        await self._db.execute("DELETE FROM state WHERE key=$1", key)
