"""Whether a join, a new room or an invite fits."""

import time
from dataclasses import dataclass, replace

from synapse.module_api import LoggingTransaction as Txn
from synapse.module_api import ModuleApi

from limitbot.gate import tables
from limitbot.gate.holds import Holds
from limitbot.gate.verdict import Full
from limitbot.policy.rooms import Room, covers, describe, refusing_limit
from limitbot.policy.roomstate import Creation, may_send_state
from limitbot.policy.rulebook import Limits, Rulebook, room_limits


@dataclass(frozen=True)
class Wish:
    user_id: str
    room_id: str | None
    """None for a room that is about to be created."""
    claimed: Creation | None = None
    """What the request says of the room, for when this server doesn't know it."""
    takes_place: bool = True
    """False for an invite."""


@dataclass(frozen=True)
class _Hold:
    room: Room
    # A join has landed once this is no longer the user's member event in the room.
    member_event: str | None = None
    # A creation has landed once the user has created this many rooms.
    created: int | None = None


@dataclass(frozen=True)
class _Seen:
    wanted: Room
    member_events: dict[str, str | None]
    created: int | None
    joined_count: int = 0
    rooms: list[Room] | None = None
    """Read only when the bare count is near a limit."""

    def landed(self, hold: _Hold) -> bool:
        if hold.created is not None:
            return self.created is not None and self.created >= hold.created
        return self.member_events.get(hold.room.id, hold.member_event) != hold.member_event


class Joins:
    def __init__(self, api: ModuleApi, reader: tables.RoomReader) -> None:
        self._api = api
        self._reader = reader
        self._holds: Holds[_Hold] = Holds()

    async def check(self, wish: Wish, limits: Limits, book: Rulebook) -> Full | None:
        while True:
            began = time.monotonic()
            holds = self._holds.live(wish.user_id, began)
            seen = await self._api.run_db_interaction(
                "limitbot_rooms", self._read, wish, limits, book, holds
            )
            if not seen:
                return None
            # Nothing is awaited from here on, so no other request can take the same place.
            holds = [
                hold for hold in self._holds.live(wish.user_id, began) if not seen.landed(hold)
            ]
            if seen.rooms is not None:
                if limit := refusing_limit(seen.rooms, seen.wanted, limits):
                    return Full(limit)
                expected = [*(hold.room for hold in holds), *seen.rooms]
                if wish.takes_place and (limit := refusing_limit(expected, seen.wanted, limits)):
                    return Full(limit, for_now=True)
            elif _near(seen.joined_count + len(holds), seen.wanted.type, limits):
                continue  # Others took holds during the read.
            if wish.takes_place:
                self._holds.add(wish.user_id, _hold(wish, seen, holds))
            return None

    def _read(
        self, txn: Txn, wish: Wish, limits: Limits, book: Rulebook, holds: list[_Hold]
    ) -> _Seen | None:
        """None if the user is in the room already: Synapse also asks about a change of name."""
        user_id, room_id = wish.user_id, wish.room_id or f"new {time.monotonic_ns()}"
        asked = {room_id, *(hold.room.id for hold in holds)}
        current = tables.memberships(txn, user_id, asked)
        if room_id in current and current[room_id][0] == "join":
            return None
        creation = self._reader.creations(txn, [room_id]).get(room_id) or wish.claimed
        creating = not wish.room_id or any(hold.created is not None for hold in holds)
        seen = _Seen(
            Room(room_id, creation.type if creation else None),
            {each: current[each][1] if each in current else None for each in asked},
            tables.created_count(txn, user_id) if creating else None,
            tables.joined_count(txn, user_id),
        )
        pending = sum(not seen.landed(hold) for hold in holds)
        if not _near(seen.joined_count + pending, seen.wanted.type, limits):
            return seen
        rooms = self._reader.rooms(txn, [user_id], book)[user_id]
        joined = {room.id for room in rooms}
        if not creation:
            # A remote room. If a tombstone points to it, the bot checks the other half later.
            pointers = tables.replacements(txn, joined | book.protected_rooms)
            old = next((old for old, new in pointers.items() if new == room_id), None)
            wanted = describe(room_id, Creation("", None, old), True, book)
        elif wish.room_id:
            old = creation.claimed_predecessor
            upgraded = bool(old) and tables.replacements(txn, [old or ""]).get(old or "") == room_id
            wanted = describe(room_id, creation, upgraded, book)
        else:
            wanted = describe(room_id, creation, self._may_upgrade(txn, creation), book)
        return replace(seen, wanted=wanted, rooms=rooms)

    def _may_upgrade(self, txn: Txn, new: Creation) -> bool:
        """An upgrade creates the new room before it sends the tombstone, so go by the right to."""
        old = new.claimed_predecessor or ""
        creation = self._reader.creations(txn, [old]).get(old)
        levels = tables.state(txn, "m.room.power_levels", [old]).get(old, {}).get("content", {})
        return bool(creation and may_send_state(new.creator, "m.room.tombstone", creation, levels))


def _near(at_most: int, room_type: str | None, limits: Limits) -> bool:
    on_rooms = room_limits(limits)
    return any(covers(limit.type, room_type) and at_most >= limit.value for limit in on_rooms)


def _hold(wish: Wish, seen: _Seen, pending: list[_Hold]) -> _Hold:
    if wish.room_id:
        return _Hold(seen.wanted, member_event=seen.member_events[wish.room_id])
    ahead = max([seen.created or 0, *(hold.created or 0 for hold in pending)])
    return _Hold(seen.wanted, created=ahead + 1)
