"""Users come and go and an admin changes limits, while the bot and Synapse are killed."""

import asyncio
import random
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from itertools import count
from uuid import uuid4

import aiohttp

from limitbot.enforcement.timing import Bell, now, stop
from limitbot.policy.kinds import DEVICES, ROOMS
from limitbot.sandbox import SandboxError
from limitbot.sandbox.client import until
from limitbot.sandbox.site import Site
from tests.proxy import Proxy
from tests.soak.check import Checker
from tests.soak.faults import Faults
from tests.soak.record import GRACE, Change, Record
from tests.world import World, as_module, sql

OUTAGE = (SandboxError, aiohttp.ClientError, asyncio.TimeoutError, ValueError)
APPLIED = ("is now", "already", "Removed the limit", "I was interrupted", "No limit on")


async def live(rng, record, user, rooms):
    devices = []
    while True:
        await asyncio.sleep(rng.uniform(0.3, 2))
        action = rng.choices(["join", "leave", "login", "logout", "use"], [5, 1, 3, 1, 1])[0]
        with suppress(*OUTAGE):
            if not devices or (action == "login" and len(devices) < 25):
                devices.append(await user.login())
            device = rng.choice(devices)
            try:
                if action == "logout":
                    logout = [user.id, device.device_id, now(), float("inf")]
                    record.logouts.append(logout)
                    try:
                        await device.call("POST", "logout")
                    finally:
                        logout[3] = now()
                elif action in ("join", "leave"):
                    await getattr(device, action)(rng.choice(rooms))
                else:
                    await device.use()
                record.tally[f"users: {action}"] += 1
            except SandboxError as error:
                if getattr(error, "status", 0) == 401:
                    devices.remove(device)


async def command(world, record, body):
    path, sent_at = f"rooms/{world.room_id}/send/m.room.message/{uuid4().hex}", now()

    async def answered():
        with suppress(*OUTAGE):
            sent = await world.admin.call("PUT", path, {"msgtype": "m.text", "body": body})
            return next(iter(await world.replies(sent["event_id"])), None)

    try:
        reply = (await until(answered, seconds=120))["body"]
    except SandboxError:
        record.unanswered.append(body)
        reply = ""
    record.tally["commands"] += 1
    return sent_at, now(), any(part in reply for part in APPLIED)


async def administer(rng, record, world, finished):
    markers = count(1)
    while not finished.is_set():
        target, kind = rng.choice([*record.users, "*"]), rng.choice([ROOMS, DEVICES])
        value = rng.choice([None, 1, 2, 3, 4] if target != "*" else [None, 4, 5])
        body = (
            f"!limit unset {target} {kind}"
            if value is None
            else f"!limit set {target} {kind} {value} --yes"
        )
        record.changes.append(Change(target, kind, value, *await command(world, record, body)))
        if rng.random() < 0.5:
            await command(
                world, record, f"!user ratelimit {world.admin.id} 9999 {9999 + next(markers)}"
            )
        await asyncio.sleep(rng.uniform(0, 0.5))


async def kill_repeatedly(rng, record, site, kill_now, kills, done):
    for number in range(1, kills + 1):
        if done():
            return
        await kill_now.sleep(rng.uniform(1, 7))
        site.bot.stop(kill=True)
        site.bot.spawn()
        record.tally["kills of the bot"] += 1
        if number % 20 == 3:
            await asyncio.to_thread(site.synapse.stop, kill=rng.random() < 0.5)
            await asyncio.to_thread(site.synapse.start)
            record.tally["restarts of Synapse"] += 1


async def soak(directory, seed, kills, *, gate=False, without=None, enough=None):
    """Returns the violations and a tally. `enough` ends the run early once a violation has it."""
    rng, record, site = random.Random(seed), Record(), Site(directory, gate=gate)

    def stream():
        return random.Random(rng.random())

    faults = Faults(stream(), record, site, Bell())
    site.bot.arguments = as_module(
        "tests.soak.bot", str(site.config_path), *filter(None, [without])
    )
    connector, timeout = aiohttp.TCPConnector(force_close=True), aiohttp.ClientTimeout(20)
    async with (
        Proxy(site.synapse.url) as calls,
        Proxy(site.bot.url) as transactions,
        aiohttp.ClientSession(connector=connector, timeout=timeout) as session,
    ):
        calls.choose, transactions.choose = faults.on_call, faults.on_transaction
        site.register_with(url=transactions.url)
        tasks = []
        try:
            await asyncio.to_thread(site.synapse.start)
            world = World(site, session, await site.admin(session), directory)
            users, rooms = [await world.user() for _ in range(6)], await world.new_rooms(8)
            for user in users:
                for room in rng.sample(rooms, 5):
                    await user.join(room)
                await world.logins(user, 4)
            record.users, record.protected = [user.id for user in users], rooms[0]
            grace = f"{GRACE // 1000}s"
            await world.start(
                process=True,
                homeserver={"address": calls.url},
                rooms={"grace": grace, "protected": [record.protected]},
                devices={"grace": grace, "cap": None},
                sweep_interval="15s",
            )
            faults.on, finished = True, asyncio.Event()
            tasks = [asyncio.create_task(live(stream(), record, user, rooms)) for user in users]
            tasks.append(asyncio.create_task(administer(stream(), record, world, finished)))

            def found():
                early = Checker(replace(record, tally=Counter()), site, world.database).run()
                # A removal that is still unsettled may yet get its entry.
                pending = sql(world.database, "SELECT 1 FROM removal WHERE NOT done")
                allowed = len(pending) + 1 if "audit" in enough else 0
                return sum(each.startswith(enough) for each in early) > allowed

            done = found if enough else lambda: False
            await kill_repeatedly(stream(), record, site, faults.kill_now, kills, done)
            faults.on = False
            finished.set()
            await tasks[-1]
            await stop(tasks)
            checker = Checker(record, site, world.database)

            async def converged():
                return not checker.over_a_limit()

            with suppress(SandboxError):
                await until(converged, seconds=0 if enough else 90)
                await world.idle()
            return checker.run(), record.tally
        finally:
            await stop(tasks)
            site.stop()
