"""The admin's side of a sandbox."""

import re

from limitbot.sandbox.client import Json, User, until

_notices_rooms: dict[str, dict[str, str]] = {}
"""By server, then by user."""


class Desk:
    """An admin in the management room, who can also see what users have."""

    def __init__(self, admin: User, room_id: str) -> None:
        self.admin = admin
        self.room_id = room_id

    @classmethod
    async def accept_invite(cls, admin: User) -> "Desk":
        room_id = (await until(admin.invites, "the bot's invite"))[0]
        await admin.join(room_id)
        return cls(admin, room_id)

    async def replies(self, event_id: str) -> list[Json]:
        """The contents of the replies to an event, each as last edited."""
        found: dict[str, Json] = {}
        for event in await self.admin.timeline(self.room_id, 50):
            content = event["content"]
            relates_to = content.get("m.relates_to", {})
            if relates_to.get("m.in_reply_to", {}).get("event_id") == event_id:
                found[event["event_id"]] = content | {"event_id": event["event_id"]}
            elif relates_to.get("event_id") in found and "m.new_content" in content:
                found[relates_to["event_id"]] |= content["m.new_content"]
        return list(found.values())

    async def reply(self, event_id: str, seconds: float = 30) -> Json:
        async def final() -> Json | None:
            first = next(iter(await self.replies(event_id)), None)
            in_progress = first and re.fullmatch(".*…", first["body"])
            return None if in_progress else first

        return await until(final, "the bot's reply", seconds)

    async def say(self, message: Json | str, seconds: float = 30) -> str:
        sent = await self.admin.send(self.room_id, message)
        return str((await self.reply(sent, seconds))["body"])

    async def devices(self, user_id: str) -> set[str]:
        found = await self.admin.call("GET", f"/_synapse/admin/v2/users/{user_id}/devices")
        return {device["device_id"] for device in found["devices"]}

    async def rooms(self, user_id: str) -> set[str]:
        found = await self.admin.call("GET", f"/_synapse/admin/v1/users/{user_id}/joined_rooms")
        return set(found["joined_rooms"])

    async def notices_room(self, user_id: str) -> str | None:
        sender = f"@notices:{user_id.partition(':')[2]}"
        if user_id not in _notices_rooms.setdefault(self.admin.url, {}):
            known = _notices_rooms[self.admin.url]
            for room_id in await self.rooms(sender) - set(known.values()):
                path = f"/_synapse/admin/v1/rooms/{room_id}/state"
                members = (await self.admin.call("GET", path, type="m.room.member"))["state"]
                known.update({m["state_key"]: room_id for m in members if m["state_key"] != sender})
        return _notices_rooms[self.admin.url].get(user_id)

    async def notice_events(self, user_id: str) -> list[Json]:
        """Read as the admin, so that the user's devices and rooms stay as they are."""
        if not (room_id := await self.notices_room(user_id)):
            return []
        page = await self.admin.call(
            "GET", f"/_synapse/admin/v1/rooms/{room_id}/messages", dir="b", limit="1000"
        )
        return [event for event in reversed(page["chunk"]) if event["type"] == "m.room.message"]

    async def notices(self, user_id: str) -> list[str]:
        return [event["content"]["body"] for event in await self.notice_events(user_id)]
