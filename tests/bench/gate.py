"""What the gate adds to a login and a join."""

from collections import defaultdict
from contextlib import AsyncExitStack
from statistics import median

from aiohttp import web

from limitbot.policy.kinds import ROOMS, SPACES
from limitbot.policy.published import SERVER_KEY, entry_for
from limitbot.policy.rulebook import Limit, Rulebook
from limitbot.sandbox.process import free_port
from tests.bench.measure import rotated, row, timed
from tests.bench.seed import server
from tests.world import refusal

ROUNDS = 300


def entry(rooms):
    limits = {ROOMS: Limit(ROOMS, rooms, "server"), SPACES: Limit(SPACES, 5, "server")}
    return entry_for(SERVER_KEY, Rulebook(limits, cap=30))


async def publish(world, rooms):
    bot = world.site.bot_id
    await world.as_appservice().call(
        "PUT", f"user/{bot}/account_data/{SERVER_KEY}", entry(rooms), user_id=bot
    )


async def gate(base, directory):
    port, asked = free_port(), []

    async def allow(request):
        asked.append(request.path)
        return web.json_response({})

    app = web.Application()
    app.router.add_post("/{callback}", allow)
    runner = web.AppRunner(app, access_log=None)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", port).start()

    def module_only(site):
        # No events go to the bot in any arm, so the module is the one difference.
        site.register_with(
            url=None, namespaces={"users": site.registration["namespaces"]["users"][:1]}
        )

    def antispam(site):
        module_only(site)
        config = {
            "base_url": f"http://127.0.0.1:{port}",
            "enabled_callbacks": ["user_may_join_room", "check_login_for_spam"],
        }
        site.synapse.config["modules"] = [
            {"module": "synapse_http_antispam.HTTPAntispam", "config": config}
        ]

    async with AsyncExitStack() as stack:
        stack.push_async_callback(runner.cleanup)
        arms = {
            name: await stack.enter_async_context(
                server(
                    base,
                    directory / name,
                    prepare=prepare,
                    gate=name == "gate",
                    device_events=False,
                )
            )
            for name, prepare in (
                ("none", module_only),
                ("gate", module_only),
                ("antispam", antispam),
            )
        }
        room = base.rooms["host"][0]
        await publish(arms["gate"], 5)
        await refusal(arms["gate"].people["few"].join(room))
        await publish(arms["gate"], 2000)
        for name, size in (("few", 10), ("many", 1000)):
            times = defaultdict(list)
            for turn in range(ROUNDS):
                for arm, world in rotated(arms.items(), turn):
                    user = world.people[name]
                    times[arm, "join"].append(await timed(user.join(room)))
                    await user.leave(room)
            for turn in range(ROUNDS):
                for arm, world in rotated(arms.items(), turn):
                    devices = []

                    async def login(user=world.people[name], devices=devices):
                        devices.append(await user.login())

                    times[arm, "login"].append(await timed(login()))
                    await devices[0].call("POST", "logout")
            for work in ("login", "join"):
                for arm in ("gate", "antispam"):
                    row(
                        f"{work}, in {size:,} rooms, {arm} / no module",
                        median(times[arm, work]),
                        median(times["none", work]),
                    )
        assert len(asked) == 4 * ROUNDS
