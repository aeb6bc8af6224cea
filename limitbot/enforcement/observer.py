"""Reads a user's rooms from Synapse, in the form that the policy takes."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial

from cachetools import LRUCache

from limitbot.enforcement.timing import in_parallel, now
from limitbot.homeserver import Homeserver, Unavailable
from limitbot.policy.rooms import NEW_FOR, Room, count, describe
from limitbot.policy.roomstate import Creation, may_send_state
from limitbot.policy.rulebook import Limits, Rulebook, Subject, room_limits

UPGRADE_TAKES = 2 * 60 * 1000
"""Synapse makes the new room before it sends the tombstone. This is how long that may take."""


@dataclass(frozen=True)
class RoomView:
    joined: frozenset[str]
    limits: Limits
    rooms: list[Room]
    """Empty when the user is clear of every limit, since the details then don't matter."""
    upgrading_until: int | None = None


async def limits_of(homeserver: Homeserver, book: Rulebook, user_id: str) -> Limits:
    """The effective limits. Asks Synapse only if the account's flags could change them."""
    tightest = book.at_most(user_id)
    if tightest == book.effective(Subject(user_id, appservice=True)):
        return tightest
    return book.effective(await homeserver.accounts.subject(user_id))


class RoomObserver:
    def __init__(self, homeserver: Homeserver) -> None:
        self._homeserver = homeserver
        self._rooms = homeserver.rooms
        self._creations: LRUCache[str, Creation] = LRUCache(30_000)
        self._upgrades: LRUCache[str, str] = LRUCache(5_000)
        self._joins: LRUCache[str, dict[str, int]] = LRUCache(
            60_000, getsizeof=lambda times: min(len(times) + 2, 30_000)
        )

    def forget_join(self, user_id: str, room_id: str) -> None:
        self._joins.get(user_id, {}).pop(room_id, None)

    def forget_joins(self) -> None:
        self._joins.clear()

    def server_time(self, local: int) -> int:
        return local + self._rooms.clock_offset

    async def view(self, user_id: str, book: Rulebook, *, at_limit: bool = False) -> RoomView:
        """With details if the user is over a limit or, with `at_limit`, has reached one."""
        joined = await self._rooms.joined(user_id)

        def pressing(limits: Limits, rooms: list[Room] | None = None) -> bool:
            return any(
                (len(joined) if rooms is None else count(rooms, limit.type)) + at_limit
                > limit.value
                for limit in room_limits(limits)
            )

        limits: Limits = book.at_most(user_id)
        if pressing(limits):
            limits = await limits_of(self._homeserver, book, user_id)
        if not pressing(limits):
            return RoomView(joined, limits, [])
        rooms, upgrading_until = await self._describe(user_id, joined, book)
        if not pressing(limits, rooms):
            rooms, unread = [], joined - {room.id for room in rooms}
        else:
            rooms = await self.with_join_times(user_id, rooms)
            unread = joined - {room.id for room in rooms}
        if rooms or unread:
            # Reading the details takes time, and a removal must rest on the newest list.
            joined = await self._rooms.joined(user_id)
        if unread & joined:
            raise Unavailable(f"Synapse gave no details of the room {min(unread & joined)}")
        rooms = [
            replace(room, inherited=True) if room.replaces and room.replaces not in joined else room
            for room in rooms
            if room.id in joined
        ]
        return RoomView(joined, limits, rooms, upgrading_until)

    async def rooms(self, user_id: str, joined: Collection[str], book: Rulebook) -> list[Room]:
        """Enough to count them: without the join times."""
        return (await self._describe(user_id, joined, book))[0]

    async def room(
        self, room_id: str, claimed: Creation | None, joined: Collection[str], book: Rulebook
    ) -> Room:
        """A room that the user is not in, and that this server may not know."""
        creation = await self._creation(room_id) or claimed or Creation("")
        return describe(
            room_id, creation, await self._upgraded(room_id, creation, joined, book), book
        )

    async def _creation(self, room_id: str) -> Creation | None:
        creation = self._creations.get(room_id) or await self._rooms.creation(room_id)
        if creation:
            self._creations[room_id] = creation
        return creation

    async def _describe(
        self, user_id: str, joined: Collection[str], book: Rulebook
    ) -> tuple[list[Room], int | None]:
        creations = {room_id: self._creations.get(room_id) for room_id in joined}
        unknown = [room_id for room_id, creation in creations.items() if not creation]
        creations.update(zip(unknown, await in_parallel(unknown, self._creation), strict=True))
        rooms, upgrading_until = [], None
        for room_id, creation in creations.items():
            if not creation:
                continue
            upgraded = False
            if creation.claimed_predecessor:
                upgraded = await self._upgraded(room_id, creation, joined, book)
                if not upgraded and creation.claimed_predecessor in joined:
                    until = await self._upgrading_until(user_id, room_id, creation)
                    upgraded, upgrading_until = until is not None, until or upgrading_until
            rooms.append(describe(room_id, creation, upgraded, book))
        return rooms, upgrading_until

    async def _upgraded(
        self, room_id: str, creation: Creation, joined: Collection[str], book: Rulebook
    ) -> bool:
        old = creation.claimed_predecessor
        if not old or (old not in joined and old not in book.protected_rooms):
            return False
        if self._upgrades.get(old) != room_id and await self._rooms.replacement(old) == room_id:
            self._upgrades[old] = room_id
        return self._upgrades.get(old) == room_id

    async def _upgrading_until(self, user_id: str, room_id: str, new: Creation) -> int | None:
        old_id = new.claimed_predecessor or ""
        joined_at = await self._joined_at(user_id, room_id) if new.creator == user_id else None
        until = (joined_at or 0) - self._rooms.clock_offset + UPGRADE_TAKES
        if until <= now() or not (old := await self._creation(old_id)):
            return None
        levels = await self._rooms.state(old_id, "m.room.power_levels")
        return until if may_send_state(user_id, "m.room.tombstone", old, levels) else None

    async def _joined_at(self, user_id: str, room_id: str) -> int | None:
        membership = await self._rooms.membership(user_id, room_id)
        return membership.since if membership and membership.state == "join" else None

    async def with_join_times(self, user_id: str, rooms: list[Room]) -> list[Room]:
        """Leaves out any room that the user has left in the meantime."""
        known = self._joins.get(user_id, {})
        times = {room.id: known[room.id] for room in rooms if room.id in known}
        self._joins[user_id] = times

        async def read(room_id: str) -> None:
            if (at := await self._joined_at(user_id, room_id)) is not None:
                times[room_id] = at

        await in_parallel((room.id for room in rooms if room.id not in times), read)
        self._joins[user_id] = times  # Again, so that the cache weighs it in full.
        timed = [
            Room(room.id, room.type, times[room.id], room.protected, room.replaces)
            for room in rooms
            if room.id in times
        ]
        recent = self.server_time(now()) - NEW_FOR
        heirs = [r for r in timed if r.joined_at >= recent and self._claimed_predecessor(r)]
        inherited = await in_parallel(heirs, partial(self._left_predecessor_since, user_id))
        moved = {room.id for room, left in zip(heirs, inherited, strict=True) if left}
        return [replace(room, inherited=True) if room.id in moved else room for room in timed]

    def _claimed_predecessor(self, room: Room) -> str | None:
        creation = None if room.replaces else self._creations.get(room.id)
        return creation.claimed_predecessor if creation else None

    async def _left_predecessor_since(self, user_id: str, room: Room) -> bool:
        old = self._claimed_predecessor(room) or ""
        there = await self._rooms.membership(user_id, old) if old.startswith("!") else None
        return bool(there and there.state == "leave" and there.since >= room.joined_at)

    async def is_last_admin(self, user_id: str, room_id: str) -> bool:
        """Whether nobody else in the room could change its power levels."""
        creation = await self._creation(room_id) or Creation("")
        levels = await self._rooms.state(room_id, "m.room.power_levels")

        def is_admin(member: str) -> bool:
            return may_send_state(member, "m.room.power_levels", creation, levels)

        if not is_admin(user_id):
            return False
        members = await self._rooms.members(room_id)
        return not any(member != user_id and is_admin(member) for member in members)
