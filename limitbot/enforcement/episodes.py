"""Warn, wait, and only then let anything be removed."""

from collections.abc import Awaitable, Callable
from dataclasses import replace
from uuid import uuid4

from cachetools import LRUCache

from limitbot.enforcement.courier import Courier
from limitbot.enforcement.problems import Held
from limitbot.enforcement.timing import Bell, now
from limitbot.policy.episodes import Episode, Kind
from limitbot.store import Store
from limitbot.store.audit import BOT
from limitbot.text import words
from limitbot.text.markup import Message


class Episodes:
    def __init__(self, store: Store, courier: Courier, news: Bell) -> None:
        self._store = store
        self._courier = courier
        self._news = news
        self._rehearsed: LRUCache[tuple[str, Kind], str] = LRUCache(20_000)
        self.over: dict[Kind, set[str]] = {"rooms": set(), "devices": set()}

    def note_over(self, user_id: str, kind: Kind, over: bool) -> None:
        if over:
            self.over[kind].add(user_id)
        else:
            self.over[kind].discard(user_id)
            self._rehearsed.pop((user_id, kind), None)

    async def warn(
        self,
        earlier: Episode | None,
        wanted: Episode,
        grace: int,
        compose: Callable[[], Awaitable[Message]],
        summary: str,
    ) -> int:
        """Returns the deadline, which runs from when Synapse accepted the warning."""
        # Only a retry of the very same warning may reuse the ID: Synapse would not send it again.
        if earlier and earlier.deadline is None and _subject(earlier) == _subject(wanted):
            episode = replace(wanted, txn_id=earlier.txn_id)
        else:
            episode = replace(wanted, txn_id=f"warning-{uuid4().hex}")
        await self._store.warnings.put(episode)
        self._courier.require_on()
        await self._courier.send(episode.user_id, await compose(), episode.txn_id)
        deadline = now() + grace
        detail = f"Warned: {summary}. Deadline {words.moment(deadline, seconds=True)}."
        async with self._store.transaction():
            await self._store.warnings.update(replace(episode, deadline=deadline))
            await self._store.audit.add(BOT, "warning", episode.user_id, detail, item=episode.kind)
        return deadline

    async def require_notices(self) -> None:
        """Before a removal: the user has to be told of it."""
        self._courier.require_on()
        if not await self._courier.probe():
            raise Held

    async def end(self, episode: Episode | None) -> None:
        if not episode:
            return
        async with self._store.transaction():
            await self._store.warnings.delete(episode)
            if episode.deadline is not None:
                detail = "Warning ended: nothing is left to remove."
                await self._store.audit.add(
                    BOT, "warning.ended", episode.user_id, detail, item=episode.kind
                )
        if episode.deadline is None:
            await self._courier.give_up(episode.user_id)

    async def rehearse(self, user_id: str, kind: Kind, would: str) -> None:
        """Show the admins what would happen, once for each distinct plan."""
        if self._rehearsed.get((user_id, kind)) != would:
            await self._store.audit.add(BOT, "not_enforced", user_id, would, item=kind, post=True)
            self._rehearsed[user_id, kind] = would
            self._news.ring()


def _subject(episode: Episode) -> tuple[object, ...]:
    return episode.terms, episode.items
