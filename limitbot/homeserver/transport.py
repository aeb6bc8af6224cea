"""HTTP to Synapse: credentials, time-outs, retries, and answers checked against a model.

mautrix's HTTPAPI is not used here because it drops `retry_after_ms` and logs request bodies,
which can hold a password.
"""

import asyncio
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar
from urllib.parse import quote

import aiohttp
import orjson
from pydantic import BaseModel, ValidationError
from yarl import URL

from limitbot.homeserver.errors import Refused, Throttled, Unavailable

ADMIN = "/_synapse/admin"
CLIENT = "/_matrix/client/v3"

_ATTEMPTS = 3
_LONGEST_WAIT = 5.0
_PING_FAILURES = ("M_BAD_STATUS", "M_CONNECTION_FAILED", "M_CONNECTION_TIMEOUT")
_PAGE_NOT_FOUND = "M_UNRECOGNIZED"

A = TypeVar("A", bound="Answer")
Query = Mapping[str, str | int]


class Answer(BaseModel, frozen=True, defer_build=True):
    """A JSON object from Synapse. One that lacks a required field counts as no answer."""


@dataclass(frozen=True)
class Credentials:
    token: str | None = field(repr=False)
    acting_as: str | None = None


ANONYMOUS = Credentials(None)


def path(template: str, *segments: str) -> str:
    """Fill in path segments, so that no ID can reach another endpoint."""
    escaped = (quote(segment, safe="") for segment in segments)
    return template.format(*(s.replace(".", "%2E") if not s.strip(".") else s for s in escaped))


class Transport:
    def __init__(
        self,
        session: aiohttp.ClientSession,
        address: str,
        as_token: str,
        bot_id: str,
        admin_token: str | None,
        timeout: float,
    ) -> None:
        self.session = session
        self.address = address
        self.bot_id = bot_id
        self.appservice = Credentials(as_token)
        self.bot = Credentials(as_token, bot_id)
        self.use_admin_token(admin_token)
        self.errors: Counter[str] = Counter()
        self._timeout = timeout

    def use_admin_token(self, token: str | None) -> None:
        self.admin = Credentials(token) if token else self.bot

    def as_user(self, user_id: str) -> Credentials:
        return Credentials(self.appservice.token, user_id)

    async def get(
        self, into: type[A], target: str, query: Query | None = None, who: Credentials | None = None
    ) -> A:
        return await self.call(into, "GET", target, query=query, who=who, repeatable=True)

    async def find(
        self, into: type[A], target: str, query: Query | None = None, who: Credentials | None = None
    ) -> A | None:
        """Like `get`, but None if Synapse says that the thing doesn't exist."""
        try:
            return await self.get(into, target, query, who)
        except Refused as error:
            if error.errcode == "M_NOT_FOUND":
                return None
            raise

    async def call(
        self,
        into: type[A],
        method: str,
        target: str,
        body: Mapping[str, Any] | bytes | None = None,
        *,
        query: Query | None = None,
        who: Credentials | None = None,
        repeatable: bool = False,
        content_type: str = "application/json",
        patience: float = 1,
    ) -> A:
        """Only a `repeatable` call is retried. `patience` multiplies the time-out."""
        who = who or self.admin
        url = URL(self.address + target, encoded=True).with_query(
            {**(query or {}), **({"user_id": who.acting_as} if who.acting_as else {})}
        )
        headers = {"Content-Type": content_type}
        if who.token:
            headers["Authorization"] = f"Bearer {who.token}"
        data = body if body is None or isinstance(body, bytes) else orjson.dumps(body)
        attempt = 0
        while True:
            attempt += 1
            try:
                return await self._once(into, method, url, headers, data, patience)
            except Unavailable as error:
                wait = error.retry_after if isinstance(error, Throttled) else 0.1 * attempt**2
                if not repeatable or attempt == _ATTEMPTS or wait > _LONGEST_WAIT:
                    raise
                await asyncio.sleep(wait)

    async def _once(
        self,
        into: type[A],
        method: str,
        url: URL,
        headers: dict[str, str],
        data: bytes | None,
        patience: float,
    ) -> A:
        timeout = aiohttp.ClientTimeout(total=self._timeout * patience)
        try:
            async with self.session.request(
                method, url, headers=headers, data=data, timeout=timeout, allow_redirects=False
            ) as response:
                raw = await response.read()
        except asyncio.TimeoutError:
            raise self._failed("timeout", "Synapse did not answer in time") from None
        except (aiohttp.ClientError, OSError) as error:
            # Only the type: aiohttp's own messages can carry the request's headers.
            reason = f"can't reach Synapse ({type(error).__name__})"
            raise self._failed("connection", reason) from None
        if not 200 <= response.status < 300:
            raise self._error(response, raw)
        try:
            return into.model_validate_json(raw)
        except ValidationError:
            raise self._failed("malformed", "Synapse's answer was incomplete") from None

    def _failed(self, kind: str, message: str) -> Unavailable:
        self.errors[kind] += 1
        return Unavailable(message)

    def _error(self, response: aiohttp.ClientResponse, raw: bytes) -> Exception:
        status = response.status
        try:
            body = dict(orjson.loads(raw))
        except (ValueError, TypeError):
            body = {}
        if status == 429:
            self.errors["throttled"] += 1
            ms, header = body.get("retry_after_ms"), response.headers.get("Retry-After", "")
            seconds = int(header) if header.isdecimal() else 1
            return Throttled(ms / 1000 if isinstance(ms, int) else seconds)
        # A bare 404 comes from a proxy or an unknown route. It says nothing of the thing asked for.
        errcode = str(body.get("errcode") or (_PAGE_NOT_FOUND if status == 404 else ""))
        if not errcode or (status >= 500 and errcode not in _PING_FAILURES):
            return self._failed("server", f"Synapse answered with HTTP {status}")
        if status == 401:
            self.errors["unauthorized"] += 1
        return Refused(status, errcode, str(body.get("error", "Not found")), body.get("status"))
