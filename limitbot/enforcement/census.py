"""Counts rooms or devices for every user: by the gate's SQL, or else over the admin API."""

from collections.abc import AsyncIterator, Awaitable, Callable

from limitbot.enforcement.observer import RoomObserver
from limitbot.enforcement.timing import in_parallel
from limitbot.homeserver import Homeserver, HomeserverError, Refused
from limitbot.policy.devices import counted
from limitbot.policy.kinds import DEVICES
from limitbot.policy.rooms import count
from limitbot.policy.rulebook import Rulebook, Subject

Progress = Callable[[int], Awaitable[None]]
"""Told how many accounts have been looked at so far."""

# Synapse answers these on one core, so more at once would only make its clients wait.
_AT_ONCE = 3
_STEP = 200


class Census:
    def __init__(self, homeserver: Homeserver, observer: RoomObserver) -> None:
        self._homeserver = homeserver
        self._observer = observer
        self.through_gate = False

    async def scan(
        self,
        book: Rulebook,
        limit_type: str,
        at_least: int,
        progress: Progress | None = None,
        *,
        only_limited: bool = False,
        on_failure: Callable[[str], None] | None = None,
    ) -> AsyncIterator[tuple[Subject, int]]:
        """The active users who count `at_least`, with their counts.

        `only_limited` allows users to be skipped whom `book` gives no such limit.
        With `on_failure`, a user who can't be read is handed to it and the scan goes on.
        """
        done = 0
        if self.through_gate:
            try:
                async for page in self._homeserver.gate.census(limit_type, at_least):
                    for user_id, used, admin, appservice in page.users:
                        if not book.never_limited(user_id):
                            yield Subject(user_id, admin, appservice), used
                    done += page.scanned
                    if progress:
                        await progress(done)
                return
            except Refused:
                # The gate may have been taken out since the last heartbeat.
                if done:
                    raise

        async def measure(user_id: str) -> tuple[Subject, int] | None:
            try:
                used = await self._count(user_id, limit_type, at_least, book)
                if used < at_least:
                    return None
                return await self._homeserver.accounts.subject(user_id), used
            except HomeserverError:
                if not on_failure:
                    raise
                on_failure(user_id)
                return None

        async for accounts in self._homeserver.accounts.pages():
            users = [
                each.name
                for each in accounts.users
                if not book.never_limited(each.name)
                and (
                    not only_limited or limit_type in book.effective(Subject(each.name, each.admin))
                )
            ]
            for start in range(0, len(users), _STEP):
                for found in await in_parallel(users[start : start + _STEP], measure, _AT_ONCE):
                    if found:
                        yield found
                if progress:
                    await progress(done + min(start + _STEP, len(users)))
            done += len(accounts.users)

    async def _count(self, user_id: str, limit_type: str, at_least: int, book: Rulebook) -> int:
        """Exact from `at_least` up."""
        if limit_type == DEVICES:
            return len(counted(await self._homeserver.devices.of(user_id)))
        joined = await self._homeserver.rooms.joined(user_id)
        if len(joined) < at_least:
            return len(joined)
        return count(await self._observer.rooms(user_id, joined, book), limit_type)
