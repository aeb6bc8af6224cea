"""Finds, makes and stays in the management room, and sends to it."""

import asyncio
import logging
from collections.abc import Mapping
from contextlib import suppress
from hashlib import sha256
from typing import TYPE_CHECKING, Any
from uuid import uuid4

from limitbot.chat.context import Chart
from limitbot.chat.events import Event
from limitbot.checks.inspection import E2EE_FIX, has_e2ee
from limitbot.enforcement.engine import Engine
from limitbot.enforcement.limits import MANAGEMENT_ROOM
from limitbot.enforcement.timing import Bell, together
from limitbot.homeserver import HomeserverError, Refused
from limitbot.policy.users import is_local
from limitbot.store import StoreError
from limitbot.text.markup import render, say, text

if TYPE_CHECKING:
    from limitbot.chat.encryption import Encryption

log = logging.getLogger("limitbot")

CREATED_ROOM = "created_room"


def position_key(room_id: str) -> str:
    """Under this key the store has the point up to which the room's timeline has been read."""
    return f"position {room_id}"


class ManagementRoom:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._settings = engine.settings
        self._bot = engine.homeserver.bot
        self._bell = Bell()
        self._via: str | None = None
        self.id: str | None = None
        self.joined = False
        self.encrypted = False
        self.looked = asyncio.Event()
        """Set once the bot knows whether it has a room."""
        self.encryption: Encryption | None = None
        if has_e2ee():
            from limitbot.chat import encryption

            self.encryption = encryption.Encryption(engine.store, engine.homeserver)

    async def run(self) -> None:
        await self._engine.watch.registered.wait()
        await together(self._stay(), *([self.encryption.run()] if self.encryption else []))

    def observe(self, event: Event) -> None:
        if event["type"] == "m.room.encryption" and event.get("state_key") == "":
            self.encrypted = True
            self._bell.ring()
        elif event["type"] == "m.room.member" and event.get("state_key") == self._bot.id:
            self.joined = event["content"].get("membership") == "join"
            self._via = event["sender"].partition(":")[2]
            self._bell.ring()

    async def _stay(self) -> None:
        if self.encryption:
            # With its keys published first, the bot can read the room from its first message.
            with suppress(asyncio.TimeoutError):
                await asyncio.wait_for(self.encryption.ready.wait(), 10)
        pace = self._settings.pace
        while True:
            wait = pace.heartbeat
            try:
                await self._enter()
                self.looked.set()
                wait = pace.checkup if self.joined else pace.checkup_when_ill
            except (HomeserverError, StoreError) as error:
                log.warning("Could not check on the management room: %s", error)
            await self._bell.sleep(wait)

    async def _find(self) -> str | None:
        state, named = self._engine.store.state, self._settings.management_room
        if named:
            return self.id or await self._engine.watch.resolve(named)
        if not (room_id := await state.get(CREATED_ROOM)):
            topic = "Limits on rooms and devices. Send !limit help to begin."
            room_id = await self._bot.create_room("limitbot", topic, sorted(self._settings.admins))
            await state.put(CREATED_ROOM, room_id)
            log.info("Created the management room %s", room_id)
        return str(room_id)

    async def _enter(self) -> None:
        problems, named = self._engine.problems, self._settings.management_room
        self.id = await self._find()
        if self.id:
            await self._engine.limits.learn(MANAGEMENT_ROOM, self.id)
        if not self.id or not await self._join(self.id):
            self.joined = False
            description = (
                f"{self._bot.id} is not in its management room {named or self.id}, so it takes no "
                "commands. Limits stay in force. Invite it, and it will join."
            )
            if await problems.report("room", description):
                await self._tell_admins(description)
            return
        self.encrypted |= await self._bot.state(self.id, "m.room.encryption") is not None
        self.joined = True
        await problems.mended("room", "The bot is in its management room.")
        if self.encrypted and not self.encryption:
            await problems.report("e2ee", f"This room is encrypted and I can't decrypt. {E2EE_FIX}")
        if not named:
            await self._invite_admins(self.id)
        self._engine.news.ring()

    async def _join(self, room_id: str) -> bool:
        state, key = self._engine.store.state, position_key(room_id)
        if room_id not in await self._bot.rooms():
            await state.delete(key)  # What was said while the bot was out is not for it.
            try:
                await self._bot.join(room_id, self._via)
            except Refused:
                return False
        if not await state.get(key):
            await state.put(key, await self._bot.position(room_id))
        return True

    async def _invite_admins(self, room_id: str) -> None:
        for admin in sorted(self._settings.admins - (await self._bot.memberships(room_id)).keys()):
            try:
                await self._bot.invite(room_id, admin)
            except HomeserverError as error:
                log.warning("Could not invite %s to the management room: %s", admin, error)

    async def _tell_admins(self, description: str) -> None:
        content = render([say("limitbot: {}", text(description))], "m.text")
        for admin in self._settings.admins:
            if is_local(admin, self._settings.domain):
                with suppress(HomeserverError):  # It is in the log as well.
                    await self._engine.homeserver.server.send_notice(admin, content, uuid4().hex)

    async def _members(self) -> set[str]:
        memberships = await self._bot.memberships(self.id or "")
        return {user for user, state in memberships.items() if state in ("join", "invite")}

    async def secrecy_problem(self) -> str | None:
        """Why a credential must not be sent here."""
        return self._secrecy_problem(await self._members())

    def _secrecy_problem(self, members: set[str]) -> str | None:
        if not (self.encrypted and self.encryption):
            return "this room is not encrypted"
        outsiders = members - self._settings.admins - {self._bot.id}
        return f"{min(outsiders)} is in this room and is not an admin" if outsiders else None

    async def send(
        self, content: Mapping[str, Any], key: str, *, secret: bool = False, clear: bool = False
    ) -> str:
        """A second send with the same `key` is dropped by Synapse. `clear` skips encryption."""
        room_id, txn_id = self.id or "", sha256(key.encode()).hexdigest()
        if not secret and (clear or not (self.encrypted and self.encryption)):
            return await self._bot.send(room_id, "m.room.message", content, txn_id)
        members = await self._members()
        if not self.encryption or (secret and self._secrecy_problem(members)):
            raise Refused(403, "M_FORBIDDEN", "The room is no longer fit for a credential")
        sealed = await self.encryption.encrypt(room_id, members, content)
        return await self._bot.send(room_id, "m.room.encrypted", sealed, txn_id)

    async def upload(self, chart: Chart) -> dict[str, Any]:
        """The content of a message that shows the chart."""
        size = {"w": chart.width, "h": chart.height, "size": len(chart.png)}
        content = {
            "msgtype": "m.image",
            "body": chart.description,
            "filename": "report.png",
            "info": {"mimetype": "image/png", **size},
            "m.mentions": {},
        }
        if self.encrypted and self.encryption:
            sealed, file = self.encryption.encrypt_file(chart.png)
            url = await self._bot.upload(sealed, "application/octet-stream")
            return content | {"file": file | {"url": url}}
        return content | {"url": await self._bot.upload(chart.png, "image/png")}
