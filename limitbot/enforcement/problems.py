"""Faults that an admin has to mend. Each is told once when it starts and once when it ends."""

import logging

from limitbot.enforcement.timing import Bell
from limitbot.store import Store, StoreError
from limitbot.store.audit import BOT
from limitbot.text.markup import printable

log = logging.getLogger("limitbot")


class Held(Exception):
    """Work that can't go on until a problem is mended. Mending it starts a sweep."""


class Problems:
    def __init__(self, store: Store, news: Bell) -> None:
        self._store = store
        self._news = news
        self.open: dict[str, str] = {}

    async def report(self, key: str, description: str, *, post: bool = True) -> bool:
        """Whether the problem is a new one."""
        if key in self.open:
            return False
        self.open[key] = description
        log.error("%s", printable(description))
        await self._record("problem", key, description, post)
        return True

    async def mended(self, key: str, description: str, *, post: bool = True) -> bool:
        """Whether there was such a problem."""
        if self.open.pop(key, None) is None:
            return False
        log.info("%s", description)
        await self._record("problem.mended", key, description, post)
        return True

    async def _record(self, action: str, key: str, description: str, post: bool) -> None:
        if not post:
            return
        try:
            await self._store.audit.add(BOT, action, "", description, item=key, post=True)
        except StoreError as error:
            log.error("Could not record that in the audit trail: %s", error)
        self._news.ring()
