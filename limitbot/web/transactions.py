"""Takes in what Synapse pushes, which is every event on the server."""

import hmac
import json
import logging
from typing import Any, Protocol

import orjson
from aiohttp import web
from mautrix.appservice import AppServiceServerMixin

from limitbot.enforcement.engine import Engine
from limitbot.policy.roomstate import stripped_creation
from limitbot.store import StoreError
from limitbot.web.errors import MatrixError, bearer_token, read_body

log = logging.getLogger("limitbot")

MAX_TRANSACTION_BYTES = 128 * 1024 * 1024
"""100 events of 64 KiB make 6.5 MB. Device events add about 300 bytes for each local member."""


class Mailbox(Protocol):
    async def address(self) -> str | None:
        """The ID of the management room. Waits until the bot has tried to find it."""

    async def deliver(self, events: list[dict[str, Any]]) -> None:
        """Returns once the commands among them are stored."""


class Transactions(AppServiceServerMixin):
    """mautrix's appservice routes, with a transaction handler that differs from its own.

    That one deserialises every event, acknowledges before the handlers have run, and skips a
    transaction whose ID it has seen, although IDs start again when Synapse is reset.
    """

    def __init__(self, hs_token: str, engine: Engine, mailbox: Mailbox) -> None:
        super().__init__(log=logging.getLogger("mau.as"), hs_token=hs_token)
        self._engine = engine
        self._mailbox = mailbox
        self.received = 0

    def _check_token(self, request: web.Request) -> bool:
        given = (bearer_token(request) or "").encode(errors="replace")
        return hmac.compare_digest(given, self.hs_token.encode())

    async def _http_handle_transaction(self, request: web.Request) -> web.Response:
        if not self._check_token(request):
            raise MatrixError(403, "M_FORBIDDEN", "That is not the hs_token.")
        body = _parse(await read_body(request, MAX_TRANSACTION_BYTES))
        room_id = await self._mailbox.address()
        mail = []
        # Most events are messages in other rooms. They go no further than these two tests.
        for event in body["events"]:
            try:
                if event["type"] == "m.room.member":
                    self._membership(event)
                if event["room_id"] == room_id:
                    mail.append(event)
            except (LookupError, TypeError, ValueError, AttributeError):
                log.warning("Skipped a malformed event")
        self.received += len(body["events"])
        for user_id in _changed_devices(body):
            self._engine.devices_changed(user_id)
        if mail:
            try:
                await self._mailbox.deliver(mail)
            except StoreError:
                self._engine.watch.missed_events()
                raise
        return web.Response(body=b"{}", content_type="application/json")

    def _membership(self, event: dict[str, Any]) -> None:
        user_id, room_id = event["state_key"], event["room_id"]
        membership, at = event["content"]["membership"], int(event["origin_server_ts"])
        if not all(isinstance(value, str) for value in (user_id, room_id, membership)):
            raise TypeError
        unsigned = event.get("unsigned") or {}
        if (unsigned.get("prev_content") or {}).get("membership") != membership:
            key = f"{membership}_room_state"
            claimed = stripped_creation(unsigned.get(key) or event.get(key))
            self._engine.membership_changed(user_id, room_id, membership, at, claimed)


def _parse(raw: bytes) -> dict[str, Any]:
    try:
        try:
            body = orjson.loads(raw)
        except orjson.JSONDecodeError:
            # Old room versions allow what orjson refuses, and no one event may jam the queue.
            body = json.loads(raw)
    except (ValueError, RecursionError):
        raise MatrixError(400, "M_NOT_JSON", "The body is not JSON.") from None
    if not isinstance(body, dict) or not isinstance(body.get("events"), list):
        raise MatrixError(400, "M_BAD_JSON", "The body has no list of events.")
    return body


def _changed_devices(body: dict[str, Any]) -> list[str]:
    lists = body.get("org.matrix.msc3202.device_lists") or body.get("device_lists")
    changed = lists.get("changed") if isinstance(lists, dict) else None
    return [user for user in changed if isinstance(user, str)] if isinstance(changed, list) else []
