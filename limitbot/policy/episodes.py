"""An episode runs from a user's warning until they are within their limits again."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Literal

from limitbot.policy.rulebook import Limit

Kind = Literal["rooms", "devices", "prune"]


@dataclass(frozen=True)
class Episode:
    user_id: str
    kind: Kind
    txn_id: str
    """Sent with the warning, so that a retry can't warn twice."""
    items: tuple[str, ...]
    """The rooms or devices that the warning is about."""
    terms: frozenset[str] = frozenset()
    """The limits that the warning is about."""
    deadline: int | None = None
    """None until Synapse has accepted the warning."""
    notes: Mapping[str, int] = field(default_factory=dict)
    """For devices, until when each unused one is new. For a prune, its settings."""


class Step(Enum):
    REST = auto()
    WARN = auto()
    WAIT = auto()
    REMOVE = auto()


def terms_of(limits: Iterable[Limit]) -> frozenset[str]:
    # With the time in it, a limit that is lifted and set again is a new limit.
    return frozenset(f"{each.source} {each.type} {each.value} {each.set_at}" for each in limits)


def rests_on_shared_limit(episode: Episode) -> bool:
    """Whether an exemption would end this episode."""
    return any(not term.startswith("user ") for term in episode.terms)


def next_step(
    episode: Episode | None, exceeded: Iterable[Limit], in_force: Iterable[Limit], now: int
) -> Step:
    broken = terms_of(exceeded)
    if not broken:
        return Step.REST
    if not episode or episode.deadline is None:
        return Step.WARN
    if not broken <= episode.terms <= terms_of(in_force):
        return Step.WARN
    return Step.WAIT if now < episode.deadline else Step.REMOVE
