"""What the bot and the gate tell each other through the bot's account data.

These entries outlive both programs. docs/gate.md describes them; a reader must go on
understanding every version that was ever released.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from limitbot.policy.kinds import check_value
from limitbot.policy.rulebook import Limit, Limits, Rulebook, Source

VERSION = 1
SERVER_KEY = "org.limitbot.server"
USER_PREFIX = "org.limitbot.user."
JOURNAL_PREFIX = "org.limitbot.journal."
CURSORS_KEY = "org.limitbot.cursors"
GATE_PATH = "/_synapse/client/limitbot/v1"

Entry = Mapping[str, Any]
Attempt = Literal["join", "create", "invite", "login"]


class UnknownFormat(Exception):
    pass


@dataclass(frozen=True)
class Report:
    """Attempts of one kind that met one user's limit, merged."""

    seq: int
    user_id: str
    attempt: Attempt
    limit_type: str
    limit_value: int
    refused: bool
    times: int
    at: int
    room_id: str | None = None


def entry_for(key: str, book: Rulebook) -> dict[str, Any]:
    if key != SERVER_KEY:
        # Account data can't be deleted, so a user without limits keeps an empty entry.
        own = book.users.get(key.removeprefix(USER_PREFIX), {})
        return {"version": VERSION, "limits": _values(own)}
    return {
        "version": VERSION,
        "limits": _values(book.server),
        "cap": book.cap,
        "exempt": sorted(book.exempt),
        "exempt_admins": book.exempt_admins,
        "own_accounts": sorted(book.own_accounts),
        "notices_user": book.notices_user,
        "protected_rooms": sorted(book.protected_rooms),
        "replace_devices": book.replace_devices,
        "unstable_errcode": book.unstable_errcode,
        "enforcing": book.enforcing,
    }


def read_rulebook(server: Entry, users: Mapping[str, Entry | None]) -> Rulebook:
    return Rulebook(
        server=_limits(server, "server"),
        users={user_id: _limits(entry, "user") for user_id, entry in users.items() if entry},
        cap=None if server["cap"] is None else check_value(server["cap"]),
        exempt=frozenset(server["exempt"]),
        exempt_admins=server["exempt_admins"],
        own_accounts=frozenset(server["own_accounts"]),
        notices_user=server["notices_user"],
        protected_rooms=frozenset(server["protected_rooms"]),
        replace_devices=server["replace_devices"],
        unstable_errcode=server["unstable_errcode"],
        enforcing=server["enforcing"],
    )


def _values(limits: Limits) -> dict[str, int]:
    return {limit.type: limit.value for limit in limits.values()}


def _limits(entry: Entry, source: Source) -> Limits:
    if entry.get("version") != VERSION:
        raise UnknownFormat(
            f"the limits are published in format {entry.get('version')!r} and this gate "
            f"reads format {VERSION}; install the bot's release of limitbot in Synapse"
        )
    values = entry["limits"].items()
    return {kind: Limit(kind, check_value(value), source) for kind, value in values}
