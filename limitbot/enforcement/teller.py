"""Tells a user of things that are no warning: a limit set on them, or an invite refused."""

from hashlib import sha256

from limitbot.enforcement import wording
from limitbot.enforcement.courier import Courier
from limitbot.enforcement.limits import LimitsService
from limitbot.enforcement.observer import limits_of
from limitbot.homeserver import Homeserver
from limitbot.policy.kinds import ROOMS
from limitbot.store import Store


class Teller:
    def __init__(
        self, store: Store, homeserver: Homeserver, limits: LimitsService, courier: Courier
    ) -> None:
        self._store = store
        self._homeserver = homeserver
        self._limits = limits
        self._courier = courier
        self.refused_invites: dict[str, str] = {}
        """The reason for each user who has yet to hear of one."""

    async def reconcile(self, user_id: str) -> None:
        book = self._limits.book
        for limit in book.users.get(user_id, {}).values():
            if (user_id, limit.type) in self._limits.untold:
                self._courier.require_on()
                # A smaller limit may be the one in force, and that is the number they need.
                effective = await limits_of(self._homeserver, book, user_id)
                in_force = effective.get(limit.type) or effective.get(ROOMS, limit)
                txn_id = sha256(f"{user_id} {limit}".encode()).hexdigest()
                message = wording.limit_set(self._homeserver.domain, in_force)
                await self._courier.send(user_id, message, txn_id)
                await self._store.limits.mark_told(user_id, limit)
                if self._limits.book.users.get(user_id, {}).get(limit.type) == limit:
                    self._limits.untold.discard((user_id, limit.type))
        if reason := self.refused_invites.pop(user_id, None):
            await self._courier.explain(user_id, wording.turned_away("invite.declined", reason))
