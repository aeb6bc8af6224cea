"""Carries refusals to the bot through its account data, so none is lost while it is down."""

import logging
import time
from dataclasses import asdict, replace

from synapse.module_api import ModuleApi

from limitbot.policy.published import CURSORS_KEY, JOURNAL_PREFIX, VERSION, Attempt, Report
from limitbot.policy.rulebook import Limit

log = logging.getLogger("limitbot.gate")

MERGE_SECONDS = 600
"""The first refusal is written at once. Repeats become one entry in this long."""
MOST_REPORTS = 1000

_Key = tuple[str, Attempt, str, int, bool]


class Journal:
    def __init__(self, api: ModuleApi, bot_id: str) -> None:
        self._api = api
        self._bot_id = bot_id
        self._process = api.worker_name or "master"
        self._unwritten: dict[_Key, Report] = {}
        self._quiet_until: dict[_Key, float] = {}
        api.looping_background_call(self._write, 1000, desc="limitbot", run_on_all_instances=True)

    def note(
        self, user_id: str, attempt: Attempt, limit: Limit, refused: bool, room_id: str | None
    ) -> None:
        key = (user_id, attempt, limit.type, limit.value, refused)
        earlier = self._unwritten.get(key)
        if earlier or len(self._unwritten) < 10 * MOST_REPORTS:
            times = earlier.times + 1 if earlier else 1
            now = time.time_ns() // 1_000_000
            self._unwritten[key] = Report(0, *key, times, now, room_id and room_id[:255])

    async def _write(self) -> None:
        now = time.monotonic()
        self._quiet_until = {key: until for key, until in self._quiet_until.items() if until > now}
        due = [key for key in self._unwritten if key not in self._quiet_until][:MOST_REPORTS]
        if not due:
            return
        reports = {key: self._unwritten.pop(key) for key in due}
        try:
            await self._append(list(reports.values()))
        except Exception:
            log.exception("Could not record refusals for the audit trail; trying again")
            self._unwritten = reports | self._unwritten
            return
        # A login that was let in asks the bot to look at the user, so that must not wait.
        self._quiet_until |= {key: now + MERGE_SECONDS for key in due if reports[key].refused}

    async def _append(self, reports: list[Report]) -> None:
        data, key = self._api.account_data_manager, JOURNAL_PREFIX + self._process
        stored = (await data.get_global(self._bot_id, key) or {}).get("reports", ())
        cursors = await data.get_global(self._bot_id, CURSORS_KEY) or {}
        # Based on the clock, so that the numbers keep rising if Synapse's database is reset.
        first = max([time.time_ns() // 1000, *(each["seq"] + 1 for each in stored)])
        unread = [dict(each) for each in stored if each["seq"] > cursors.get(self._process, 0)]
        unread += [asdict(replace(each, seq=first + n)) for n, each in enumerate(reports)]
        content = {"version": VERSION, "reports": unread[-MOST_REPORTS:]}
        await data.put_global(self._bot_id, key, content)
