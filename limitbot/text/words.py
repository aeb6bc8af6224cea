"""Words for numbers, durations, times and limit types."""

import re
from datetime import datetime, timezone

from limitbot.policy.errors import InvalidInput, quoted
from limitbot.policy.kinds import noun_for

_UNITS = {"day": 86_400_000, "hour": 3_600_000, "minute": 60_000, "second": 1000}
_DURATION = re.compile(r"([0-9]{1,12}) ?([smhd])", re.IGNORECASE)
_MAX_DAYS = 3650


def parse_duration(value: str) -> int:
    """Milliseconds from `0`, `90s`, `15m`, `72h` or `7d`."""
    value = value.strip()
    if value == "0":
        return 0
    if re.fullmatch("[0-9]{1,12}", value):
        raise InvalidInput(
            f"{value} is ambiguous without a unit. Write {value}s, {value}m, {value}h or {value}d."
        )
    match = _DURATION.fullmatch(value)
    if not match:
        raise InvalidInput(f"{quoted(value)} is not a duration such as 90s, 15m, 72h or 7d.")
    size = next(size for unit, size in _UNITS.items() if unit[0] == match[2].lower())
    if int(match[1]) * size > _MAX_DAYS * _UNITS["day"]:
        raise InvalidInput(f"A duration is at most {_MAX_DAYS}d.")
    return int(match[1]) * size


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def duration(ms: int) -> str:
    """In the largest unit that is exact, or else large enough for rounding not to matter."""
    for unit, size in _UNITS.items():
        if ms >= 3 * size or (ms >= size and ms % size == 0):
            return plural(ms // size, unit)
    return plural(ms // 1000, "second")


def moment(ms: int, *, seconds: bool = False) -> str:
    when = datetime.fromtimestamp(ms / 1000, timezone.utc)
    return f"{when.day} {when:%b %Y, %H:%M}{f':{when:%S}' if seconds else ''} UTC"


def deadline(at: int, now: int) -> str:
    left = max(0, at - now)
    when = moment(at, seconds=left < _UNITS["hour"])
    return f"{when} (in {duration(left)})" if left >= 1000 else f"{when} (now)"


def size(count: int) -> str:
    for unit, step in (("GB", 10**9), ("MB", 10**6), ("kB", 10**3)):
        if count >= step:
            return f"{count / step:.1f} {unit}"
    return plural(count, "byte")


def amount(count: int, limit_type: str) -> str:
    """Such as "50 rooms"."""
    return plural(count, noun_for(limit_type))
