"""Keeps the bot's account data, which the gate reads, equal to the rules."""

import asyncio
import logging
from collections.abc import Iterable

from limitbot.enforcement.settings import Pace
from limitbot.enforcement.timing import Bell
from limitbot.homeserver import Homeserver, HomeserverError
from limitbot.policy.published import SERVER_KEY, USER_PREFIX, entry_for
from limitbot.policy.rulebook import Rulebook

log = logging.getLogger("limitbot")


class Publisher:
    def __init__(self, homeserver: Homeserver, pace: Pace) -> None:
        self._homeserver = homeserver
        self._pace = pace
        self._book = Rulebook()
        self._lock = asyncio.Lock()
        self._bell = Bell()
        self.unpublished: set[str] = set()

    def start_from(self, book: Rulebook) -> None:
        self._book = book
        self.unpublished.add(SERVER_KEY)

    def follow(self, book: Rulebook, users: Iterable[str]) -> None:
        if entry_for(SERVER_KEY, book) != entry_for(SERVER_KEY, self._book):
            self.unpublished.add(SERVER_KEY)
        self.unpublished.update(USER_PREFIX + user_id for user_id in users)
        self._book = book
        self._bell.ring()

    async def verify(self) -> None:
        """Compare with what Synapse has, which a crash, a restore or a late write can spoil."""
        async with self._lock:
            data = await self._homeserver.accounts.account_data(self._homeserver.bot.id)
            keys = {SERVER_KEY, *(USER_PREFIX + user_id for user_id in self._book.users)}
            keys.update(key for key in data.general if key.startswith(USER_PREFIX))
            wrong = (key for key in keys if data.general.get(key) != entry_for(key, self._book))
            self.unpublished.update(wrong)
        self._bell.ring()

    async def flush(self, *keys: str) -> bool:
        """Whether these entries are now in force. If not, `run` goes on trying."""
        for key in keys:
            # One write at a time, or an older one could land last.
            async with self._lock:
                if key not in self.unpublished:
                    continue
                entry = entry_for(key, self._book)
                try:
                    await self._homeserver.bot.put_account_data(key, entry)
                except HomeserverError as error:
                    log.warning("Could not publish the limits for the gate: %s", error)
                    return False
                if entry == entry_for(key, self._book):
                    self.unpublished.discard(key)
        return True

    async def run(self) -> None:
        while True:
            await self.flush(*sorted(self.unpublished))
            await self._bell.sleep(self._pace.heartbeat if self.unpublished else None)
