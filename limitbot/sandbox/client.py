"""A small Matrix client, to act as the people on a sandbox's server."""

import asyncio
import hashlib
import hmac
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, TypeVar
from urllib.parse import quote
from uuid import uuid4

import aiohttp

from limitbot.sandbox import SandboxError
from limitbot.sandbox.synapse import Synapse

T = TypeVar("T")
Json = dict[str, Any]


class ApiError(SandboxError):
    def __init__(self, status: int, body: Json) -> None:
        super().__init__(f"{status} {body}")
        self.status = status
        self.errcode = body.get("errcode")
        self.error = body.get("error", "")


async def until(
    condition: Callable[[], Awaitable[T | None]], what: str = "", seconds: float = 30
) -> T:
    """The first true value of `condition`."""
    give_up, pause = time.monotonic() + seconds, 0.02
    while not (result := await condition()):
        if time.monotonic() > give_up:
            raise SandboxError(f"Waited {seconds:g} s in vain for {what or 'a condition'}")
        await asyncio.sleep(pause)
        pause = min(pause * 1.3, 0.25)
    return result


@dataclass
class User:
    session: aiohttp.ClientSession
    url: str
    id: str = ""
    token: str = ""
    device_id: str = ""
    password: str = ""

    async def call(self, method: str, path: str, body: Json | None = None, **query: str) -> Any:
        """A `path` without a leading slash is under /_matrix/client/v3/."""
        url = self.url + (path if path.startswith("/") else f"/_matrix/client/v3/{path}")
        headers = {"Authorization": f"Bearer {self.token}"} if self.token else {}
        body = {} if body is None and method != "GET" else body
        async with self.session.request(
            method, url, json=body, params=query, headers=headers
        ) as response:
            answer = await response.json(content_type=None)
        if response.status >= 300:
            raise ApiError(response.status, answer)
        return answer

    def _signed_in(self, answer: Json, password: str) -> "User":
        token, device = answer["access_token"], answer["device_id"]
        return User(self.session, self.url, answer["user_id"], token, device, password)

    async def login(self, name: str | None = None, **fields: str) -> "User":
        """The same person on a new device, which has not made a request yet."""
        body: Json = {"type": "m.login.password", "password": self.password, **fields}
        body["identifier"] = {"type": "m.id.user", "user": self.id}
        body["initial_device_display_name"] = name
        answer = await User(self.session, self.url).call("POST", "login", body)
        return self._signed_in(answer, body["password"])

    async def use(self) -> "User":
        await self.call("GET", "account/whoami")
        return self

    async def create_room(self, name: str | None = None, **fields: Any) -> str:
        body = {"preset": "public_chat", **({"name": name} if name else {}), **fields}
        return str((await self.call("POST", "createRoom", body))["room_id"])

    async def join(self, room: str, **query: str) -> None:
        await self.call("POST", f"join/{quote(room)}", None, **query)

    async def leave(self, room_id: str) -> None:
        await self.call("POST", f"rooms/{room_id}/leave")

    async def invite(self, room_id: str, user_id: str) -> None:
        await self.call("POST", f"rooms/{room_id}/invite", {"user_id": user_id})

    async def rooms(self) -> set[str]:
        return set((await self.call("GET", "joined_rooms"))["joined_rooms"])

    async def send(
        self, room_id: str, content: Json | str, event_type: str = "m.room.message"
    ) -> str:
        body = {"msgtype": "m.text", "body": content} if isinstance(content, str) else content
        sent = await self.call("PUT", f"rooms/{room_id}/send/{event_type}/{uuid4().hex}", body)
        return str(sent["event_id"])

    async def timeline(self, room_id: str, most: int = 100) -> list[Json]:
        """The newest events, oldest first."""
        page = await self.call("GET", f"rooms/{room_id}/messages", dir="b", limit=str(most))
        return list(reversed(page["chunk"]))

    async def invites(self) -> list[str]:
        # A filter of its own each time, or Synapse would answer from its cache.
        unique = f'{{"room":{{"timeline":{{"limit":0,"not_types":["{uuid4().hex}"]}}}}}}'
        synced = await self.call("GET", "sync", filter=unique)
        return list(synced.get("rooms", {}).get("invite", {}))


async def register(
    session: aiohttp.ClientSession, synapse: Synapse, name: str, password: str, admin: bool = False
) -> User:
    anyone, path = User(session, synapse.url), "/_synapse/admin/v1/register"
    nonce = (await anyone.call("GET", path))["nonce"]
    signed = "\0".join([nonce, name, password, "admin" if admin else "notadmin"])
    mac = hmac.new(synapse.shared_secret.encode(), signed.encode(), hashlib.sha1).hexdigest()
    body = {"nonce": nonce, "username": name, "password": password, "admin": admin, "mac": mac}
    return anyone._signed_in(await anyone.call("POST", path, body), password)
