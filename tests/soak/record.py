"""What the driver did and saw. The checker sets it against Synapse's database."""

from collections import Counter
from dataclasses import dataclass, field

GRACE = 3000


@dataclass
class Change:
    """A command that sets a limit or, with no value, removes it."""

    target: str
    type: str
    value: int | None
    sent_at: int
    answered_at: int
    applied: bool


@dataclass
class Deletion:
    """A call that deleted devices, with what Synapse's table held just before."""

    user_id: str
    at: int
    had: set
    gone: set


@dataclass
class Record:
    users: list = field(default_factory=list)
    protected: str = ""
    changes: list = field(default_factory=list)
    deletions: list = field(default_factory=list)
    logouts: list = field(default_factory=list)
    unanswered: list = field(default_factory=list)
    # How often each marker command, which is sent once, reached Synapse.
    markers: Counter = field(default_factory=Counter)
    tally: Counter = field(default_factory=Counter)
