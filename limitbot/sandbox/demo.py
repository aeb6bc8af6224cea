"""The demo: a few users on a throwaway server, and either a prompt or a checked tour."""

import asyncio
import sys
import tempfile
import textwrap
from collections.abc import Awaitable
from contextlib import suppress
from pathlib import Path

import aiohttp
import click
from prompt_toolkit import PromptSession
from prompt_toolkit.patch_stdout import patch_stdout

from limitbot.enforcement.timing import stop
from limitbot.policy.users import localpart
from limitbot.sandbox import SandboxError
from limitbot.sandbox.client import ApiError, User, register, until
from limitbot.sandbox.desk import Desk
from limitbot.sandbox.site import Site

_ROOMS = ("Lobby", "Gardening", "Chess", "Film club", "Cycling")
_DEVICES = ("Old phone", "Tablet", "Laptop")
_WELCOME = """
Synapse runs at {url}. To use any Matrix client, give it that address as the
homeserver and log in as admin, alice, bob or carol, with the password {password}

@alice is in 5 rooms, @bob has 4 devices and @carol is in 2 rooms. The grace is {grace}.
"""
_SUGGESTIONS = """\
You are @admin in the management room. Ctrl-D ends the demo. Try:
  !limit set @alice m.limits.fanout.user_rooms 3
  !limit set @bob devices 2
  !limit help
"""


def _show(who: str, colour: str, message: str) -> None:
    print(click.style(who, fg=colour, bold=True) if sys.stdout.isatty() else who)
    print(textwrap.indent(message, "    "), flush=True)


class _Feed:
    """Prints the bot's messages and the users' notices, each once."""

    def __init__(self, desk: Desk, bot_id: str, users: list[User]) -> None:
        self._desk = desk
        self._bot_id = bot_id
        self._users = users
        self._seen: set[str] = set()

    async def catch_up(self) -> None:
        timeline = await self._desk.admin.timeline(self._desk.room_id, 30)
        events = [
            ("limitbot", "green", each) for each in timeline if each["sender"] == self._bot_id
        ]
        for user in self._users:
            heading = f"server notice to @{localpart(user.id)}"
            events += [
                (heading, "yellow", each) for each in await self._desk.notice_events(user.id)
            ]
        for who, colour, event in sorted(events, key=lambda each: each[2]["origin_server_ts"]):
            content = event["content"].get("m.new_content", event["content"])
            if event["event_id"] not in self._seen and "body" in content:
                self._seen.add(event["event_id"])
                image = " (an image: see it in a Matrix client)" if "url" in content else ""
                _show(who, colour, content["body"] + image)

    async def follow(self) -> None:
        while True:
            with suppress(ApiError):
                await self.catch_up()
            await asyncio.sleep(0.3)


async def _populate(site: Site, admin: User) -> tuple[list[User], list[str], list[User]]:
    names = ("alice", "bob", "carol")
    alice, bob, carol = [
        await register(admin.session, site.synapse, n, site.password) for n in names
    ]
    rooms = [await admin.create_room(name) for name in _ROOMS]
    for user, joined in ((alice, rooms), (carol, rooms[:2])):
        for room_id in joined:
            await user.join(room_id)
    devices = [await (await bob.login(name)).use() for name in _DEVICES]
    await bob.call("PUT", f"devices/{bob.device_id}", {"display_name": "Phone"})
    return [alice, bob, carol], rooms, [*devices, bob]


async def _tour(
    desk: Desk, feed: _Feed, alice: User, rooms: list[str], devices: list[User]
) -> None:
    async def limit(user: User, command: str, what: str) -> None:
        _show("admin", "cyan", command)
        await desk.say(command)

        async def removed() -> bool:
            await feed.catch_up()
            return any("As you were warned" in notice for notice in await desk.notices(user.id))

        await until(removed, what, 60)
        await feed.catch_up()
        warned = any("your limit is" in notice for notice in await desk.notices(user.id))
        _check(warned, f"@{localpart(user.id)} was warned first")

    async def refusal(attempt: Awaitable[object], errcode: str, what: str) -> None:
        error = None
        try:
            await attempt
        except ApiError as refused:
            error = refused
        _check(bool(error and error.errcode == errcode), f"{what}: {error and error.error}")

    await limit(alice, "!limit set @alice m.limits.fanout.user_rooms 3", "@alice to leave rooms")
    _check(await desk.rooms(alice.id) == set(rooms[:3]), "@alice has the 3 rooms she joined first")
    await refusal(alice.join(rooms[3]), "M_FORBIDDEN", "her next join is refused")
    bob = devices[-1]
    await limit(bob, "!limit set @bob devices 2", "@bob to be logged out")
    newest = {device.device_id for device in devices[2:]}
    _check(await desk.devices(bob.id) == newest, "@bob has the 2 devices he used last")
    await refusal(devices[0].use(), "M_UNKNOWN_TOKEN", "his old phone is logged out")
    await refusal(bob.login(), "M_TOO_MANY_DEVICES", "his next login is refused")
    print("\nEvery step happened.")


def _check(happened: bool, what: str) -> None:
    if not happened:
        raise SandboxError(f"Synapse does not show that {what}")
    print(f"✓ checked on Synapse: {what}", flush=True)


async def _prompt(desk: Desk, feed: _Feed) -> None:
    print(_SUGGESTIONS)
    prompt: PromptSession[str] = PromptSession("admin> ")
    follower = asyncio.create_task(feed.follow())
    try:
        with patch_stdout(raw=True), suppress(EOFError, KeyboardInterrupt):
            while (line := (await prompt.prompt_async(handle_sigint=False)).strip()) not in (
                "exit",
                "quit",
            ):
                if line and not line.startswith("!"):
                    print("Commands start with !limit or !user. Try !limit help.")
                elif line:
                    await desk.admin.send(desk.room_id, line)
    finally:
        await stop([follower])


async def run_demo(interactive: bool) -> None:
    print("Starting a throwaway Synapse on loopback…", flush=True)
    grace = "20s" if interactive else "3s"
    with tempfile.TemporaryDirectory(prefix="limitbot-demo-") as directory:
        site = Site(Path(directory))
        site.configure(rooms={"grace": grace}, devices={"grace": grace})
        try:
            site.synapse.spawn()
            await asyncio.to_thread(site.synapse.wait)
            async with aiohttp.ClientSession() as session:
                admin = await site.admin(session)
                site.bot.spawn()
                users, rooms, devices = await _populate(site, admin)
                await asyncio.to_thread(site.bot.wait)
                desk = await Desk.accept_invite(admin)
                feed = _Feed(desk, site.bot_id, users)
                print(_WELCOME.format(url=site.synapse.url, password=site.password, grace=grace))
                await (
                    _prompt(desk, feed)
                    if interactive
                    else _tour(desk, feed, users[0], rooms, devices)
                )
        finally:
            site.stop()
