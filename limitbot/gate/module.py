"""The callbacks that Synapse calls. Any fault in them lets the request through."""

import logging
import time
from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from typing import Any, Literal

from synapse.module_api import NOT_SPAM, EventBase, ModuleApi
from synapse.module_api.errors import Codes, ConfigError

from limitbot.gate.endpoints import Endpoints
from limitbot.gate.holds import HOLD_SECONDS
from limitbot.gate.joins import Joins, Wish
from limitbot.gate.journal import Journal
from limitbot.gate.logins import Logins
from limitbot.gate.rules import Rules
from limitbot.gate.tables import RoomReader
from limitbot.gate.verdict import Full, explain
from limitbot.policy.kinds import DEVICES
from limitbot.policy.published import Attempt
from limitbot.policy.roomstate import read_creation, stripped_creation
from limitbot.policy.rulebook import room_limits
from limitbot.policy.users import is_user_id

log = logging.getLogger("limitbot.gate")

Answer = Literal["NOT_SPAM"] | tuple[Codes, dict[str, Any]]

# Synapse holds a lock on the room while it asks about a join, so that wait has to be short.
_JOIN_WAIT_SECONDS = 0.5


class LimitGate:
    def __init__(self, config: str | None, api: ModuleApi) -> None:
        bot_id = config or f"@limitbot:{api.server_name}"
        if not api.is_mine(bot_id):
            raise ConfigError(f"{bot_id} is not a user of {api.server_name}", ("bot_user_id",))
        reader = RoomReader()
        self._api = api
        self._rules = Rules(api, bot_id)
        self._joins = Joins(api, reader)
        self._logins = Logins(api)
        self._journal = Journal(api, bot_id)
        Endpoints(api, self._rules, reader)
        # No callback on events: one would make Synapse load a room's state for every message.
        api.register_spam_checker_callbacks(
            user_may_join_room=self.user_may_join_room,
            user_may_create_room=self.user_may_create_room,
            user_may_invite=self.user_may_invite,
            federated_user_may_invite=self.federated_user_may_invite,
            check_login_for_spam=self.check_login_for_spam,
        )
        api.register_account_validity_callbacks(on_user_login=self.on_user_login)

    @staticmethod
    def parse_config(config: Mapping[str, Any] | None) -> str | None:
        settings = dict(config or {})
        bot_id = settings.pop("bot_user_id", None)
        if settings:
            raise ConfigError(f"Unknown key {next(iter(settings))}; the only one is bot_user_id")
        if bot_id is not None and not (isinstance(bot_id, str) and is_user_id(bot_id)):
            raise ConfigError("Expected a user ID such as @limitbot:example.org", ("bot_user_id",))
        return bot_id

    async def user_may_join_room(self, user_id: str, room_id: str, _invited: bool) -> Answer:
        return await _fail_open(self._room("join", Wish(user_id, room_id)))

    async def user_may_create_room(self, user_id: str, request: dict[str, Any]) -> Answer:
        claimed = read_creation(user_id, request.get("creation_content"))
        return await _fail_open(self._room("create", Wish(user_id, None, claimed)))

    async def user_may_invite(self, _inviter: str, invitee: str, room_id: str) -> Answer:
        return await _fail_open(self._room("invite", Wish(invitee, room_id, takes_place=False)))

    async def federated_user_may_invite(self, event: EventBase) -> Answer:
        async def check() -> Answer:
            claimed = stripped_creation(event.unsigned.get("invite_room_state"))
            return await self._room("invite", Wish(event.state_key, event.room_id, claimed, False))

        return await _fail_open(check())

    async def check_login_for_spam(
        self, user_id: str, device_id: str | None, *_details: object
    ) -> Answer:
        return await _fail_open(self._login(user_id, device_id))

    async def on_user_login(self, user_id: str, *_details: object) -> None:
        self._logins.finished(user_id)

    async def _room(self, attempt: Attempt, wish: Wish) -> Answer:
        book, limits = await self._rules.of(wish.user_id)
        if not book.enforcing or not room_limits(limits):
            return NOT_SPAM
        check = partial(self._joins.check, wish, limits, book)
        full = await self._settled(check, _JOIN_WAIT_SECONDS)
        if not full:
            return NOT_SPAM
        self._journal.note(wish.user_id, attempt, full.limit, True, wish.room_id)
        return Codes.FORBIDDEN, {"error": explain(attempt, full)}

    async def _login(self, user_id: str, device_id: str | None) -> Answer:
        book, limits = await self._rules.of(user_id)
        if DEVICES not in limits:
            return NOT_SPAM
        refusing = book.enforcing and not book.replace_devices
        check = partial(self._logins.check, user_id, device_id, limits[DEVICES])
        full = await self._settled(check, HOLD_SECONDS if refusing else 0)
        if full:
            self._journal.note(user_id, "login", full.limit, refusing, None)
        if not full or not refusing:
            return NOT_SPAM
        errcode = f"{'ORG_MATRIX_MSC4342_' if book.unstable_errcode else ''}M_TOO_MANY_DEVICES"
        return Codes.FORBIDDEN, {"errcode": errcode, "error": explain("login", full)}

    async def _settled(
        self, check: Callable[[], Awaitable[Full | None]], patience: float
    ) -> Full | None:
        """Give the user's requests that are under way some time to land or to run out."""
        give_up = time.monotonic() + patience
        while (full := await check()) and full.for_now and time.monotonic() < give_up:
            await self._api.sleep(0.1)
        return full


async def _fail_open(decision: Awaitable[Answer]) -> Answer:
    try:
        return await decision
    except Exception:
        log.exception("The limit could not be checked, so the request was let through")
        return NOT_SPAM
