"""The queue of users to look at."""

import asyncio
import logging
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from enum import Flag, auto

from limitbot.enforcement.problems import Held
from limitbot.enforcement.settings import Pace
from limitbot.enforcement.timing import now, stop
from limitbot.homeserver import HomeserverError, Throttled
from limitbot.store import StoreError
from limitbot.text.markup import printable

log = logging.getLogger("limitbot")

_AT_ONCE = 12
_BACKLOG_AT_ONCE = 3


class Scope(Flag):
    NEWS = auto()
    ROOMS = auto()
    DEVICES = auto()
    ALL = NEWS | ROOMS | DEVICES


Look = Callable[[str, Scope], Awaitable[int | None]]
"""Reconciles one scope of one user, and returns when to look again."""


class UserQueue:
    """Merges repeats, runs no user twice at once, and keeps places free for urgent users."""

    def __init__(self, look: Look, pace: Pace, on_failure: Callable[[], None]) -> None:
        self._look = look
        self._pace = pace
        self._on_failure = on_failure
        self._open = False
        self._wanted: dict[str, Scope] = {}
        self._urgent: OrderedDict[str, None] = OrderedDict()
        self._backlog: OrderedDict[str, None] = OrderedDict()
        self._running: dict[str, asyncio.Task[None]] = {}
        self._backlog_running = 0
        self._urgent_again: set[str] = set()
        self._timers: dict[tuple[str, Scope], asyncio.TimerHandle] = {}
        self._throttled: set[tuple[str, Scope]] = set()
        self.failing: dict[tuple[str, Scope], tuple[int, str]] = {}
        """How many times in a row a look has failed, and the last reason."""

    def __len__(self) -> int:
        return len(self._wanted) + sum(user not in self._wanted for user in self._running)

    def add(self, user_id: str, scope: Scope, *, urgent: bool = False) -> None:
        self._wanted[user_id] = self._wanted.get(user_id, scope) | scope
        if user_id in self._running:
            if urgent:
                self._urgent_again.add(user_id)
        elif urgent:
            self._backlog.pop(user_id, None)
            self._urgent[user_id] = None
        elif user_id not in self._urgent:
            self._backlog[user_id] = None
        self._dispatch()

    async def run(self) -> None:
        self._open = True
        try:
            self._dispatch()
            await asyncio.Future()
        finally:
            self._open = False
            for timer in self._timers.values():
                timer.cancel()
            await stop(self._running.values())

    def _dispatch(self) -> None:
        while self._open and len(self._running) < _AT_ONCE:
            urgent = bool(self._urgent)
            if not urgent and not (self._backlog and self._backlog_running < _BACKLOG_AT_ONCE):
                return
            user_id, _ = (self._urgent if urgent else self._backlog).popitem(last=False)
            self._backlog_running += not urgent
            work = self._work(user_id, self._wanted.pop(user_id), urgent)
            self._running[user_id] = asyncio.create_task(work)

    async def _work(self, user_id: str, scopes: Scope, urgent: bool) -> None:
        try:
            for scope in (Scope.NEWS, Scope.ROOMS, Scope.DEVICES):
                if scope in scopes and (user_id, scope) not in self._throttled:
                    await self._attempt(user_id, scope)
        finally:
            del self._running[user_id]
            self._backlog_running -= not urgent
            if user_id in self._wanted:
                (self._urgent if user_id in self._urgent_again else self._backlog)[user_id] = None
            self._urgent_again.discard(user_id)
            self._dispatch()

    async def _attempt(self, user_id: str, scope: Scope) -> None:
        key = (user_id, scope)
        if timer := self._timers.pop(key, None):
            timer.cancel()
        delay = None
        try:
            if (again := await self._look(user_id, scope)) is not None:
                delay = max(0, again - now()) / 1000
            self.failing.pop(key, None)
        except Held:
            self.failing.pop(key, None)
        except Exception as error:
            failures = self.failing.get(key, (0, ""))[0] + 1
            self.failing[key] = (failures, str(error))
            delay = min(
                self._pace.first_retry * 2 ** min(failures - 1, 20), self._pace.longest_retry
            )
            if isinstance(error, Throttled):
                delay = max(delay, error.retry_after)
                self._throttled.add(key)
            log.warning(
                "Could not reconcile %s, trying again in %.0f s: %s",
                *(printable(user_id), delay, printable(str(error))),
                exc_info=not isinstance(error, HomeserverError | StoreError),
            )
            self._on_failure()
        if delay is not None:
            self._timers[key] = asyncio.get_running_loop().call_later(delay, self._due, *key)

    def _due(self, user_id: str, scope: Scope) -> None:
        del self._timers[user_id, scope]
        self._throttled.discard((user_id, scope))
        self.add(user_id, scope)
