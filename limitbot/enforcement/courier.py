"""Delivers server notices, at a pace that Synapse can bear."""

from uuid import uuid4

from cachetools import TTLCache

from limitbot.enforcement.limits import LimitsService
from limitbot.enforcement.problems import Held, Problems
from limitbot.enforcement.settings import Pace
from limitbot.enforcement.timing import Pacer
from limitbot.homeserver import Homeserver, HomeserverError
from limitbot.text.markup import Message, render

NOTICES_OFF = "notices"
_FAILING = "notices_failing"
_EXPLAIN_EVERY = 3600


class Courier:
    def __init__(
        self, homeserver: Homeserver, limits: LimitsService, problems: Problems, pace: Pace
    ) -> None:
        self._homeserver = homeserver
        self._limits = limits
        self._problems = problems
        self._pacer = Pacer(pace.between_notices)
        self._explained: TTLCache[str, bool] = TTLCache(20_000, _EXPLAIN_EVERY)
        self._unreached: set[str] = set()

    def require_on(self) -> None:
        if NOTICES_OFF in self._problems.open or not self._limits.book.enforcing:
            raise Held

    async def probe(self) -> bool:
        """Ask Synapse whether notices are on, and tell the admins if they are not."""
        if await self._homeserver.server.notices_are_on():
            return True
        await self._problems.report(
            NOTICES_OFF,
            "Server notices are turned off, so nobody can be warned and nothing that users "
            "already have will be removed. Add server_notices from synapse.yaml to "
            "homeserver.yaml and restart Synapse.",
        )
        return False

    async def send(self, user_id: str, message: Message, txn_id: str) -> None:
        self.require_on()
        await self._pacer.wait()
        self.require_on()
        try:
            # Not m.notice: the default push rules keep those silent.
            await self._homeserver.server.send_notice(user_id, render(message, "m.text"), txn_id)
        except HomeserverError as error:
            if not await self.probe():
                raise Held from error
            self._unreached.add(user_id)
            await self._problems.report(
                _FAILING,
                f"A server notice to {user_id} failed: {error}. The bot keeps trying, and "
                "removes nothing that a user already has until they have been warned.",
            )
            raise
        self._unreached.discard(user_id)
        if not self._unreached:
            await self._problems.mended(_FAILING, "Server notices are being delivered again.")

    async def give_up(self, user_id: str) -> None:
        """The user no longer needs the notice that failed."""
        if user_id in self._unreached:
            self._unreached.discard(user_id)
            if not self._unreached:
                await self._problems.mended(_FAILING, "No server notice is outstanding any more.")

    async def explain(self, user_id: str, message: Message) -> None:
        """Say why something was turned away, at most once an hour."""
        if user_id not in self._explained:
            try:
                await self.send(user_id, message, uuid4().hex)
            except Held:
                return
            self._explained[user_id] = True
