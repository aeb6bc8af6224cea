"""Holds one user to their device limit, and carries out prunes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from cachetools import LRUCache

from limitbot.enforcement import wording
from limitbot.enforcement.episodes import Episodes
from limitbot.enforcement.ledger import Ledger
from limitbot.enforcement.limits import LimitsService
from limitbot.enforcement.observer import limits_of
from limitbot.enforcement.settings import Settings
from limitbot.enforcement.timing import Pacer, now
from limitbot.homeserver import Homeserver
from limitbot.policy.devices import Device, counted, excess_devices, stale_devices
from limitbot.policy.episodes import Episode, Step, next_step, terms_of
from limitbot.policy.kinds import DEVICES
from limitbot.policy.rulebook import Limit, Rulebook
from limitbot.store import Store
from limitbot.store.removals import Removal
from limitbot.text import words
from limitbot.text.markup import Message

BATCH = 10
"""Devices deleted in one call. Hundreds at once stall Synapse."""
JUST_APPEARED_FOR = 10 * 60 * 1000

Due = tuple[Sequence[Device], str]
"""Devices whose grace has run, and the reason."""


class DeviceEnforcer:
    def __init__(
        self,
        store: Store,
        homeserver: Homeserver,
        limits: LimitsService,
        episodes: Episodes,
        ledger: Ledger,
        settings: Settings,
    ) -> None:
        self._store = store
        self._homeserver = homeserver
        self._limits = limits
        self._episodes = episodes
        self._ledger = ledger
        self._grace = settings.devices_grace
        self.pacer = Pacer(settings.pace.between_logouts)
        # Synapse doesn't say when a device was made, so this is when the bot first saw each
        # unused one. 0 means that it was there before the bot ever looked.
        self._first_seen: LRUCache[str, Mapping[str, int]] = LRUCache(10_000)

    def expect_new_device(self, user_id: str) -> None:
        self._first_seen.setdefault(user_id, {})

    async def read(self, user_id: str, episode: Episode | None = None) -> list[Device]:
        devices = await self._homeserver.devices.of(user_id)
        known, at = self._first_seen.get(user_id), now()
        if episode:
            known = {**(known or {}), **episode.notes}
        first_seen = self._first_seen[user_id] = {
            each.id: 0 if known is None else known.get(each.id, at)
            for each in devices
            if each.last_seen is None
        }
        return [
            replace(each, appeared_at=first_seen[each.id])
            if at - first_seen.get(each.id, 0) < JUST_APPEARED_FOR
            else each
            for each in devices
        ]

    async def reconcile(self, user_id: str) -> int | None:
        # The first pass only finds out. Waiting for a turn takes time, so the second reads afresh.
        limit_known = False
        for acting in (False, True):
            book = self._limits.book
            entries = await self._ledger.entries(user_id, devices=True)
            episodes = {each.kind: each for each in await self._store.warnings.of(user_id)}
            episode, prune = episodes.get("devices"), episodes.get("prune")
            limit = (
                await self._limit(user_id, book)
                if limit_known
                else book.at_most(user_id).get(DEVICES)
            )
            devices = await self.read(user_id, episode) if limit or prune or entries else []
            if not limit_known and limit and len(counted(devices)) > limit.value:
                limit = await self._limit(user_id, book)
            limit_known = True
            unsettled = await self._ledger.settle(entries, partial(_is_gone, devices))
            due, deadline = await self._follow_limit(user_id, episode, devices, limit, book)
            prune_due, prune_deadline = await self._follow_prune(prune, devices, book)
            if not (due := due or prune_due):
                if entries:
                    await self._ledger.tell(user_id, devices=True)
                return min(filter(None, (deadline, prune_deadline, unsettled)), default=None)
            if acting:
                await self._log_out(user_id, *due, book)
            else:
                await self._episodes.require_notices()
                await self.pacer.wait()
        return now()

    async def _limit(self, user_id: str, book: Rulebook) -> Limit | None:
        return (await limits_of(self._homeserver, book, user_id)).get(DEVICES)

    async def _log_out(
        self, user_id: str, devices: Sequence[Device], reason: str, book: Rulebook
    ) -> None:
        batch = devices[:BATCH]
        removals = [Removal(user_id, "device.removed", d.id, d.name, reason, now()) for d in batch]
        delete = partial(self._homeserver.devices.delete, user_id, [each.id for each in batch])
        await self._ledger.carry_out(removals, book, delete)

    async def _follow_limit(
        self,
        user_id: str,
        episode: Episode | None,
        devices: list[Device],
        limit: Limit | None,
        book: Rulebook,
    ) -> tuple[Due | None, int | None]:
        going = excess_devices(devices, limit.value) if limit else []
        self._episodes.note_over(user_id, "devices", bool(going))
        if not limit or not going:
            await self._episodes.end(episode)
            return None, None
        used, reason = len(counted(devices)), wording.reason_for(DEVICES, limit.value)
        if not book.enforcing or self._homeserver.accounts.uses_mas:
            would = f"Would be logged out of {words.plural(len(going), 'device')}: {reason}."
            await self._episodes.rehearse(user_id, "devices", would)
            return None, None
        step = next_step(episode, [limit], [limit], now())
        first_seen = self._first_seen.get(user_id, {})
        if step is Step.WARN or not episode:

            async def compose() -> Message:
                return wording.device_warning(used, limit, going, self._grace)

            ids = tuple(each.id for each in going)
            wanted = Episode(user_id, "devices", "", ids, terms_of([limit]), notes=first_seen)
            summary = f"{words.plural(used, 'device')} with a limit of {limit.value:,}"
            return None, await self._episodes.warn(episode, wanted, self._grace, compose, summary)
        if first_seen != episode.notes:
            await self._store.warnings.update(replace(episode, notes=first_seen))
        return ((going, reason), None) if step is Step.REMOVE else (None, episode.deadline)

    async def _follow_prune(
        self, prune: Episode | None, devices: list[Device], book: Rulebook
    ) -> tuple[Due | None, int | None]:
        if not prune:
            return None, None
        stale = stale_devices(devices, prune.notes["idle_since"], prune.notes["keep"])
        named = set(prune.items)
        if not (going := [each for each in stale if each.id in named]):
            await self._episodes.end(prune)
            return None, None
        if not book.enforcing or self._homeserver.accounts.uses_mas:
            return None, None
        if prune.deadline is None:

            async def compose() -> Message:
                return wording.prune_warning(going, self._grace)

            summary = words.plural(len(going), "idle device")
            return None, await self._episodes.warn(prune, prune, self._grace, compose, summary)
        if now() < prune.deadline:
            return None, prune.deadline
        return (going, f"unused since {words.moment(prune.notes['idle_since'])}"), None


async def _is_gone(devices: list[Device], removal: Removal) -> bool:
    return all(device.id != removal.item for device in devices)
