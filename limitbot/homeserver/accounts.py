"""The User Admin API: accounts and their settings."""

from collections.abc import AsyncIterator, Mapping
from typing import Any, Literal

from pydantic import Field

from limitbot.homeserver.errors import Refused
from limitbot.homeserver.transport import ADMIN, Answer, Query, Transport, path
from limitbot.policy.rulebook import Subject

Setting = Literal[
    "displayname", "avatar_url", "user_type", "threepids", "external_ids", "locked", "deactivated"
]
_ACCOUNT = ADMIN + "/v2/users/{}"
_USER = ADMIN + "/v1/users/{}"
_PAGE = 2000


class Threepid(Answer, frozen=True):
    medium: str
    address: str


class ExternalId(Answer, frozen=True):
    auth_provider: str
    external_id: str


class Summary(Answer, frozen=True):
    name: str
    admin: bool
    deactivated: bool
    displayname: str | None = None
    user_type: str | None = None
    is_guest: bool = False
    locked: bool = False
    shadow_banned: bool | None = None
    last_seen_ts: int | None = None


class Account(Summary, frozen=True):
    appservice_id: str | None
    avatar_url: str | None = None
    creation_ts: int = 0  # In seconds, unlike every other time.
    erased: bool = False
    suspended: bool = False
    threepids: list[Threepid] = Field(default_factory=list)
    external_ids: list[ExternalId] = Field(default_factory=list)

    @property
    def subject(self) -> Subject:
        return Subject(self.name, self.admin, self.appservice_id is not None)


class AccountPage(Answer, frozen=True):
    users: list[Summary]
    total: int
    next_token: str | None = None


class Connection(Answer, frozen=True):
    ip: str | None = None
    last_seen: int = 0
    user_agent: str | None = None


class _Session(Answer, frozen=True):
    connections: list[Connection]


class _Sessions(Answer, frozen=True):
    sessions: list[_Session]


class _Whois(Answer, frozen=True):
    devices: dict[str, _Sessions]


class Pusher(Answer, frozen=True):
    kind: str
    app_id: str
    app_display_name: str | None = None
    device_display_name: str | None = None
    data: dict[str, Any] | None = None


class _Pushers(Answer, frozen=True):
    pushers: list[Pusher]


class AccountData(Answer, frozen=True):
    general: dict[str, Any] = Field(alias="global")
    rooms: dict[str, dict[str, Any]]


class _AccountData(Answer, frozen=True):
    account_data: AccountData


class RateLimit(Answer, frozen=True):
    messages_per_second: int | None = None
    burst_count: int | None = None


class _Admin(Answer, frozen=True):
    admin: bool


class _Token(Answer, frozen=True):
    access_token: str = Field(repr=False)


class Accounts:
    def __init__(self, http: Transport) -> None:
        self._http = http
        self.uses_mas = False

    async def get(self, user_id: str) -> Account | None:
        return await self._http.find(Account, path(_ACCOUNT, user_id))

    async def subject(self, user_id: str) -> Subject:
        # Only an appservice's own sender can be in rooms without having an account.
        account = await self.get(user_id)
        return account.subject if account else Subject(user_id, appservice=True)

    async def page(self, query: Query) -> AccountPage:
        # Synapse hides locked users unless asked, and under MAS rejects its own default.
        defaults = {"locked": "true", "guests": "false" if self.uses_mas else "true"}
        # The ?user_id= by which the bot acts as itself is also this endpoint's filter, and would
        # list only the bot. A name, which is an SQL pattern, makes Synapse ignore that filter.
        defaults["name"] = "%"
        return await self._http.get(AccountPage, ADMIN + "/v2/users", {**defaults, **query})

    async def pages(self) -> AsyncIterator[AccountPage]:
        """Every account that is not deactivated."""
        token: str | None = "0"
        while token:
            page = await self.page({"from": token, "limit": _PAGE})
            yield page
            token = page.next_token

    async def name_problem(self, localpart: str) -> str | None:
        """Why this name can't be registered, or None if it can."""
        try:
            await self._http.get(Answer, ADMIN + "/v1/username_available", {"username": localpart})
        except Refused as error:
            if error.status != 400:
                raise
            return error.error
        return None

    async def create(self, user_id: str, password: str, displayname: str | None) -> bool:
        """False if the account exists: the same PUT would then overwrite its password."""
        if await self.get(user_id):
            return False
        body = {"password": password, **({"displayname": displayname} if displayname else {})}
        await self._http.call(Answer, "PUT", path(_ACCOUNT, user_id), body)
        return True

    async def modify(self, user_id: str, changes: Mapping[Setting, object]) -> None:
        if not await self.get(user_id):  # The PUT would create it.
            raise Refused(404, "M_NOT_FOUND", "User not found")
        body = {str(key): value for key, value in changes.items()}
        await self._http.call(Answer, "PUT", path(_ACCOUNT, user_id), body)

    async def deactivate(self, user_id: str, erase: bool) -> None:
        target = path(ADMIN + "/v1/deactivate/{}", user_id)
        await self._http.call(Answer, "POST", target, {"erase": erase}, patience=4)

    async def reset_password(self, user_id: str, password: str, log_out: bool) -> None:
        body = {"new_password": password, "logout_devices": log_out}
        await self._http.call(Answer, "POST", path(ADMIN + "/v1/reset_password/{}", user_id), body)

    async def login_token(self, user_id: str, valid_until: int) -> str:
        target, body = path(_USER + "/login", user_id), {"valid_until_ms": valid_until}
        return (await self._http.call(_Token, "POST", target, body)).access_token

    async def is_admin(self, user_id: str) -> bool:
        return (await self._http.get(_Admin, path(_USER + "/admin", user_id))).admin

    async def set_admin(self, user_id: str, admin: bool) -> None:
        await self._http.call(Answer, "PUT", path(_USER + "/admin", user_id), {"admin": admin})

    async def set_suspended(self, user_id: str, suspend: bool) -> None:
        target = path(ADMIN + "/v1/suspend/{}", user_id)
        await self._http.call(Answer, "PUT", target, {"suspend": suspend})

    async def set_shadow_banned(self, user_id: str, banned: bool) -> None:
        target = path(_USER + "/shadow_ban", user_id)
        await self._http.call(Answer, "POST" if banned else "DELETE", target, {})

    async def rate_limit(self, user_id: str) -> RateLimit:
        return await self._http.get(RateLimit, path(_USER + "/override_ratelimit", user_id))

    async def set_rate_limit(self, user_id: str, limit: RateLimit | None) -> None:
        method, body = ("POST", limit.model_dump()) if limit else ("DELETE", {})
        await self._http.call(Answer, method, path(_USER + "/override_ratelimit", user_id), body)

    async def connections(self, user_id: str) -> list[Connection]:
        whois = await self._http.get(_Whois, path(ADMIN + "/v1/whois/{}", user_id))
        sessions = (session for device in whois.devices.values() for session in device.sessions)
        return [connection for session in sessions for connection in session.connections]

    async def pushers(self, user_id: str) -> list[Pusher]:
        return (await self._http.get(_Pushers, path(_USER + "/pushers", user_id))).pushers

    async def account_data(self, user_id: str) -> AccountData:
        target = path(_USER + "/accountdata", user_id)
        return (await self._http.get(_AccountData, target)).account_data
