"""Requests that the gate let through and that the database doesn't show yet.

Without these, twenty parallel logins would each see the same count and all pass.
"""

import time
from collections import OrderedDict
from typing import Generic, TypeVar

HOLD_SECONDS = 5.0
"""Synapse doesn't say when a request fails, so a hold that is never seen to land runs out."""

T = TypeVar("T")


class Holds(Generic[T]):
    def __init__(self) -> None:
        self._by_user: OrderedDict[str, list[tuple[float, T]]] = OrderedDict()

    def live(self, user_id: str, as_of: float) -> list[T]:
        """`as_of` is when the caller's read began: what landed later is missing from it."""
        return [hold for at, hold in self._by_user.get(user_id, ()) if as_of - at < HOLD_SECONDS]

    def add(self, user_id: str, hold: T) -> None:
        now = time.monotonic()
        stale = now - 4 * HOLD_SECONDS
        earlier = [each for each in self._by_user.pop(user_id, ()) if each[0] > stale]
        self._by_user[user_id] = [*earlier, (now, hold)]
        while next(iter(self._by_user.values()))[-1][0] <= stale:
            self._by_user.popitem(last=False)
