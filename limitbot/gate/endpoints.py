"""The status and the census, for server admins only."""

import time
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from synapse.module_api import DirectServeJsonResource, ModuleApi, SynapseRequest
from synapse.module_api.errors import Codes, SynapseError

from limitbot import __version__
from limitbot.gate import tables
from limitbot.gate.rules import Rules
from limitbot.policy.kinds import MAX_VALUE, parse_type
from limitbot.policy.published import CURSORS_KEY, GATE_PATH, JOURNAL_PREFIX, UnknownFormat

# Each step is a transaction of its own. On SQLite every client waits while one runs.
_USERS_PER_STEP = 500
_STEPS_PER_PAGE = 20
_BUSY_SECONDS = 0.001
_STAND_BACK_SECONDS = 0.03

T = TypeVar("T")
_Handler = Callable[[dict[str, str]], Awaitable[dict[str, Any]]]


class _AdminResource(DirectServeJsonResource):
    def __init__(self, api: ModuleApi, handler: _Handler) -> None:
        super().__init__()
        self._api = api
        self._handler = handler

    async def _async_render_GET(self, request: SynapseRequest) -> tuple[int, dict[str, Any]]:
        caller = await self._api.get_user_by_req(request)
        # Only MAS gives tokens a scope, and there the scope decides.
        if caller.scope:
            allowed = "urn:synapse:admin:*" in caller.scope
        else:
            allowed = await self._api.is_user_admin(caller.user.to_string())
        if not allowed:
            raise SynapseError(403, "You are not a server admin", Codes.FORBIDDEN)
        query = {
            key.decode(errors="replace"): values[0].decode(errors="replace")
            for key, values in (request.args or {}).items()
        }
        return 200, await self._handler(query)


class Endpoints:
    def __init__(self, api: ModuleApi, rules: Rules, reader: tables.RoomReader) -> None:
        self._api = api
        self._rules = rules
        self._reader = reader
        api.register_web_resource(f"{GATE_PATH}/status", _AdminResource(api, self._status))
        api.register_web_resource(f"{GATE_PATH}/census", _AdminResource(api, self._census))

    async def _status(self, _query: dict[str, str]) -> dict[str, Any]:
        bot_id = self._rules.bot_id
        status: dict[str, Any] = {
            "version": __version__,
            "bot_user_id": bot_id,
            "fault": None,
            "reports": {},
        }
        try:
            await self._rules.book()
        except (tables.UnknownSchema, UnknownFormat) as error:
            return status | {"fault": str(error)}
        cursors = await self._api.account_data_manager.get_global(bot_id, CURSORS_KEY) or {}
        journals = await self._api.run_db_interaction(
            "limitbot_journals", tables.account_data, bot_id, JOURNAL_PREFIX
        )
        unread = {
            process: [each for each in journal["reports"] if each["seq"] > cursors.get(process, 0)]
            for process, journal in journals.items()
        }
        return status | {"reports": unread}

    async def _census(self, query: dict[str, str]) -> dict[str, Any]:
        try:
            limit_type = parse_type(query.get("type", ""))
            at_least = min(max(0, int(query.get("at_least", "0"))), MAX_VALUE)
        except ValueError as error:
            raise SynapseError(400, str(error), Codes.INVALID_PARAM) from None
        book = await self._rules.book()
        if not book:
            raise SynapseError(409, "The bot has published no limits yet", Codes.BAD_STATE)
        users: list[tuple[str, int, bool, bool]] = []
        after, scanned = query.get("from", ""), 0
        for _ in range(_STEPS_PER_PAGE):
            found, last = await self._politely(
                self._reader.census, book, limit_type, at_least, after, _USERS_PER_STEP
            )
            users += found
            if last is None:
                return {"users": users, "scanned": scanned, "next": None}
            after, scanned = last, scanned + _USERS_PER_STEP
        return {"users": users, "scanned": scanned, "next": after}

    async def _politely(self, read: Callable[..., T], *arguments: object) -> T:
        """If the database had other work, stand back afterwards to let the rest of it go first."""
        asked_at = time.monotonic()
        waited, result = await self._api.run_db_interaction(
            "limitbot_census", lambda txn: (time.monotonic() - asked_at, read(txn, *arguments))
        )
        if waited > _BUSY_SECONDS:
            await self._api.sleep(_STAND_BACK_SECONDS)
        return result
