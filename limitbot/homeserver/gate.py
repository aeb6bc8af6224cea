"""The gate's two endpoints, which exist only if the module is loaded."""

from collections.abc import AsyncIterator

from limitbot.homeserver.errors import Refused
from limitbot.homeserver.transport import Answer, Transport
from limitbot.policy.published import GATE_PATH, Report


class GateStatus(Answer, frozen=True):
    version: str
    bot_user_id: str
    fault: str | None
    """Why the gate lets everything through, if it does."""
    reports: dict[str, list[Report]]
    """By the name of the Synapse process that made them."""


class CensusPage(Answer, frozen=True):
    users: list[tuple[str, int, bool, bool]]
    """User ID, count, is a server admin, belongs to an appservice."""
    scanned: int
    next: str | None


class Gate:
    def __init__(self, http: Transport) -> None:
        self._http = http

    async def status(self) -> GateStatus | None:
        try:
            return await self._http.get(GateStatus, GATE_PATH + "/status")
        except Refused as error:
            if error.status != 404:
                raise
            return None

    async def census(self, limit_type: str, at_least: int) -> AsyncIterator[CensusPage]:
        after: str | None = ""
        while after is not None:
            query: dict[str, str | int] = {"type": limit_type, "at_least": at_least, "from": after}
            page = await self._http.get(CensusPage, GATE_PATH + "/census", query)
            yield page
            after = page.next
