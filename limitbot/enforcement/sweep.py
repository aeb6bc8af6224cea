"""Finds everyone who needs a look, whatever events were missed."""

import logging
import time
from functools import partial

from limitbot.enforcement.census import Census
from limitbot.enforcement.episodes import Episodes
from limitbot.enforcement.limits import LimitsService
from limitbot.enforcement.queue import Scope, UserQueue
from limitbot.enforcement.settings import Settings
from limitbot.enforcement.timing import Bell, now
from limitbot.homeserver import HomeserverError
from limitbot.policy.kinds import DEVICES
from limitbot.store import Store, StoreError

log = logging.getLogger("limitbot")

# Up to this many users with limits of their own are looked at one by one. More go by the census.
_FEW = 200


def scope_of(kind: str) -> Scope:
    """For a limit type or a kind of episode."""
    return Scope.DEVICES if kind in (DEVICES, "devices", "prune") else Scope.ROOMS


class Sweeper:
    def __init__(
        self,
        settings: Settings,
        store: Store,
        limits: LimitsService,
        census: Census,
        episodes: Episodes,
        queue: UserQueue,
    ) -> None:
        self._settings = settings
        self._store = store
        self._limits = limits
        self._census = census
        self._episodes = episodes
        self._queue = queue
        self._bell = Bell()
        self._requested = True
        self._sweeping = False
        self.finished_at: int | None = None
        self.seconds = 0.0
        self.completed = 0

    @property
    def busy(self) -> bool:
        return self._requested or self._sweeping

    def request(self) -> None:
        self._requested = True
        self._bell.ring()

    async def run(self) -> None:
        pace, interval = self._settings.pace, self._settings.sweep_interval / 1000
        retry = pace.first_retry
        wait: float | None = 0
        while True:
            await self._bell.sleep(wait)
            began = time.monotonic()
            self._requested, self._sweeping = False, True
            try:
                await self._sweep()
            except (HomeserverError, StoreError) as error:
                log.warning("The sweep failed, trying again in %.0f s: %s", retry, error)
                wait, retry = retry, min(retry * 2, pace.longest_retry)
                continue
            self.finished_at, self.seconds = now(), time.monotonic() - began
            self.completed += 1
            self._sweeping = False
            wait, retry = interval or None, pace.first_retry

    async def _sweep(self) -> None:
        add, book = self._queue.add, await self._limits.refresh()
        for user_id, _ in self._limits.untold:
            add(user_id, Scope.NEWS)
        for user_id, kind in await self._store.warnings.open():
            add(user_id, scope_of(kind))
        for kind, users in self._episodes.over.items():
            for user_id in list(users):
                add(user_id, scope_of(kind))
        for user_id in await self._store.removals.users():
            add(user_id, Scope.ALL)
        await self._limits.publisher.verify()

        lowest = {kind: limit.value for kind, limit in book.server_wide().items()}
        by_census = self._census.through_gate and len(book.users) > _FEW
        for user_id, own in book.users.items():
            for limit in own.values():
                if by_census:
                    lowest[limit.type] = min(limit.value, lowest.get(limit.type, limit.value))
                else:
                    add(user_id, scope_of(limit.type))
        for limit_type, value in lowest.items():
            look = partial(add, scope=scope_of(limit_type))
            scan = self._census.scan(
                book, limit_type, value + 1, only_limited=True, on_failure=look
            )
            async for subject, used in scan:
                effective = book.effective(subject).get(limit_type)
                if effective and used > effective.value:
                    look(subject.user_id)
