"""What the bot does as an ordinary Matrix user."""

from collections.abc import Mapping
from typing import Any

from limitbot.homeserver.errors import Refused
from limitbot.homeserver.rooms import RoomID
from limitbot.homeserver.transport import CLIENT, Answer, Transport, path
from limitbot.policy.users import localpart


class EventID(Answer, frozen=True):
    event_id: str


class _Content(Answer, frozen=True, extra="allow"):
    pass


class _JoinedRooms(Answer, frozen=True):
    joined_rooms: list[str]


class _Member(Answer, frozen=True):
    state_key: str
    content: dict[str, Any]


class _Members(Answer, frozen=True):
    chunk: list[_Member]


class Timeline(Answer, frozen=True):
    chunk: list[dict[str, Any]]
    start: str
    end: str | None = None


class _Keys(Answer, frozen=True):
    device_keys: dict[str, dict[str, Any]]


class _Uploaded(Answer, frozen=True):
    content_uri: str


class BotAccount:
    def __init__(self, http: Transport) -> None:
        self._http = http
        self.id = http.bot_id

    async def _put(self, target: str, body: Mapping[str, Any]) -> None:
        await self._http.call(Answer, "PUT", target, body, who=self._http.bot, repeatable=True)

    async def register(self) -> None:
        body = {
            "type": "m.login.application_service",
            "username": localpart(self.id),
            "inhibit_login": True,
        }
        try:
            await self._http.call(
                Answer, "POST", CLIENT + "/register", body, who=self._http.appservice
            )
        except Refused as error:
            if error.errcode != "M_USER_IN_USE":
                raise

    async def rooms(self) -> list[str]:
        target = CLIENT + "/joined_rooms"
        return (await self._http.get(_JoinedRooms, target, who=self._http.bot)).joined_rooms

    async def create_room(self, name: str, topic: str, admins: list[str]) -> str:
        body = {
            "name": name,
            "topic": topic,
            "preset": "private_chat",
            # From version 12 on the creator would outrank the admins for good.
            "room_version": "11",
            "power_level_content_override": {
                "users": dict.fromkeys([self.id, *admins], 100),
                "invite": 100,
            },
        }
        target, bot = CLIENT + "/createRoom", self._http.bot
        return (await self._http.call(RoomID, "POST", target, body, who=bot)).room_id

    async def join(self, room: str, via: str | None) -> None:
        query = {"via": via, "server_name": via} if via else None
        target = path(CLIENT + "/join/{}", room)
        await self._http.call(RoomID, "POST", target, {}, query=query, who=self._http.bot)

    async def invite(self, room_id: str, user_id: str) -> None:
        target = path(CLIENT + "/rooms/{}/invite", room_id)
        await self._http.call(Answer, "POST", target, {"user_id": user_id}, who=self._http.bot)

    async def memberships(self, room_id: str) -> dict[str, str]:
        target = path(CLIENT + "/rooms/{}/members", room_id)
        members = (await self._http.get(_Members, target, who=self._http.bot)).chunk
        return {each.state_key: str(each.content.get("membership")) for each in members}

    async def state(self, room_id: str, event_type: str) -> dict[str, Any] | None:
        target = path(CLIENT + "/rooms/{}/state/{}", room_id, event_type)
        found = await self._http.find(_Content, target, who=self._http.bot)
        return found.model_dump() if found else None

    async def position(self, room_id: str) -> str:
        """A token for the present end of a room's timeline."""
        target, query = path(CLIENT + "/rooms/{}/messages", room_id), {"dir": "b", "limit": "1"}
        return (await self._http.get(Timeline, target, query, self._http.bot)).start

    async def events_after(self, room_id: str, position: str) -> Timeline:
        target = path(CLIENT + "/rooms/{}/messages", room_id)
        query = {"dir": "f", "from": position, "limit": "100"}
        return await self._http.get(Timeline, target, query, self._http.bot)

    async def send(
        self, room_id: str, event_type: str, content: Mapping[str, Any], txn_id: str
    ) -> str:
        target = path(CLIENT + "/rooms/{}/send/{}/{}", room_id, event_type, txn_id)
        bot = self._http.bot
        sent = await self._http.call(EventID, "PUT", target, content, who=bot, repeatable=True)
        return sent.event_id

    async def upload(self, data: bytes, content_type: str) -> str:
        target, bot = "/_matrix/media/v3/upload", self._http.bot
        done = await self._http.call(
            _Uploaded, "POST", target, data, who=bot, content_type=content_type, repeatable=True
        )
        return done.content_uri

    async def put_account_data(self, key: str, content: Mapping[str, Any]) -> None:
        await self._put(path(CLIENT + "/user/{}/account_data/{}", self.id, key), content)

    async def create_device(self, device_id: str, name: str) -> None:
        """An appservice may do this without logging in."""
        await self._put(path(CLIENT + "/devices/{}", device_id), {"display_name": name})

    async def has_keys(self, device_id: str) -> bool:
        body = {"device_keys": {self.id: [device_id]}}
        found = await self._http.call(
            _Keys, "POST", CLIENT + "/keys/query", body, who=self._http.bot, repeatable=True
        )
        return device_id in found.device_keys.get(self.id, {})
