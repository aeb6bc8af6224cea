"""Everything that decides a user's effective limits."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from limitbot.policy.kinds import DEVICES, ROOMS, room_type_of
from limitbot.policy.users import matcher

Source = Literal["user", "server", "cap"]


@dataclass(frozen=True, slots=True)
class Limit:
    type: str
    value: int
    source: Source
    set_at: int = 0


Limits = Mapping[str, Limit]
"""Limits by their type."""


@dataclass(frozen=True, slots=True)
class Subject:
    """A user, with the two account flags that can exempt them."""

    user_id: str
    admin: bool = False
    appservice: bool = False


@dataclass(frozen=True)
class Rulebook:
    server: Limits = field(default_factory=dict)
    users: Mapping[str, Limits] = field(default_factory=dict)
    cap: int | None = None
    exempt: frozenset[str] = frozenset()
    exempt_admins: bool = True
    own_accounts: frozenset[str] = frozenset()
    notices_user: str | None = None
    protected_rooms: frozenset[str] = frozenset()
    replace_devices: bool = False
    unstable_errcode: bool = False
    enforcing: bool = True
    # When the rules last began to cover more without any limit changing, as on a resume.
    # A room joined before then is one the user already had.
    widened_at: int = 0

    def never_limited(self, user_id: str) -> bool:
        return user_id in self.own_accounts or user_id == self.notices_user

    def exemption(self, subject: Subject) -> str | None:
        """Why the server-wide limits and the cap don't cover this user, if they don't."""
        if subject.appservice:
            return "an appservice user"
        if subject.admin and self.exempt_admins:
            return "a server admin"
        if matcher(self.exempt)(subject.user_id):
            return "on the exempt list"
        return None

    def server_wide(self) -> dict[str, Limit]:
        """The effective limits of a user who has none of their own and is not exempt."""
        return _smallest(self._shared())

    def effective(self, subject: Subject) -> dict[str, Limit]:
        if self.never_limited(subject.user_id):
            return {}
        own = list(self.users.get(subject.user_id, {}).values())
        return _smallest(own if self.exemption(subject) else own + self._shared())

    def at_most(self, user_id: str) -> dict[str, Limit]:
        """The tightest limits the user can have, known without looking at their account."""
        return self.effective(Subject(user_id))

    def _shared(self) -> list[Limit]:
        cap = [] if self.cap is None else [Limit(DEVICES, self.cap, "cap")]
        return [*self.server.values(), *cap]


def _smallest(candidates: list[Limit]) -> dict[str, Limit]:
    found: dict[str, Limit] = {}
    for limit in candidates:
        if limit.type not in found or limit.value < found[limit.type].value:
            found[limit.type] = limit
    general = found.get(ROOMS)
    return {
        limit.type: limit
        for limit in sorted(found.values(), key=lambda each: (each.type == DEVICES, each.type))
        if not (general and room_type_of(limit.type) and limit.value > general.value)
    }


def room_limits(limits: Limits) -> list[Limit]:
    """The limits on rooms, typed ones first."""
    on_rooms = (limit for limit in limits.values() if limit.type != DEVICES)
    return sorted(on_rooms, key=lambda limit: (limit.type == ROOMS, limit.type))
