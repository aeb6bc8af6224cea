"""Sweeps and previews, and what clients and admins feel during one."""

import asyncio
import time
from collections import defaultdict
from contextlib import asynccontextmanager
from itertools import count
from statistics import median
from uuid import uuid4

from limitbot.enforcement.timing import in_parallel
from limitbot.sandbox.client import until
from tests.bench.measure import Tap, fact, megabytes, p99, row, timed
from tests.bench.seed import server, user_id
from tests.world import as_module, sql

BARE_SQL = (
    "SELECT user_id, COUNT(*) FROM devices WHERE NOT hidden GROUP BY user_id HAVING COUNT(*) > 30",
    "SELECT user_id, COUNT(*) FROM local_current_membership WHERE membership = 'join' "
    "GROUP BY user_id HAVING COUNT(*) > 2500",
)
_values = count(2500)


async def admin_loop(world, numbers):
    async def both(number):
        await world.devices(user_id(number))
        await world.rooms(user_id(number))

    await in_parallel(numbers, both, 8)


async def start(world, **config):
    """A dry run, so that each sweep finds the same users over the cap."""
    world.site.bot.arguments = as_module(
        "tests.bench.bots", "restless", str(world.site.config_path)
    )
    await world.start(process=True, ready=False, dry_run=True, **config)
    await until(world.is_ready, seconds=120)
    await world.idle(600)


async def change_limit(world):
    await world.say(f"!limit set * rooms {next(_values)} --yes")


async def sweep(world):
    """Seconds from the start of a sweep until everyone it found has had their look."""
    await change_limit(world)
    await world.idle(600)
    now = await world.metrics()
    return now["sweep_duration_seconds"] + now["sweep_age_seconds"]


@asynccontextmanager
async def sweeping(world):
    flag = world.site.directory / "restless"
    flag.touch()
    await change_limit(world)
    yield
    flag.unlink()
    await world.idle(600)


async def clients_during_a_sweep(world, label, rounds, requests):
    user = world.people["few"]
    room, times = await user.create_room(), defaultdict(list)

    async def sample(state):
        for _ in range(requests):
            times[state, "send"].append(await timed(user.send(room, "hello")))
            times[state, "read"].append(await timed(user.timeline(room, 10)))
            await asyncio.sleep(0.01)

    await sample("warming up")
    for _ in range(rounds):
        await sample("idle")
        async with sweeping(world):
            await sample("sweep")
    for kind in ("send", "read"):
        row(
            f"p99 to {kind} during a sweep, {label} / idle",
            p99(times["sweep", kind]),
            p99(times["idle", kind]),
        )


async def command_during_a_sweep(world):
    bot, replies, bare = world.as_appservice(), [], []
    async with Tap(world.site.synapse.url) as tap:
        await world.stop()
        await start(world, homeserver={"address": tap.url})
        bot.url = tap.url
        async with sweeping(world):
            for n in range(60):
                answered = tap.answered("/send/")
                await world.admin.send(world.room_id, f"!limit set {user_id(1)} spaces {n + 1}")
                sent = time.perf_counter()
                replies.append(await answered - sent)
                path = f"rooms/{world.room_id}/send/m.room.message/{uuid4().hex}"
                message = {"msgtype": "m.notice", "body": "bare"}
                await asyncio.sleep(0.05)
                bare.append(await timed(bot.call("PUT", path, message, user_id=world.site.bot_id)))
                await asyncio.sleep(0.05)
        await world.stop()
    row("!limit set to its reply, during a sweep / one bare message", median(replies), median(bare))


async def with_gate(base, directory):
    for size in (10_000, 100_000):
        async with server(base, directory, size) as world:
            await start(world)
            times = defaultdict(list)
            await sweep(world)
            for turn in range(5):
                began = time.perf_counter()
                for query in BARE_SQL:
                    sql(world.site.synapse.database, query)
                times["sql"].append(time.perf_counter() - began)
                times["sweep"].append(await sweep(world))
                previews = [
                    await timed(world.say(f"!limit preview * {limit}"))
                    for limit in ("rooms 500", "devices 15")
                ]
                times["preview"].append(sum(previews))
                sample = range(turn * 400, turn * 400 + 400)
                times["loop"].append(await timed(admin_loop(world, sample)) * size / len(sample))
            mid = {name: median(each) for name, each in times.items()}
            for work in ("sweep", "preview"):
                row(
                    f"{work} of {size:,} users / admin API loop, extrapolated",
                    mid[work],
                    mid["loop"],
                )
                row(f"{work} of {size:,} users / bare SQL", mid[work], mid["sql"])
            seconds = await timed(world.say("!limit report", 300))
            fact(f"report in {seconds:.1f} s; the bot then has {megabytes(world):.0f} MB resident")
            if size == 100_000:
                await clients_during_a_sweep(world, "with the gate", 4, 150)
                await command_during_a_sweep(world)


async def without_gate(base, directory):
    size = 10_000
    async with server(base, directory, size, gate=False) as world:
        await start(world)
        devices_only = (await world.metrics())["sweep_duration_seconds"]
        await admin_loop(world, range(size))  # So that both find Synapse's caches warm.
        loops, sweeps = [], []
        for _ in range(2):
            sweeps.append(await sweep(world))
            loops.append(await timed(admin_loop(world, range(size))))
        row("sweep of 10,000 users, no gate / admin API loop", median(sweeps), median(loops), "s")
        row("the same with only a device limit / admin API loop", devices_only, median(loops), "s")
        await clients_during_a_sweep(world, "no gate", 2, 200)
