"""Whether a login fits."""

import math
import time
from dataclasses import dataclass

from synapse.module_api import ModuleApi

from limitbot.gate import tables
from limitbot.gate.holds import Holds
from limitbot.gate.verdict import Full
from limitbot.policy.devices import login_fits
from limitbot.policy.rulebook import Limit


@dataclass
class _Login:
    finished_at: float = math.inf


class Logins:
    def __init__(self, api: ModuleApi) -> None:
        self._api = api
        self._holds: Holds[_Login] = Holds()

    async def check(self, user_id: str, device_id: str | None, limit: Limit) -> Full | None:
        began = time.monotonic()
        devices = await self._api.run_db_interaction("limitbot_devices", tables.device_ids, user_id)
        if device_id not in devices:
            if not login_fits(len(devices), limit.value):
                return Full(limit)
            under_way = sum(each.finished_at >= began for each in self._holds.live(user_id, began))
            if not login_fits(len(devices) + under_way, limit.value):
                return Full(limit, for_now=True)
        # A login that reuses a device is held too, because `finished` can't tell logins apart.
        self._holds.add(user_id, _Login())
        return None

    def finished(self, user_id: str) -> None:
        now = time.monotonic()
        for login in reversed(self._holds.live(user_id, now)):
            if login.finished_at == math.inf:
                login.finished_at = now
                return
