"""The server as a whole: what it is, whom a token belongs to, and its notices."""

import secrets
from collections.abc import Mapping
from typing import Any

from limitbot.homeserver.bot import EventID
from limitbot.homeserver.errors import Refused
from limitbot.homeserver.transport import (
    ADMIN,
    ANONYMOUS,
    CLIENT,
    Answer,
    Credentials,
    Transport,
    path,
)

_NOTICE = ADMIN + "/v1/send_server_notice"


class Identity(Answer, frozen=True):
    user_id: str
    device_id: str | None = None
    is_guest: bool = False


class _Versions(Answer, frozen=True):
    versions: list[str]


class Server:
    def __init__(self, http: Transport, domain: str) -> None:
        self._http = http
        # Synapse answers 500 to a transaction ID from a MAS token that has no device.
        self.takes_transaction_ids = True
        # An account that can't exist, for questions that must not change anything.
        self._nobody = f"@nobody-{secrets.token_hex(8)}:{domain}"

    async def reach(self) -> None:
        await self._http.get(_Versions, "/_matrix/client/versions", who=ANONYMOUS)

    async def uses_mas(self) -> bool:
        try:
            await self._http.get(Answer, "/_matrix/client/v1/auth_metadata", who=ANONYMOUS)
        except Refused as error:
            if error.status != 404:
                raise
            return False
        return True

    async def whoami(self, who: Credentials) -> Identity:
        return await self._http.get(Identity, CLIENT + "/account/whoami", who=who)

    async def opens_admin_api(self, who: Credentials) -> bool:
        """Asked of the API itself, because under MAS the token decides and not the account."""
        try:
            await self._http.find(Answer, path(ADMIN + "/v2/users/{}", self._nobody), who=who)
        except Refused as error:
            if error.status not in (401, 403):
                raise
            return False
        return True

    async def namespace_covers_everyone(self) -> bool:
        try:
            await self.whoami(self._http.as_user(self._nobody))
        except Refused as error:
            return "has not registered" in error.error
        return True

    async def ping(self, appservice_id: str) -> None:
        """Have Synapse call the bot. This also ends its back-off after an outage."""
        target = path("/_matrix/client/v1/appservice/{}/ping", appservice_id)
        try:
            await self._http.call(Answer, "POST", target, {}, who=self._http.appservice)
        except Refused as error:
            # The bot did answer, and Synapse then tripped over a retry that was already running.
            if not error.error.startswith(("AlreadyCalled", "AlreadyCancelled")):
                raise

    async def notices_are_on(self) -> bool:
        body = {"user_id": self._nobody, "content": {}}
        try:
            await self._http.call(Answer, "POST", _NOTICE, body, repeatable=True)
        except Refused as error:
            if error.status == 400:
                return False
            if error.errcode != "M_NOT_FOUND":
                raise
        return True

    async def send_notice(self, user_id: str, content: Mapping[str, Any], txn_id: str) -> str:
        body = {"user_id": user_id, "content": content}
        if not self.takes_transaction_ids:
            return (await self._http.call(EventID, "POST", _NOTICE, body)).event_id
        target = path(_NOTICE + "/{}", txn_id)
        return (await self._http.call(EventID, "PUT", target, body, repeatable=True)).event_id
