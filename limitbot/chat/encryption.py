"""End-to-end encryption for the management room, and for no other. Needs the extra `e2ee`."""

import asyncio
import json
import logging
import secrets
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

from mautrix.api import HTTPAPI
from mautrix.client import Client, SyncStream
from mautrix.crypto import OlmMachine, PgCryptoStore, StateStore
from mautrix.crypto.attachments import encrypt_attachment
from mautrix.errors import EncryptionError, SessionNotFound
from mautrix.types import (
    DeviceID,
    DeviceLists,
    DeviceOTKCount,
    EncryptedEvent,
    EncryptionAlgorithm,
    EventType,
    FilterID,
    PresenceState,
    RoomEncryptionStateEventContent,
    RoomID,
    ToDeviceEvent,
    UserID,
)

from limitbot.homeserver import Homeserver, Unavailable
from limitbot.store import Store

log = logging.getLogger("limitbot")

_IDENTITY = "e2ee"
_KEY_WAIT_SECONDS = 10
# Room events come as transactions. Keys come by /sync, which keeps them while the bot is down.
_NOTHING = {"not_types": ["*"]}
_NO_ROOMS = {"rooms": [], **dict.fromkeys(("timeline", "state", "ephemeral"), _NOTHING)}
_ONLY_KEYS = FilterID(
    json.dumps({"room": _NO_ROOMS, "presence": _NOTHING, "account_data": _NOTHING})
)


class _OneRoom(StateStore):
    room_id: RoomID | None = None

    async def is_encrypted(self, room_id: RoomID) -> bool:
        return room_id == self.room_id

    async def get_encryption_info(self, room_id: RoomID) -> RoomEncryptionStateEventContent:
        return RoomEncryptionStateEventContent(algorithm=EncryptionAlgorithm.MEGOLM_V1)

    async def find_shared_rooms(self, user_id: UserID) -> list[RoomID]:
        return [self.room_id] if self.room_id else []


class Encryption:
    def __init__(self, store: Store, homeserver: Homeserver) -> None:
        self._store = store
        self._homeserver = homeserver
        self._room = _OneRoom()
        self._machine: OlmMachine
        self._lock = asyncio.Lock()
        self._shared_with: frozenset[str] | None = None
        self._upgraded = False
        self.ready = asyncio.Event()

    async def run(self) -> None:
        while True:
            try:
                await self._start()
                while True:
                    await self._sync()
            except Exception as error:
                # Only the type, as mautrix's errors can quote a request.
                log.warning("Encryption keys are not syncing (%s); retrying", type(error).__name__)
                await asyncio.sleep(2)

    async def _start(self) -> None:
        db, bot = self._store.db.mautrix, self._homeserver.bot
        if not self._upgraded:
            await PgCryptoStore.upgrade_table.upgrade(db)
            self._upgraded = True
        identity = await self._store.state.get(_IDENTITY)
        if identity and identity["uploaded"] and not await bot.has_keys(identity["device"]):
            # The device was deleted. Clients distrust an old ID with new keys, so start anew.
            identity = None
        elif identity and self.ready.is_set():
            return
        if not identity:
            device = f"LIMITBOT_{secrets.token_hex(4).upper()}"
            identity = {"device": device, "pickle_key": secrets.token_hex(32), "uploaded": False}
            await self._store.state.put(_IDENTITY, identity)
        await bot.create_device(identity["device"], "limitbot")
        async with self._lock:
            self._machine, self._shared_with = await self._load(identity), None
        if not identity["uploaded"]:
            await self._machine.share_keys()
            # Clients that trust only signed devices send no key until this is done.
            await self._machine.generate_recovery_key()
            await self._store.state.put(_IDENTITY, identity | {"uploaded": True})
        self.ready.set()

    async def _load(self, identity: Mapping[str, Any]) -> OlmMachine:
        http, device = self._homeserver.http, DeviceID(identity["device"])
        # The as_token stands in for the device, so there is no login and no token to keep.
        api = HTTPAPI(http.address, http.bot.token or "", client_session=http.session)
        api.as_user_id, api.as_device_id = UserID(http.bot_id), device
        client = Client(UserID(http.bot_id), device, api=api)
        keys = PgCryptoStore(device, identity["pickle_key"], self._store.db.mautrix)
        await keys.put_device_id(device)
        await keys.get_next_batch()  # Or saving the account would blank the sync token.
        machine = OlmMachine(client, keys, self._room)
        await machine.load()
        return machine

    async def _sync(self) -> None:
        machine = self._machine
        keys: Any = machine.crypto_store
        since = await keys.get_next_batch()
        data: Any = await machine.client.sync(
            since or None, 30_000, _ONLY_KEYS, set_presence=PresenceState.OFFLINE
        )
        for raw in data.get("to_device", {}).get("events", []):
            if raw.get("type") == "m.room.encrypted":
                try:
                    event = ToDeviceEvent.deserialize(raw)
                    event["source"] = SyncStream.TO_DEVICE
                    await machine.handle_to_device_event(event)
                except Exception as error:
                    log.warning("Could not read a key message (%s)", type(error).__name__)
        # Only now, so that a crash gets the same keys again.
        await keys.put_next_batch(data["next_batch"])
        left = data.get("device_one_time_keys_count", {}).get("signed_curve25519", 0)
        await machine.handle_otk_count(DeviceOTKCount(signed_curve25519=left, curve25519=0))

    async def _await_ready(self) -> None:
        with suppress(asyncio.TimeoutError):
            await asyncio.wait_for(self.ready.wait(), _KEY_WAIT_SECONDS)
        if not self.ready.is_set():
            raise Unavailable("the bot's encryption keys are not set up yet")

    async def decrypt(self, event: Any) -> dict[str, Any] | str:
        """The event in the clear, or the reason why it can't be read."""
        try:
            await self._await_ready()
            sealed: Any = EncryptedEvent.deserialize(event)
            try:
                opened = await self._machine.decrypt_megolm_event(sealed)
            except SessionNotFound:
                # A message can arrive before its key.
                session = sealed.content.session_id
                await self._machine.wait_for_session(sealed.room_id, session, _KEY_WAIT_SECONDS)
                opened = await self._machine.decrypt_megolm_event(sealed)
            plain: Any = opened.serialize()
        except SessionNotFound:
            return "your client did not send me its key"
        except Exception as error:
            return f"decrypting it failed ({type(error).__name__})"
        return dict(event) | {"type": plain["type"], "content": plain["content"]}

    async def encrypt(
        self, room_id: str, members: Collection[str], content: Mapping[str, Any]
    ) -> dict[str, Any]:
        await self._await_ready()
        room, users = RoomID(room_id), [UserID(member) for member in members]
        async with self._lock:
            machine, self._room.room_id = self._machine, room
            try:
                # Asked each time, so that a device added a moment ago can read the answer.
                await machine.handle_device_lists(DeviceLists(changed=users))
                if self._shared_with != frozenset(members):
                    await machine.crypto_store.remove_outbound_group_session(room)
                try:
                    sealed = await machine.encrypt_megolm_event(
                        room, EventType.ROOM_MESSAGE, content
                    )
                except EncryptionError:
                    await machine.share_group_session(room, users)
                    sealed = await machine.encrypt_megolm_event(
                        room, EventType.ROOM_MESSAGE, content
                    )
            except Exception as error:
                self._shared_with = None
                raise Unavailable(f"encrypting failed ({type(error).__name__})") from None
            self._shared_with = frozenset(members)
        result: Any = sealed.serialize()
        return {**result, **{key: content[key] for key in ("m.relates_to",) if key in content}}

    @staticmethod
    def encrypt_file(data: bytes) -> tuple[bytes, dict[str, Any]]:
        sealed, keys = encrypt_attachment(data)
        described: Any = keys.serialize()
        return sealed, described
