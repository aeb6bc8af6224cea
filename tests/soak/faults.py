"""What goes wrong between the bot and Synapse, in each direction."""

import asyncio
import json
from contextlib import suppress

import aiohttp
from aiohttp import web

from limitbot.enforcement.timing import now
from tests import proxy
from tests.soak.record import Deletion
from tests.world import sql


async def time_out(_forward):
    await asyncio.sleep(2.5)


async def time_out_after_acting(forward):
    await forward()
    await asyncio.sleep(2.5)


CALL_FAULTS = [
    *(proxy.throttled, proxy.server_error, proxy.html_page, proxy.html_ok, proxy.reply_lost),
    *(time_out, time_out_after_acting),
]


class Faults:
    def __init__(self, rng, record, site, kill_now):
        self.rng = rng
        self.record = record
        self.site = site
        self.kill_now = kill_now
        self.on = False
        self._earlier = []
        self._late = set()

    def _counted(self, fault):
        self.record.tally[f"fault: {fault.__name__.replace('_', ' ')}"] += 1
        return fault

    def on_call(self, request):
        removal = (
            request.path.endswith(("/leave", "/delete_devices")) and "@limitbot" not in request.path
        )
        fault = None
        if self.on and removal and self.rng.random() < 0.4:
            fault = self._counted(
                self.rng.choice(
                    [proxy.reply_lost, proxy.reply_lost, self.kill_after_acting, *CALL_FAULTS]
                )
            )
        elif self.on and self.rng.random() < 0.03:
            fault = self._counted(self.rng.choice([self.kill_after_acting, *CALL_FAULTS * 3]))

        async def handle(forward):
            async def watched():
                return await self._watch(request, forward)

            return await (fault(watched) if fault else watched())

        return handle

    async def kill_after_acting(self, forward):
        await forward()
        self.kill_now.ring()
        await asyncio.sleep(0.2)

    async def _watch(self, request, forward):
        if request.method == "POST" and request.path.endswith("/override_ratelimit"):
            self.record.markers[(await request.json())["burst_count"]] += 1
        user_id = request.path.split("/")[-2]
        if not request.path.endswith("/delete_devices") or user_id not in self.record.users:
            return await forward()
        query, database = (
            "SELECT device_id FROM devices WHERE user_id=?",
            self.site.synapse.database,
        )
        at, had = now(), {row[0] for row in await asyncio.to_thread(sql, database, query, user_id)}
        try:
            return await forward()
        finally:
            left = {row[0] for row in await asyncio.to_thread(sql, database, query, user_id)}
            gone = (had - left) & set((await request.json())["devices"])
            self.record.deletions.append(Deletion(user_id, at, had, gone))

    def on_transaction(self, request):
        if not self.on or "/transactions/" not in request.path:
            return None

        async def repeated(forward):
            await forward()
            return await forward()

        async def starts_again_from_1(forward):
            return await forward("/_matrix/app/v1/transactions/1")

        async def replayed_later(forward):
            self._earlier = [*self._earlier[-20:], await request.read()]
            await forward(data=self.rng.choice(self._earlier))
            return await forward()

        async def overtaken(forward):
            task = asyncio.create_task(self._deliver_late(forward))
            self._late.add(task)
            task.add_done_callback(self._late.discard)
            return web.Response(text=json.dumps({}), content_type="application/json")

        if self.rng.random() < 0.4:
            return self._counted(
                self.rng.choice([repeated, starts_again_from_1, replayed_later, overtaken])
            )
        return None

    async def _deliver_late(self, forward):
        for _ in range(60):
            await asyncio.sleep(0.7)
            with suppress(aiohttp.ClientError, RuntimeError):
                if (await forward()).status == 200:
                    return
