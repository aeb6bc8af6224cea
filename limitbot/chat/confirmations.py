"""Commands that wait for their admin's word. They survive a restart."""

from dataclasses import asdict, dataclass, replace

from limitbot.enforcement.timing import now
from limitbot.policy.errors import InvalidInput
from limitbot.store import Store

VALID_FOR = 10 * 60 * 1000
_KEY = "confirmations"


@dataclass(frozen=True)
class Pending:
    words: list[str]
    asked_at: int
    asked_by: str
    """The ID of the command's event."""
    sent_at: int
    """That event's time, by its server's clock."""
    prompt_id: str | None = None
    answered_by: str | None = None


class Confirmations:
    """Each admin has at most one."""

    def __init__(self, store: Store) -> None:
        self._store = store

    async def _all(self) -> dict[str, Pending]:
        stored = await self._store.state.get(_KEY, {})
        return {admin: Pending(**fields) for admin, fields in stored.items()}

    async def put(self, admin: str, pending: Pending | None) -> None:
        async with self._store.transaction():
            stored = await self._store.state.get(_KEY, {})
            if stored.pop(admin, None) or pending:
                await self._store.state.put(
                    _KEY, stored | ({admin: asdict(pending)} if pending else {})
                )

    async def prompted(self, admin: str, asked_by: str, prompt_id: str | None) -> None:
        pending = (await self._all()).get(admin)
        if pending and pending.asked_by == asked_by:
            await self.put(admin, replace(pending, prompt_id=prompt_id))

    async def owner(self, prompt_id: str) -> str | None:
        owners = (
            admin for admin, each in (await self._all()).items() if each.prompt_id == prompt_id
        )
        return next(owners, None)

    async def claim(self, admin: str, event_id: str, sent_at: int) -> list[str]:
        """The waiting command. Only the same event, run again after a crash, can claim it twice."""
        pending = (await self._all()).get(admin)
        # An answer that was delayed on its way must not reach a command sent after it.
        if not pending or pending.answered_by not in (None, event_id) or sent_at < pending.sent_at:
            raise InvalidInput("Nothing of yours is waiting for confirmation.")
        if now() - pending.asked_at > VALID_FOR:
            raise InvalidInput("That was over 10 minutes ago, so it has lapsed. Send it again.")
        await self.put(admin, replace(pending, answered_by=event_id))
        return pending.words
