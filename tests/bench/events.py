"""Taking events in, undoing a join, and what delivery costs Synapse."""

import asyncio
import json
import time
from collections import defaultdict
from contextlib import AsyncExitStack
from itertools import count
from statistics import median

import psutil

from limitbot.sandbox.process import Service, free_port
from tests.bench.measure import Tap, fact, megabytes, rotated, row, timed
from tests.bench.seed import server, user_id
from tests.world import LONG, as_module

_txn_ids = count()
# What the bot asks on a timer, whatever events come.
ROUTINE = ("/limitbot/v1/status", "/sync", "/messages")


def transaction(number, memberships=0):
    def event(n):
        base = {"event_id": f"${number}-{n}", "room_id": f"!room{(number + n) % 5000}:localhost"}
        base |= {"sender": user_id(number * 10 + n), "origin_server_ts": 1, "unsigned": {"age": 5}}
        if n < memberships:
            return base | {
                "type": "m.room.member",
                "state_key": base["sender"],
                "content": {"membership": "join"},
            }
        return base | {
            "type": "m.room.message",
            "content": {
                "msgtype": "m.text",
                "body": "A message of an ordinary length, more or less.",
            },
        }

    return json.dumps({"events": [event(n) for n in range(100)]}).encode()


async def push(session, url, token, bodies):
    """One at a time, as Synapse does."""
    for body in bodies:
        path = f"{url}/_matrix/app/v1/transactions/{next(_txn_ids)}"
        async with session.put(
            path, data=body, headers={"Authorization": f"Bearer {token}"}
        ) as response:
            assert response.status == 200


async def intake(base, directory):
    async with server(base, directory) as world, Tap(world.site.synapse.url) as tap:
        port = free_port()
        stock = Service(
            as_module("tests.bench.bots", "stock", str(port)), port, directory / "stock.log"
        )
        try:
            stock.start()
            await world.start(process=True, homeserver={"address": tap.url})
            await asyncio.sleep(10)  # For the checks that follow a start to end.
            ours = (world.session, world.site.bot.url, world.site.registration["hs_token"])
            bodies, times, log = (
                [transaction(n) for n in range(200)],
                defaultdict(list),
                world.database.with_name("limitbot.db-wal"),
            )
            tap.calls.clear()
            written = log.stat().st_mtime_ns
            for _ in range(5):
                times["ours"].append(await timed(push(*ours, bodies)))
                times["stock"].append(await timed(push(world.session, stock.url, "hs", bodies)))
            row(
                "other rooms' messages a second / stock mautrix",
                20_000 / median(times["ours"]),
                20_000 / median(times["stock"]),
                "/s",
            )
            sizes = [megabytes(world)]
            for part in range(4):
                await push(
                    *ours, (transaction(part * 2500 + n, memberships=10) for n in range(2500))
                )
                sizes.append(megabytes(world))
            calls = [path for _, path in tap.calls if not path.endswith(ROUTINE)]
            fact(f"calls for a million events, 10% of them joins of unlimited users: {len(calls)}")
            fact(f"database written to: {log.stat().st_mtime_ns != written}")
            fact(f"MB resident, every 250,000 events: {', '.join(f'{size:.1f}' for size in sizes)}")
        finally:
            stock.stop()
            await world.stop()


async def undo(base, directory):
    async with server(base, directory, gate=False) as world, Tap(world.site.synapse.url) as tap:
        await world.start(process=True, homeserver={"address": tap.url}, **LONG)
        appservice, room = world.as_appservice(), base.rooms["host"][0]
        appservice.url = tap.url
        for name, size in (("few", 10), ("many", 1000)):
            user, twin = (
                world.people[name],
                world.people["other"] if size > 10 else await world.user(),
            )
            await world.say(f"!limit set {user.id} rooms {size}", 120)
            undone, bare, calls = [], [], []
            for _ in range(60):
                await world.idle()
                tap.calls.clear()
                answered = tap.answered("/leave")
                await user.join(room)
                joined = time.perf_counter()
                undone.append(await answered - joined)
                await asyncio.sleep(0.1)
                await world.idle()
                calls.append(sum(user.id in path or room in path for _, path in tap.calls))
                await twin.join(room)
                await asyncio.sleep(0.1)
                bare.append(
                    await timed(appservice.call("POST", f"rooms/{room}/leave", user_id=twin.id))
                )
            row(f"a join undone, in {size:,} rooms / one bare leave", median(undone), median(bare))
            fact(f"calls to Synapse for each: {median(calls):.0f}")
        await world.stop()


async def delivery(base, directory):
    rooms = dict(zip((300, 3000), base.rooms["host"][1:], strict=False))
    crowded = [(room, size) for size, room in rooms.items()]

    def no_appservice(site):
        del site.synapse.config["app_service_config_files"]

    async with AsyncExitStack() as stack:
        arms = {}
        for name in ("none", "namespace", "namespace and device events"):
            options = {
                "device_events": "device" in name,
                "prepare": no_appservice if name == "none" else None,
            }
            arms[name] = await stack.enter_async_context(
                server(base, directory / name[-4:], 3000, crowded, gate=False, **options)
            )
            if name != "none":
                await arms[name].start(
                    process=True,
                    devices={"cap": None},
                    appservice={"device_events": "device" in name},
                )
        for size, room in rooms.items():
            used = defaultdict(list)
            for turn in range(7):
                for name, world in rotated(arms.items(), turn):
                    process = psutil.Process(world.site.synapse.process.pid)
                    before = sum(process.cpu_times()[:2])
                    for _ in range(10):
                        await world.people["host"].send(room, "hello")
                        await quiet(process)
                    used[name].append((sum(process.cpu_times()[:2]) - before) / 10)
            for name in list(arms)[1:]:
                row(
                    f"Synapse's CPU for a message to {size:,}, {name} / none",
                    median(used[name]),
                    median(used["none"]),
                )


async def quiet(process):
    """Until the work that follows a message is done, so that no two share a transaction."""
    before = None
    while before != (before := process.cpu_times()[:2]):
        await asyncio.sleep(0.06)
