"""Follows the gate: whether it is live, and what it has refused."""

from collections import Counter
from collections.abc import Callable

from limitbot.enforcement import wording
from limitbot.enforcement.census import Census
from limitbot.enforcement.problems import Problems
from limitbot.homeserver import Homeserver
from limitbot.homeserver.gate import GateStatus
from limitbot.policy.published import CURSORS_KEY, Report
from limitbot.store import Store
from limitbot.store.audit import Actor

_CURSORS = "gate_cursors"
_GATE = Actor("limitbot", "gate")
_ATTEMPTS = {"join": "a join", "create": "a new room", "invite": "an invite", "login": "a login"}


def fault_of(status: GateStatus, bot_id: str) -> str | None:
    if status.bot_user_id != bot_id:
        return f"it reads the limits of {status.bot_user_id}; set its bot_user_id to {bot_id}"
    return status.fault


class GateLink:
    def __init__(
        self,
        store: Store,
        homeserver: Homeserver,
        census: Census,
        problems: Problems,
        on_report: Callable[[Report], None],
    ) -> None:
        self._store = store
        self._homeserver = homeserver
        self._census = census
        self._problems = problems
        self._on_report = on_report
        self.live = False
        self.tally: Counter[str] = Counter()

    async def poll(self) -> None:
        status = await self._homeserver.gate.status()
        fault = status and fault_of(status, self._homeserver.bot.id)
        self.live = self._census.through_gate = bool(status and not fault)
        if fault:
            await self._problems.report("gate", f"The gate lets everything through: {fault}.")
        else:
            await self._problems.mended("gate", "The gate's fault is mended.")
        if status and self.live and any(status.reports.values()):
            await self._collect(status.reports)

    async def _collect(self, journals: dict[str, list[Report]]) -> None:
        new: list[Report] = []
        async with self._store.transaction():
            cursors = await self._store.state.get(_CURSORS, {})
            for process, reports in journals.items():
                new += [report for report in reports if report.seq > cursors.get(process, 0)]
                cursors[process] = max([cursors.get(process, 0), *(r.seq for r in reports)])
            for report in new:
                if report.refused:
                    await self._record(report)
            await self._store.state.put(_CURSORS, cursors)
        for report in new:
            self.tally[report.attempt] += report.times * report.refused
            self._on_report(report)
        await self._homeserver.bot.put_account_data(CURSORS_KEY, cursors)

    async def _record(self, report: Report) -> None:
        times = f" {report.times:,} times" if report.times > 1 else ""
        reason = wording.reason_for(report.limit_type, report.limit_value)
        await self._store.audit.add(
            _GATE,
            f"{report.attempt}.refused",
            report.user_id,
            f"Refused {_ATTEMPTS[report.attempt]}{times}: {reason}.",
            item=report.room_id or "",
            at=report.at,
        )
