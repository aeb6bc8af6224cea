"""Changes to the stored rules. Each is committed together with its audit entry."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from uuid import uuid4

from limitbot.enforcement.timing import now
from limitbot.policy.episodes import rests_on_shared_limit
from limitbot.policy.errors import InvalidInput
from limitbot.policy.users import matcher
from limitbot.store import Store
from limitbot.store.audit import Actor
from limitbot.text.words import amount

REVISION = "revision"
PAUSED = "paused"
WIDENED_AT = "widened_at"
MAX_EXEMPTIONS = 1000
"""The gate reads the whole list for each request."""


class Editor:
    def __init__(self, store: Store, actor: Actor) -> None:
        self._store = store
        self._actor = actor
        self.changes = 0

    async def _record(self, action: str, target: str, detail: str, item: str = "") -> None:
        self.changes += 1
        post = self._actor.route != "chat"
        await self._store.audit.add(self._actor, action, target, detail, item=item, post=post)

    async def set(self, target: str, limit_type: str, value: int) -> int | None:
        """Returns the value before."""
        before = (await self._store.limits.of(target)).get(limit_type)
        if before != value:
            await self._store.limits.put(target, limit_type, value, now())
            was = "" if before is None else f" (was {before:,})"
            detail = f"Limit set to {amount(value, limit_type)}{was}."
            await self._record("limit.set", target, detail, limit_type)
        return before

    async def unset(self, target: str, limit_type: str | None) -> dict[str, int]:
        """Remove one type, or all. Returns what was removed."""
        own = await self._store.limits.of(target)
        removed = {kind: value for kind, value in own.items() if limit_type in (kind, None)}
        for kind, value in removed.items():
            await self._store.limits.delete(target, kind)
            detail = f"Limit of {amount(value, kind)} removed."
            await self._record("limit.unset", target, detail, kind)
        return removed

    async def exempt(self, pattern: str) -> bool:
        patterns = await self._store.limits.exemptions()
        if pattern in patterns:
            return False
        if len(patterns) >= MAX_EXEMPTIONS:
            raise InvalidInput(f"There can be at most {MAX_EXEMPTIONS:,} exemptions. Use globs.")
        await self._store.limits.add_exemption(pattern)
        await self._record("exempt.add", pattern, "Exempted from server-wide limits.")
        # Ended here, so that an exemption taken back a moment later still means a new warning.
        matches = matcher(frozenset({pattern}))
        for user_id, kind in await self._store.warnings.open():
            episode = await self._store.warnings.get(user_id, kind) if matches(user_id) else None
            if episode and rests_on_shared_limit(episode):
                await self._store.warnings.delete(episode)
                await self._store.audit.add(
                    self._actor, "warning.ended", user_id, "Warning ended: exempted.", item=kind
                )
        return True

    async def unexempt(self, pattern: str) -> bool:
        if pattern not in await self._store.limits.exemptions():
            return False
        await self._store.limits.delete_exemption(pattern)
        await self._store.state.put(WIDENED_AT, now())
        await self._record("exempt.remove", pattern, "Exemption removed.")
        return True

    async def set_paused(self, paused: bool) -> bool:
        if await self._store.state.get(PAUSED, False) == paused:
            return False
        await self._store.state.put(PAUSED, paused)
        await self._store.state.put(WIDENED_AT, now())
        if paused:
            await self._record("pause", "", "Enforcement paused.")
        else:
            await self._record("resume", "", "Enforcement resumed.")
        return True


@asynccontextmanager
async def edit(store: Store, actor: Actor) -> AsyncIterator[Editor]:
    """All or nothing. The new revision tells a running bot that another process made a change."""
    async with store.transaction():
        editor = Editor(store, actor)
        yield editor
        if editor.changes:
            await store.state.put(REVISION, uuid4().hex)
