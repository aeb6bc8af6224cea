"""Keeps checking that Synapse gives the bot what it needs, and notices when it does again."""

import asyncio
import logging
import time
from collections.abc import Callable
from uuid import uuid4

from limitbot.enforcement.courier import NOTICES_OFF, Courier
from limitbot.enforcement.gatelink import GateLink
from limitbot.enforcement.limits import NOTICES_USER, PROTECTED_ROOMS, LimitsService
from limitbot.enforcement.problems import Problems
from limitbot.enforcement.rooms import UNRESOLVED_ROOM
from limitbot.enforcement.settings import Settings
from limitbot.homeserver import Homeserver, HomeserverError, Refused
from limitbot.store import Store, StoreError
from limitbot.store.audit import BOT
from limitbot.text.markup import render, text

log = logging.getLogger("limitbot")

MAS_NOTE = (
    "This server uses Matrix Authentication Service, where deleting a device does not log it "
    "out. Room limits are enforced. Device limits are only reported here."
)
_PROBE_DEVICE = "LIMITBOT_PROBE"
_MOST_PROBES = 10  # Synapse drops device events while it works off a backlog.


def admin_fix(bot_id: str, has_token: bool) -> str:
    if has_token:
        return "Give homeserver.admin_token the access token of a server admin."
    return (
        f'Make {bot_id} a server admin (PUT {{"admin": true}} to /_synapse/admin/v1/users/'
        f"{bot_id}/admin with an admin's token), or set homeserver.admin_token."
    )


class Watch:
    def __init__(
        self,
        settings: Settings,
        store: Store,
        homeserver: Homeserver,
        limits: LimitsService,
        courier: Courier,
        gate: GateLink,
        problems: Problems,
        read_admin_token: Callable[[], str | None],
        on_recovery: Callable[[], None],
    ) -> None:
        self._settings = settings
        self._store = store
        self._homeserver = homeserver
        self._limits = limits
        self._courier = courier
        self._gate = gate
        self._problems = problems
        self._read_admin_token = read_admin_token
        self._on_recovery = on_recovery
        self._checked_at = 0.0
        self._suspicious = False
        self._recovering = True
        self._probes = 0
        self.recovered_at = 0.0
        self.registered = asyncio.Event()
        self.ready = asyncio.Event()
        self.device_events_seen = False

    def suspect(self) -> None:
        """Something failed: check everything at the next heartbeat."""
        self._suspicious = True

    def missed_events(self) -> None:
        """A transaction was turned away. Its retry will have lost its device changes."""
        self._recovering = True

    async def run(self) -> None:
        pace = self._settings.pace
        while True:
            every = pace.checkup_when_ill if self._problems.open else pace.checkup
            try:
                due = self._suspicious or time.monotonic() - self._checked_at > every
                if due or self._recovering:
                    await self._checkup()
                else:
                    await self._gate.poll()
            except HomeserverError as error:
                self._recovering = True
                await self._problems.report("synapse", self._explain(error), post=False)
            except StoreError as error:
                log.error("Can't use the database: %s", error)
            await asyncio.sleep(pace.heartbeat if self.ready.is_set() else min(1, pace.heartbeat))

    def _explain(self, error: HomeserverError) -> str:
        if isinstance(error, Refused) and not self.registered.is_set():
            return f"Synapse turned the appservice away: {error}. Run limitbot doctor for the fix."
        return f"Waiting for Synapse at {self._homeserver.http.address}: {error}"

    async def _checkup(self) -> None:
        self._suspicious, self._checked_at = False, time.monotonic()
        if not self.registered.is_set():
            await self._homeserver.bot.register()
            self.registered.set()
        reached = await self._check_delivery()
        await self._problems.mended("synapse", "Synapse answers.", post=False)
        if not await self._check_admin():
            self._recovering = True
            return
        mended = [reached, await self._check_notices(), await self._check_protected_rooms()]
        await self._check_mas()
        await self._gate.poll()
        await self._probe_device_events()
        if self._recovering or any(mended):
            self._recovering, self.recovered_at = False, time.monotonic()
            self._on_recovery()
        self.ready.set()

    async def _check_delivery(self) -> bool:
        """This and the checks below say whether they found a problem mended."""
        try:
            await self._homeserver.server.ping(self._settings.appservice_id)
        except Refused as error:
            await self._problems.report(
                "delivery",
                f"Synapse can't deliver events to the bot, so commands don't reach it: {error}. "
                "Run limitbot doctor for the fix.",
            )
            return False
        return await self._problems.mended("delivery", "Synapse delivers events again.")

    async def _check_admin(self) -> bool:
        """Whether the admin API is open."""
        http, server = self._homeserver.http, self._homeserver.server
        if not await server.opens_admin_api(http.admin):
            token = self._read_admin_token()
            http.use_admin_token(token)
            if not await server.opens_admin_api(http.admin):
                fix = admin_fix(self._settings.bot_id, token is not None)
                await self._problems.report(
                    "admin",
                    f"Synapse's admin API is closed to the bot, so it can't warn or remove. {fix} "
                    "The bot carries on by itself once that is done.",
                )
                return False
        identity = await server.whoami(http.admin)
        server.takes_transaction_ids = http.admin == http.bot or identity.device_id is not None
        self._homeserver.devices.own = (identity.user_id, identity.device_id)
        await self._problems.mended("admin", "Synapse's admin API is open to the bot.")
        return True

    async def _check_notices(self) -> bool:
        if not await self._courier.probe():
            return False
        if self._recovering or NOTICES_OFF in self._problems.open:
            try:
                await self._learn_notices_user()
            except HomeserverError as error:
                if not self._limits.book.notices_user:
                    await self._problems.report(
                        NOTICES_OFF,
                        f"Server notices fail: {error}. Until they work, nobody can be warned and "
                        "nothing that users already have will be removed.",
                    )
                    return False
        return await self._problems.mended(NOTICES_OFF, "Server notices work again.")

    async def _learn_notices_user(self) -> None:
        """No API names that account, so the bot sends itself a notice and looks at the sender."""
        content = render([text("limitbot is checking that server notices work.")])
        server, bot_id = self._homeserver.server, self._settings.bot_id
        event_id = await server.send_notice(bot_id, content, uuid4().hex)
        await self._limits.learn(NOTICES_USER, await self._homeserver.rooms.sender_of(event_id))

    async def resolve(self, reference: str) -> str | None:
        """The room behind an ID or alias. For an alias that fails now, the room it last led to."""
        state, key = self._store.state, f"alias {reference}"
        try:
            room_id = await self._homeserver.rooms.resolve(reference)
        except HomeserverError:
            room_id = None  # Its server may be down, and that is no outage of ours.
        if room_id == reference:
            return room_id
        last: str | None = await state.get(key)
        if room_id and room_id != last:
            await state.put(key, room_id)
        return room_id or last

    async def _check_protected_rooms(self) -> bool:
        references = filter(None, (self._settings.management_room, *self._settings.protected_rooms))
        rooms = {reference: await self.resolve(reference) for reference in references}
        await self._limits.learn(PROTECTED_ROOMS, list(filter(None, rooms.values())))
        if unknown := [reference for reference, room_id in rooms.items() if not room_id]:
            await self._problems.report(
                UNRESOLVED_ROOM,
                f"The config names {', '.join(unknown)}, and Synapse finds no such room. Until "
                "it does, or the config is corrected, nobody is taken out of any room.",
            )
            return False
        return await self._problems.mended(UNRESOLVED_ROOM, "Every protected room is known.")

    async def _check_mas(self) -> None:
        if not self._recovering:
            return
        accounts = self._homeserver.accounts
        before, accounts.uses_mas = accounts.uses_mas, await self._homeserver.server.uses_mas()
        if accounts.uses_mas and not before:
            log.warning(MAS_NOTE)
            await self._store.audit.add(BOT, "note", "", MAS_NOTE, item="mas", post=True)

    async def _probe_device_events(self) -> None:
        """No API says whether device events are on, so cause one and see if it arrives."""
        if self._settings.device_events and not self.device_events_seen:
            self._probes = 1 if self._recovering else self._probes + 1
            if self._probes <= _MOST_PROBES:
                await self._homeserver.devices.create(self._settings.bot_id, _PROBE_DEVICE)
                await self._homeserver.devices.delete(self._settings.bot_id, [_PROBE_DEVICE])
                self._suspicious = self._probes < _MOST_PROBES
