"""Rooms: who is in them, since when, what their state says, and leaving them."""

import time
from dataclasses import dataclass
from typing import Any

from pydantic import Field

from limitbot.homeserver.errors import Refused
from limitbot.homeserver.transport import ADMIN, CLIENT, Answer, Transport, path
from limitbot.policy.roomstate import Creation, read_creation, read_replacement

_MOST_RENAMES = 200


class _Unsigned(Answer, frozen=True):
    age: int | None = None
    replaces_state: str | None = None
    prev_content: dict[str, Any] = Field(default_factory=dict)


class _Event(Answer, frozen=True):
    sender: str
    content: dict[str, Any]
    origin_server_ts: int
    state_key: str = ""
    unsigned: _Unsigned = _Unsigned()


class _Fetched(Answer, frozen=True):
    event: _Event


class _State(Answer, frozen=True):
    state: list[_Event]


class _Joined(Answer, frozen=True):
    joined_rooms: list[str]


class _Members(Answer, frozen=True):
    members: list[str]


class RoomID(Answer, frozen=True):
    room_id: str


@dataclass(frozen=True)
class Membership:
    state: str
    since: int
    """By Synapse's clock. For a join, 0 if the history no longer says."""


class Rooms:
    def __init__(self, http: Transport) -> None:
        self._http = http
        # Synapse's clock less the bot's, or the most that it can be.
        self.clock_offset = 0

    async def joined(self, user_id: str) -> frozenset[str]:
        target = path(ADMIN + "/v1/users/{}/joined_rooms", user_id)
        return frozenset((await self._http.get(_Joined, target)).joined_rooms)

    async def members(self, room_id: str) -> list[str]:
        found = await self._http.find(_Members, path(ADMIN + "/v1/rooms/{}/members", room_id))
        return found.members if found else []

    async def _state_event(self, room_id: str, event_type: str) -> _Event | None:
        target = path(ADMIN + "/v1/rooms/{}/state", room_id)
        found = await self._http.find(_State, target, {"type": event_type})
        return next((each for each in found.state if not each.state_key), None) if found else None

    async def state(self, room_id: str, event_type: str) -> dict[str, Any]:
        event = await self._state_event(room_id, event_type)
        return event.content if event else {}

    async def creation(self, room_id: str) -> Creation | None:
        """None for a room that this server is not in."""
        event = await self._state_event(room_id, "m.room.create")
        return read_creation(event.sender, event.content) if event else None

    async def replacement(self, room_id: str) -> str | None:
        return read_replacement(await self.state(room_id, "m.room.tombstone"))

    async def name(self, room_id: str) -> str | None:
        for event_type, key in (("m.room.name", "name"), ("m.room.canonical_alias", "alias")):
            value = (await self.state(room_id, event_type)).get(key)
            if isinstance(value, str) and value.strip():
                return value
        return None

    async def sender_of(self, event_id: str) -> str:
        target = path(ADMIN + "/v1/fetch_event/{}", event_id)
        return (await self._http.get(_Fetched, target)).event.sender

    async def membership(self, user_id: str, room_id: str) -> Membership | None:
        target = path(CLIENT + "/rooms/{}/state/m.room.member/{}", room_id, user_id)
        asked_at = time.time_ns() // 1_000_000
        try:
            who = self._http.as_user(user_id)
            event = await self._http.get(_Event, target, {"format": "event"}, who)
        except Refused as error:
            # The same 403 means that the namespace is too small, which is a fault.
            if error.errcode == "M_NOT_FOUND" or "not in room" in error.error:
                return None
            raise
        if event.unsigned.age is not None:
            self._note_clock(event.origin_server_ts + event.unsigned.age, asked_at)
        state = str(event.content.get("membership"))
        since = await self._joined_at(event) if state == "join" else event.origin_server_ts
        return Membership(state, since)

    def _note_clock(self, server_now: int, asked_at: int) -> None:
        in_step = asked_at - 1 <= server_now <= time.time_ns() // 1_000_000 + 1
        self.clock_offset = 0 if in_step else server_now - asked_at

    async def _joined_at(self, event: _Event) -> int:
        """Follow changes of name and avatar, which replace the member event, back to the join."""
        for _ in range(_MOST_RENAMES):
            before = event.unsigned.prev_content.get("membership", "join")
            if not event.unsigned.replaces_state or before != "join":
                return event.origin_server_ts
            target = path(ADMIN + "/v1/fetch_event/{}", event.unsigned.replaces_state)
            earlier = await self._http.find(_Fetched, target)
            if not earlier:
                break
            if earlier.event.content.get("membership") != "join":
                return event.origin_server_ts
            event = earlier.event
        return 0

    async def leave(self, user_id: str, room_id: str, reason: str) -> None:
        """Leave a room, decline an invite or withdraw a knock, as the user."""
        target, who = path(CLIENT + "/rooms/{}/leave", room_id), self._http.as_user(user_id)
        await self._http.call(Answer, "POST", target, {"reason": reason}, who=who)

    async def resolve(self, reference: str) -> str | None:
        """The ID behind a room ID or alias."""
        if not reference.startswith("#"):
            return reference
        target = path(CLIENT + "/directory/room/{}", reference)
        found = await self._http.find(RoomID, target, who=self._http.appservice)
        return found.room_id if found else None
