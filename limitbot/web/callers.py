"""Who calls the Limits API, and how often they may."""

import math
import time
from dataclasses import dataclass
from hashlib import sha256

from aiohttp import web
from cachetools import LRUCache

from limitbot.homeserver import Homeserver, Refused
from limitbot.homeserver.transport import Credentials
from limitbot.policy.users import is_local
from limitbot.web.errors import MatrixError, bearer_token

PER_SECOND = 10
BURST = 100
_MAX_TOKEN_LENGTH = 4096


class _Bucket:
    def __init__(self) -> None:
        self._full_at = 0.0

    def take(self) -> None:
        now = time.monotonic()
        full_at = max(self._full_at, now) + 1 / PER_SECOND
        if (wait := full_at - now - BURST / PER_SECOND) > 1e-6:
            ms = math.ceil(wait * 1000)
            raise MatrixError(429, "M_LIMIT_EXCEEDED", "Too many requests.", retry_after_ms=ms)
        self._full_at = full_at


@dataclass(frozen=True)
class Caller:
    user_id: str
    credentials: Credentials


class Callers:
    def __init__(self, homeserver: Homeserver) -> None:
        self._homeserver = homeserver
        self._owners: LRUCache[bytes, str] = LRUCache(10_000)
        self._buckets: LRUCache[str, _Bucket] = LRUCache(10_000)
        # Behind a proxy all callers share one address, so tokens not seen before share one bucket.
        self._strangers = _Bucket()

    async def identify(self, request: web.Request) -> Caller:
        token = bearer_token(request)
        if not token:
            raise MatrixError(401, "M_MISSING_TOKEN", "Missing access token.")
        if len(token) > _MAX_TOKEN_LENGTH or not (token.isascii() and token.isprintable()):
            raise MatrixError(401, "M_UNKNOWN_TOKEN", "Invalid access token.")
        digest = sha256(token.encode()).digest()
        owner = self._owners.get(digest)
        (self._buckets.setdefault(owner, _Bucket()) if owner else self._strangers).take()
        # Asked every time, so that a logout takes effect at once.
        try:
            identity = await self._homeserver.server.whoami(Credentials(token))
        except Refused as error:
            self._owners.pop(digest, None)
            raise MatrixError(error.status, error.errcode, error.error) from None
        self._owners[digest] = identity.user_id
        if identity.is_guest or not is_local(identity.user_id, self._homeserver.domain):
            raise MatrixError(403, "M_GUEST_ACCESS_FORBIDDEN", "Guests can't use this API.")
        return Caller(identity.user_id, Credentials(token))
