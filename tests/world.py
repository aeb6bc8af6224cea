"""One test's bot, users and management room, on a Synapse that tests share."""

import asyncio
import sqlite3
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from uuid import uuid4

import aiohttp
import pytest
from prometheus_client.parser import text_string_to_metric_families

from limitbot.app import run_bot
from limitbot.config import Config
from limitbot.enforcement.settings import Pace
from limitbot.enforcement.timing import stop
from limitbot.sandbox.client import ApiError, User, register, until
from limitbot.sandbox.desk import Desk
from limitbot.sandbox.site import merged

FAST = Pace(
    heartbeat=0.3,
    checkup_when_ill=0.3,
    store_poll=0.2,
    between_notices=0,
    between_logouts=0,
    first_retry=0.1,
    longest_retry=1,
)
LONG = {"rooms": {"grace": "1h"}, "devices": {"grace": "1h"}}
SPACE = {"creation_content": {"type": "m.space"}}
WARNING = "your limit is"
REMOVED = "As you were warned"


def sql(path, query, *values):
    with closing(sqlite3.connect(path, timeout=30)) as db, db:
        return db.execute(query, values).fetchall()


def as_module(name, *arguments):
    """Python's arguments to run a module of the tests from any directory."""
    path = f"import runpy, sys; sys.path.insert(0, {str(Path(__file__).parents[1])!r})"
    return ["-c", f"{path}; runpy.run_module({name!r}, run_name='__main__')", *arguments]


async def refusal(attempt):
    with pytest.raises(ApiError) as caught:
        await attempt
    return caught.value


async def read_metrics(session, url):
    async with session.get(f"{url}/metrics") as response:
        families = text_string_to_metric_families(await response.text())
    return {
        ".".join([sample.name.removeprefix("limitbot_"), *sample.labels.values()]): sample.value
        for family in families
        for sample in family.samples
    }


class World(Desk):
    def __init__(self, site, session, admin, directory):
        super().__init__(admin, "")
        self.site = site
        self.session = session
        self.database = directory / "limitbot.db"
        self.config = {
            "database": f"sqlite:{self.database}",
            "rooms": {"grace": "1s"},
            "devices": {"grace": "1s"},
        }
        self.pace = FAST
        self.task = None

    async def start(self, *, process=False, ready=True, **config):
        """With `process`, the bot is `limitbot run` in a process of its own."""
        if not self.room_id:
            self.room_id = await self.admin.create_room(
                preset="private_chat", invite=[self.site.bot_id]
            )
        self.config = merged({"management_room": self.room_id, **self.config}, config)
        self.site.configure(**self.config)
        if process:
            self.site.bot.spawn()
        else:
            loaded = Config(self.site.config_path)
            loaded.settings = replace(loaded.settings, pace=self.pace)
            self.task = asyncio.create_task(run_bot(loaded))
        if ready:
            await until(self.is_ready, "the bot to start")
            await until(self.is_delivering, "Synapse to deliver again")
            await self.idle()
        return self

    async def is_delivering(self):
        """Synapse can strand the events that come while it ends its back-off."""
        query = "SELECT 1 FROM application_services_state WHERE as_id='limitbot' AND state='down'"
        return not self.site.synapse.database.exists() or not sql(self.site.synapse.database, query)

    async def health(self):
        if self.task and self.task.done():
            self.task.result()
        with suppress(aiohttp.ClientError):
            async with self.session.get(f"{self.site.bot.url}/health") as response:
                return await response.json() | {"status": response.status}
        return {}

    async def is_ready(self):
        return (await self.health()).get("status") == 200

    async def stop(self, kill=False):
        await stop([self.task] if self.task else [])
        self.task = None
        return await asyncio.to_thread(self.site.bot.stop, kill=kill)

    async def restart(self, **config):
        await self.stop()
        await self.start(**config)

    async def restart_synapse(self):
        await asyncio.to_thread(self.site.synapse.restart)

    async def metrics(self):
        return await read_metrics(self.session, self.site.bot.url)

    async def idle(self, seconds=30):
        async def quiet():
            now = await self.metrics()
            return not (now["queue_depth"] or now["sweeping"] or now["unpublished"])

        await until(quiet, "the bot to be idle", seconds)

    async def settle(self):
        """Wait until the bot has acted on all that has happened. Synapse delivers in order."""
        await self.say("!limit help help")
        await self.idle()

    async def user(self, name="user", admin=False):
        unique = f"{name}{uuid4().hex[:6]}"
        return await register(self.session, self.site.synapse, unique, "password", admin)

    def as_appservice(self):
        return User(self.session, self.site.synapse.url, token=self.site.registration["as_token"])

    async def new_rooms(self, count, *members, **fields):
        rooms = [await self.admin.create_room(f"Room {n}", **fields) for n in range(count)]
        for room in rooms:
            for member in members:
                await member.join(room)
        return rooms

    async def logins(self, user, count):
        """All the user's devices, the least recently used first."""
        devices = [user, *[await user.login(f"Device {n}") for n in range(1, count)]]
        for device in devices:
            await device.use()
            await asyncio.sleep(0.002)  # Synapse counts in milliseconds.
        return devices

    async def notice(self, user, part):
        async def arrived():
            return [each for each in await self.notices(user.id) if part in each]

        return (await until(arrived, f"a notice with {part!r}"))[-1]

    async def count_notices(self, user, part):
        return sum(part in each for each in await self.notices(user.id))

    async def posts(self):
        events = await self.admin.timeline(self.room_id)
        return [e["content"].get("body", "") for e in events if e["sender"] == self.site.bot_id]

    async def posted(self, part):
        async def there():
            return [each for each in await self.posts() if part in each]

        return (await until(there, f"a post with {part!r}"))[-1]

    async def membership(self, user, room):
        path = f"/_synapse/admin/v1/rooms/{room}/state"
        state = (await self.admin.call("GET", path, type="m.room.member"))["state"]
        return next((e["content"]["membership"] for e in state if e["state_key"] == user.id), None)

    async def has_left(self, user, room):
        async def left():
            return await self.membership(user, room) == "leave"

        return await until(left, "the user to leave")

    async def account(self, user):
        return await self.admin.call("GET", f"/_synapse/admin/v2/users/{user.id}")

    def audit(self, action="%", target="%"):
        query = "SELECT actor, route, action, target, item, detail FROM audit WHERE action LIKE ? AND target LIKE ? ORDER BY id"  # noqa: E501
        keys = ("actor", "route", "action", "target", "item", "detail")
        return [
            dict(zip(keys, row, strict=True)) for row in sql(self.database, query, action, target)
        ]

    async def audited(self, action, target="%"):
        async def there():
            return self.audit(action, target)

        return await until(there, f"{action} in the audit trail")

    def limits(self):
        return {
            (u, t): v
            for u, t, v in sql(self.database, "SELECT user_id, type, value FROM limit_setting")
        }

    def deadline(self, user):
        rows = sql(self.database, "SELECT deadline FROM warning WHERE user_id=?", user.id)
        return rows[0][0] if rows else None

    async def expire_warnings(self):
        """Restart the bot as if the grace had run while it was down."""
        await self.stop()
        sql(self.database, "UPDATE warning SET deadline=1 WHERE deadline IS NOT NULL")
        await self.start()
