"""Which rooms count, which joins are refused, and which rooms are in excess."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from limitbot.policy.kinds import ROOMS, room_type_of
from limitbot.policy.roomstate import Creation
from limitbot.policy.rulebook import Limit, Limits, Rulebook, room_limits

NEW_FOR = 10 * 60 * 1000
"""A join or invite older than this is something the user already had."""


@dataclass(frozen=True, slots=True)
class Room:
    id: str
    type: str | None = None
    joined_at: int = 0
    protected: bool = False
    # Set only when the old room's tombstone agrees, since anyone can claim a predecessor.
    replaces: str | None = None
    # The user came here from the predecessor, and has left that one since.
    inherited: bool = False


def describe(
    room_id: str, creation: Creation, upgraded: bool, book: Rulebook, joined_at: int = 0
) -> Room:
    """`upgraded` says that the predecessor this room claims has a tombstone pointing here."""
    replaces = creation.claimed_predecessor if upgraded else None
    protected = (
        room_id in book.protected_rooms
        or replaces in book.protected_rooms
        or creation.creator == book.notices_user
    )
    return Room(room_id, creation.type, joined_at, protected, replaces)


@dataclass(frozen=True, slots=True)
class Slot:
    """What counts as one room: a room with its upgrades, newest first."""

    rooms: tuple[Room, ...]
    joined_at: int

    @property
    def id(self) -> str:
        return self.rooms[0].id

    @property
    def type(self) -> str | None:
        return self.rooms[0].type


@dataclass(frozen=True, slots=True)
class Excess:
    slot: Slot
    limit: Limit


@dataclass(frozen=True)
class RoomPlan:
    undo: tuple[Excess, ...] = ()
    """New joins that came at the limit. They are undone at once."""
    excess: tuple[Excess, ...] = ()
    """Rooms the user already had, in the order they go once the grace has run."""


def slots(rooms: Iterable[Room]) -> list[Slot]:
    """The rooms that count, first joined first."""
    by_id = {room.id: room for room in rooms}
    replaced = {room.replaces for room in by_id.values()}
    found = []
    # Rooms that nothing replaces go first. Any room left after them is in a ring of upgrades.
    for newest in sorted(by_id, key=replaced.__contains__):
        chain = []
        room = by_id.pop(newest, None)
        while room:
            chain.append(room)
            room = by_id.pop(room.replaces, None) if room.replaces else None
        if chain and not any(link.protected for link in chain):
            found.append(Slot(tuple(chain), min(link.joined_at for link in chain)))
    return sorted(found, key=lambda slot: (slot.joined_at, slot.id))


def covers(limit_type: str, room_type: str | None) -> bool:
    return limit_type == ROOMS or room_type_of(limit_type) == room_type


def count(rooms: Iterable[Room], limit_type: str) -> int:
    return sum(covers(limit_type, slot.type) for slot in slots(rooms))


def _full(held: Counter[str | None], room_type: str | None, limits: list[Limit]) -> Limit | None:
    for limit in limits:
        used = held.total() if limit.type == ROOMS else held[room_type]
        if covers(limit.type, room_type) and used >= limit.value:
            return limit
    return None


def refusing_limit(rooms: Sequence[Room], wanted: Room, limits: Limits) -> Limit | None:
    """The limit that keeps a user who is in `rooms` out of `wanted`, if there is one."""
    held = slots(rooms)
    if len(slots([wanted, *rooms])) <= len(held):
        return None
    return _full(Counter(slot.type for slot in held), wanted.type, room_limits(limits))


def _preceding(limits: Limits, at: int, now: int, not_before: int) -> list[Limit]:
    """The limits under which something that happened at `at` is new."""
    if now - at > NEW_FOR or at <= not_before:
        return []
    return [limit for limit in room_limits(limits) if limit.set_at < at]


def turning_away(
    rooms: Sequence[Room], request: Room, limits: Limits, now: int, not_before: int = 0
) -> Limit | None:
    """The limit under which an invite or knock, made at `request.joined_at`, is turned away.

    Rooms joined after it don't count: the invite was already pending then, so it stays.
    """
    at = request.joined_at
    in_force = {limit.type: limit for limit in _preceding(limits, at, now, not_before)}
    return refusing_limit([room for room in rooms if room.joined_at <= at], request, in_force)


def plan_rooms(rooms: Iterable[Room], limits: Limits, now: int, not_before: int = 0) -> RoomPlan:
    """Replay the joins as the gate would have judged them, then trim what remains."""
    kept: list[Slot] = []
    held: Counter[str | None] = Counter()
    undo = []
    for slot in slots(rooms):
        in_force = _preceding(limits, slot.joined_at, now, not_before)
        refused_by = _full(held, slot.type, in_force)
        if refused_by and not slot.rooms[-1].inherited:
            undo.append(Excess(slot, refused_by))
        else:
            kept.append(slot)
            held[slot.type] += 1
    excess: list[Excess] = []
    for limit in room_limits(limits):
        over = [slot for slot in kept if covers(limit.type, slot.type)][limit.value :]
        excess += [Excess(slot, limit) for slot in reversed(over)]
        going = {slot.id for slot in over}
        kept = [slot for slot in kept if slot.id not in going]
    return RoomPlan(tuple(reversed(undo)), tuple(excess))
