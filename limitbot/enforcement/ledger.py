"""Carries out removals so that each one reaches the audit trail, through any crash.

A removal is written down before Synapse is asked. If no answer comes, a later look at the user
settles whether it happened.
"""

from collections import Counter
from collections.abc import Awaitable, Callable, Sequence

from limitbot.enforcement import wording
from limitbot.enforcement.courier import Courier
from limitbot.enforcement.limits import LimitsService
from limitbot.enforcement.timing import Bell, now
from limitbot.homeserver import Refused, Throttled
from limitbot.policy.rulebook import Rulebook
from limitbot.store import Store
from limitbot.store.audit import BOT
from limitbot.store.removals import Removal
from limitbot.text.markup import plain

IN_FLIGHT_FOR = 2 * 60 * 1000
"""How long after a time-out a request might still take effect."""

AFTER_WARNING = ("room.removed", "device.removed")
_VERBS = {
    "join.undone": "Undid a join to",
    "invite.declined": "Declined an invite to",
    "knock.withdrawn": "Withdrew a knock on",
    "room.removed": "Taken out of",
    "device.removed": "Logged out",
}


class RulesChanged(Exception):
    """The plan was made under rules that have changed since, so it has to be made again."""


def _summary(removal: Removal) -> str:
    if removal.action == "device.removed":
        label = plain(wording.device_label(removal.item, removal.name))
    else:
        label = (
            plain(wording.room_label(removal.item, removal.name)) if removal.name else removal.item
        )
    return f"{_VERBS[removal.action]} {label}: {removal.reason}."


class Ledger:
    def __init__(self, store: Store, limits: LimitsService, courier: Courier, news: Bell) -> None:
        self._store = store
        self._limits = limits
        self._courier = courier
        self._news = news
        self.tally: Counter[str] = Counter()

    async def entries(self, user_id: str, *, devices: bool) -> list[Removal]:
        entries = await self._store.removals.of(user_id)
        return [each for each in entries if (each.action == "device.removed") == devices]

    async def carry_out(
        self, removals: Sequence[Removal], book: Rulebook, act: Callable[[], Awaitable[None]]
    ) -> None:
        async with self._store.transaction():
            earlier = await self._store.removals.of(removals[0].user_id)
            unsettled = {(each.action, each.item): each for each in earlier if not each.done}
            entries = [unsettled.get((each.action, each.item), each) for each in removals]
            new = [each for each in entries if (each.action, each.item) not in unsettled]
            for removal in new:
                await self._store.removals.add(removal)
        try:
            if await self._limits.refresh() is not book:
                raise RulesChanged
            await act()
        except (RulesChanged, Refused, Throttled):
            await self._store.removals.delete(new)
            raise
        await self._record(entries)

    async def settle(
        self, entries: Sequence[Removal], happened: Callable[[Removal], Awaitable[bool | None]]
    ) -> int | None:
        """Decide the removals that got no answer. Returns when to try again for those left.

        `happened` answers None where Synapse's state can't tell.
        """
        again = None
        for removal in (each for each in entries if not each.done):
            outcome = await happened(removal)
            if outcome:
                await self._record([removal], " Synapse's answer was lost, but it is gone.")
            elif now() < removal.started_at + IN_FLIGHT_FOR:
                again = removal.started_at + IN_FLIGHT_FOR
            elif outcome is None:
                await self._record([removal], " Synapse's answer was lost.")
            else:
                await self._store.removals.delete([removal])
        return again

    async def _record(self, removals: Sequence[Removal], note: str = "") -> None:
        async with self._store.transaction():
            for each in removals:
                await self._store.removals.mark_done(each)
                await self._store.audit.add(
                    BOT, each.action, each.user_id, _summary(each) + note, item=each.item, post=True
                )
        self.tally.update(each.action for each in removals)
        self._news.ring()

    async def tell(self, user_id: str, *, devices: bool) -> None:
        """Send one notice for all that was removed since the last."""
        done = [each for each in await self.entries(user_id, devices=devices) if each.done]
        if warned := [each for each in done if each.action in AFTER_WARNING]:
            await self._courier.send(user_id, wording.removed(warned), f"removed-{warned[-1].id}")
            await self._store.removals.delete(warned)
        if turned := [each for each in done if each.action not in AFTER_WARNING]:
            last = turned[-1]
            await self._courier.explain(user_id, wording.turned_away(last.action, last.reason))
            await self._store.removals.delete(turned)
