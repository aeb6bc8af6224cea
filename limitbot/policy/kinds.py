"""Limit types and values."""

from limitbot.policy.errors import InvalidInput, did_you_mean, quoted

ROOMS = "m.limits.fanout.user_rooms"
SPACES = f"{ROOMS}.space"
DEVICES = "m.limits.fanout.open_sessions"
SHORT_NAMES = {"rooms": ROOMS, "spaces": SPACES, "devices": DEVICES, "sessions": DEVICES}

MAX_VALUE = 2**53 - 1
MAX_TYPE_LENGTH = 255
MAX_DEVICE_CAP = 30  # MSC4342 lets a server go lower, never higher.

_SPACE = "m.space"


def parse_type(text: str, *, short_names: bool = False) -> str:
    """The one spelling under which a limit type is stored."""
    if short_names and text.lower() in SHORT_NAMES:
        return SHORT_NAMES[text.lower()]
    if text.lower() in (ROOMS, DEVICES):
        return text.lower()
    prefix, room_type = text[: len(ROOMS) + 1], text[len(ROOMS) + 1 :]
    if prefix.lower() == f"{ROOMS}." and room_type:
        if len(text) > MAX_TYPE_LENGTH or not room_type.isprintable() or " " in room_type:
            raise InvalidInput(
                f"A limit type has no spaces and at most {MAX_TYPE_LENGTH} printable characters."
            )
        return SPACES if room_type == _SPACE else f"{ROOMS}.{room_type}"
    known = [ROOMS, SPACES, DEVICES]
    listed = ["rooms", "spaces", "devices"] if short_names else known
    hint = did_you_mean(text.lower(), [*known, *SHORT_NAMES] if short_names else known)
    raise InvalidInput(
        f"{quoted(text)} is not a limit type.{hint} "
        f"The types are {', '.join(listed)} and {ROOMS}.<room type>."
    )


def check_value(value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, int):
        names = {bool: "true or false", str: "a string", float: "a fraction"}
        found = next((name for kind, name in names.items() if isinstance(value, kind)), "that")
        raise InvalidInput(f"A limit is a whole number, not {found}.")
    if value < 0:
        raise InvalidInput("A limit can't be negative.")
    if value > MAX_VALUE:
        raise InvalidInput(f"A limit is at most {MAX_VALUE}.")
    return int(value)


def room_type_of(limit_type: str) -> str | None:
    """The `type` of the rooms that a typed limit counts. None for the other limits."""
    if limit_type == SPACES:
        return _SPACE
    return None if limit_type in (ROOMS, DEVICES) else limit_type[len(ROOMS) + 1 :]


def noun_for(limit_type: str) -> str:
    """What the limit counts, in the words of the bot's messages and the gate's errors."""
    names = {ROOMS: "room", SPACES: "space", DEVICES: "device"}
    return names.get(limit_type) or f"{room_type_of(limit_type)} room"
