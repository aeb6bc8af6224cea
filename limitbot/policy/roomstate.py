"""What the rules need from a room's state events, whose content anyone may have written."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

Content = Mapping[str, Any]

_VERSIONS_WITH_MORTAL_CREATORS = {str(version) for version in range(1, 12)}


@dataclass(frozen=True, slots=True)
class Creation:
    """The facts in `m.room.create`, which never change."""

    creator: str
    type: str | None = None
    claimed_predecessor: str | None = None
    # From room version 12 on, creators outrank everyone and are not in the power levels.
    owners: tuple[str, ...] = ()


def _text(value: object) -> str | None:
    return value if isinstance(value, str) and value else None


def as_object(value: object) -> Content:
    """The value if it is a JSON object, else an empty one."""
    return value if isinstance(value, Mapping) else {}


def read_creation(sender: str, content: object) -> Creation:
    fields = as_object(content)
    owners: tuple[str, ...] = ()
    if str(fields.get("room_version", "1")) not in _VERSIONS_WITH_MORTAL_CREATORS:
        others = fields.get("additional_creators")
        listed = others if isinstance(others, list | tuple) else ()
        owners = (sender, *(other for other in listed if isinstance(other, str)))
    predecessor = _text(as_object(fields.get("predecessor")).get("room_id"))
    return Creation(sender, _text(fields.get("type")), predecessor, owners)


def stripped_creation(state: object) -> Creation | None:
    """From the state that comes with an invite or knock. Only the sender vouches for it."""
    for event in map(as_object, state if isinstance(state, list | tuple) else ()):
        if event.get("type") == "m.room.create":
            return read_creation("", event.get("content"))
    return None


def read_replacement(tombstone: object) -> str | None:
    return _text(as_object(tombstone).get("replacement_room"))


def _level(value: Any, default: int) -> int:
    try:
        return int(value)  # Room versions before 10 allow strings.
    except (TypeError, ValueError, OverflowError):
        return default


def may_send_state(user_id: str, event_type: str, creation: Creation, levels: Content) -> bool:
    if user_id in creation.owners:
        return True
    default = _level(levels.get("users_default"), 0)
    needed = _level(
        as_object(levels.get("events")).get(event_type), _level(levels.get("state_default"), 50)
    )
    return _level(as_object(levels.get("users")).get(user_id), default) >= needed
