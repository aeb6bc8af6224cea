"""Every direct read of Synapse's tables. Each method runs inside one `run_db_interaction`."""

import json
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from itertools import chain
from typing import Any

from synapse.module_api import LoggingTransaction as Txn

from limitbot.policy import rooms as room_policy
from limitbot.policy.kinds import DEVICES
from limitbot.policy.rooms import Room
from limitbot.policy.roomstate import Creation, read_creation, read_replacement
from limitbot.policy.rulebook import Rulebook

OLDEST_SCHEMA = 92
NEWEST_SCHEMA = 94

_MOST_CREATIONS = 50_000
_IN_AT_ONCE = 500
_JOINED = "local_current_membership WHERE membership = 'join'"
_VISIBLE_DEVICES = (
    "devices d WHERE NOT d.hidden AND NOT EXISTS (SELECT 1 FROM dehydrated_devices h "
    "WHERE h.user_id = d.user_id AND h.device_id = d.device_id)"
)


class UnknownSchema(Exception):
    pass


def check_schema(txn: Txn) -> None:
    """Synapse raises its compat version when code written for an older schema would break."""
    version = _one(txn, "SELECT version FROM schema_version")
    compat = _one(txn, "SELECT compat_version FROM schema_compat_version")
    if version < OLDEST_SCHEMA or compat > NEWEST_SCHEMA:
        raise UnknownSchema(
            f"Synapse's database schema is {version}, compatible back to {compat}, and this "
            f"gate knows {OLDEST_SCHEMA} to {NEWEST_SCHEMA}; upgrade whichever is older"
        )


def _rows(txn: Txn, query: str, *values: object) -> list[Any]:
    txn.execute(query, values)
    return txn.fetchall()


def _one(txn: Txn, query: str, *values: object) -> Any:
    rows = _rows(txn, query, *values)
    return rows[0][0] if rows else None


def _each(txn: Txn, query: str, keys: Collection[str], *first: object) -> Iterator[Any]:
    """Run a query that ends in `IN`, for any number of keys."""
    ordered = list(keys)
    for start in range(0, len(ordered), _IN_AT_ONCE):
        part = ordered[start : start + _IN_AT_ONCE]
        yield from _rows(txn, f"{query} ({','.join('?' * len(part))})", *first, *part)


def state(txn: Txn, event_type: str, room_ids: Collection[str]) -> dict[str, Any]:
    query = (
        "SELECT s.room_id, j.json FROM current_state_events s JOIN event_json j USING (event_id) "
        "WHERE s.type = ? AND s.state_key = '' AND s.room_id IN"
    )
    return {room: json.loads(event) for room, event in _each(txn, query, room_ids, event_type)}


def memberships(txn: Txn, user_id: str, room_ids: Collection[str]) -> dict[str, tuple[str, str]]:
    """The user's membership in each room, with the ID of the event that set it."""
    query = (
        "SELECT room_id, membership, event_id FROM local_current_membership "
        "WHERE user_id = ? AND room_id IN"
    )
    return {row[0]: (row[1], row[2]) for row in _each(txn, query, room_ids, user_id)}


def joined_count(txn: Txn, user_id: str) -> int:
    return int(_one(txn, f"SELECT COUNT(*) FROM {_JOINED} AND user_id = ?", user_id))


def created_count(txn: Txn, user_id: str) -> int:
    """How many rooms the user has made, those they have left included."""
    query = (
        "SELECT COUNT(*) FROM local_current_membership m JOIN rooms r USING (room_id) "
        "WHERE m.user_id = ? AND r.creator = m.user_id"
    )
    return int(_one(txn, query, user_id))


def device_ids(txn: Txn, user_id: str) -> set[str]:
    query = f"SELECT device_id FROM {_VISIBLE_DEVICES} AND d.user_id = ?"
    return {row[0] for row in _rows(txn, query, user_id)}


def account_data(txn: Txn, user_id: str, prefix: str) -> dict[str, Any]:
    query = (
        "SELECT account_data_type, content FROM account_data "
        "WHERE user_id = ? AND account_data_type LIKE ?"
    )
    rows = _rows(txn, query, user_id, f"{prefix}%")
    return {key.removeprefix(prefix): json.loads(content) for key, content in rows}


class RoomReader:
    """Reads rooms as the policy wants them, and remembers what can't change."""

    def __init__(self) -> None:
        self._known: dict[str, Creation] = {}

    def creations(self, txn: Txn, room_ids: Collection[str]) -> dict[str, Creation]:
        # Database threads share this. Replacing the dict keeps theirs whole; clearing would not.
        if len(self._known) > _MOST_CREATIONS:
            self._known = {}
        known = self._known
        missing = [room_id for room_id in room_ids if room_id not in known]
        for room_id, event in state(txn, "m.room.create", missing).items():
            known[room_id] = read_creation(event["sender"], event["content"])
        return {room_id: known[room_id] for room_id in room_ids if room_id in known}

    def rooms(self, txn: Txn, user_ids: Collection[str], book: Rulebook) -> dict[str, list[Room]]:
        joined = defaultdict(list)
        query = f"SELECT user_id, room_id FROM {_JOINED} AND user_id IN"
        for user_id, room_id in _each(txn, query, user_ids):
            joined[user_id].append(room_id)
        creations = self.creations(txn, set(chain.from_iterable(joined.values())))
        claimed = {each.claimed_predecessor for each in creations.values()}
        replaced_by = replacements(txn, [room_id for room_id in claimed if room_id])
        described = {
            room_id: room_policy.describe(
                room_id, each, replaced_by.get(each.claimed_predecessor or "") == room_id, book
            )
            for room_id, each in creations.items()
        }
        return {
            user_id: [described[room_id] for room_id in joined[user_id] if room_id in described]
            for user_id in user_ids
        }

    def census(
        self, txn: Txn, book: Rulebook, limit_type: str, at_least: int, after: str, size: int
    ) -> tuple[list[tuple[str, int, bool, bool]], str | None]:
        """Of the `size` accounts after `after`, those that count `at_least`; and the last ID."""
        query = "SELECT name FROM users WHERE name > ? ORDER BY name LIMIT 1 OFFSET ?"
        last = _one(txn, query, after, size - 1)
        bounds: Sequence[str] = (after, last) if last else (after,)

        def within(column: str) -> str:
            return f"{column} > ?" + (f" AND {column} <= ?" if last else "")

        source = _VISIBLE_DEVICES if limit_type == DEVICES else _JOINED
        query = (
            f"SELECT user_id, COUNT(*) FROM {source} AND {within('user_id')} "
            "GROUP BY user_id HAVING COUNT(*) >= ?"
        )
        counts = dict(_rows(txn, query, *bounds, at_least))
        if limit_type != DEVICES:
            # Memberships are only an upper bound. The policy says which of them count.
            found = self.rooms(txn, counts, book)
            counts = {user: room_policy.count(rooms, limit_type) for user, rooms in found.items()}
        query = "SELECT name, admin, appservice_id FROM users WHERE deactivated = 0 AND"
        if at_least:
            accounts = list(_each(txn, f"{query} name IN", counts))
        else:
            accounts = _rows(txn, f"{query} {within('name')}", *bounds)
        return [
            (name, counts.get(name, 0), bool(admin), appservice is not None)
            for name, admin, appservice in accounts
            if counts.get(name, 0) >= at_least
        ], last


def replacements(txn: Txn, room_ids: Collection[str]) -> dict[str, str | None]:
    tombstones = state(txn, "m.room.tombstone", room_ids)
    return {room_id: read_replacement(event["content"]) for room_id, event in tombstones.items()}
