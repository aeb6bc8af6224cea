"""Wires the bot together and runs it."""

import logging
from contextlib import AbstractAsyncContextManager, AsyncExitStack

from aiohttp import web

from limitbot.chat.announcer import announce
from limitbot.chat.catchup import catch_up
from limitbot.chat.inbox import Inbox
from limitbot.chat.room import ManagementRoom
from limitbot.config import Config
from limitbot.enforcement.engine import Engine
from limitbot.enforcement.timing import together
from limitbot.homeserver import Homeserver, connect
from limitbot.policy.errors import InvalidInput
from limitbot.store import open_store
from limitbot.store.lock import sole_owner
from limitbot.web.server import make_app

log = logging.getLogger("limitbot")


def homeserver_for(config: Config) -> AbstractAsyncContextManager[Homeserver]:
    settings = config.settings
    return connect(
        *(config.address, config.as_token, settings.bot_id, config.admin_token),
        settings.pace.synapse_timeout,
    )


async def run_bot(config: Config) -> None:
    """Until cancelled. Everything is written ahead, so stopping at any point is safe."""

    def read_admin_token() -> str | None:
        try:
            return Config(config.path).admin_token
        except InvalidInput as error:
            log.warning("Could not read the admin token again: %s", error)
            return config.admin_token

    async with AsyncExitStack() as stack:
        keep_lock = await stack.enter_async_context(sole_owner(config.database))
        store = await stack.enter_async_context(open_store(config.database))
        homeserver = await stack.enter_async_context(homeserver_for(config))
        engine = Engine(config.settings, store, homeserver, read_admin_token)
        await engine.limits.load()
        room = ManagementRoom(engine)
        inbox = Inbox(engine, room)

        def is_ready() -> bool:
            return engine.watch.ready.is_set() and room.looked.is_set()

        # No access log: a token can be in a URL.
        app = make_app(engine, inbox, config.hs_token, is_ready)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        host, port = config.appservice.hostname, config.appservice.port
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            raise InvalidInput(
                f"Can't listen on {host}:{port}: {error.strerror}. "
                "Stop what is using it, or change appservice.hostname or appservice.port."
            ) from None
        log.info("Listening on %s:%d as %s", host, port, config.settings.bot_id)

        async def say_ready() -> None:
            await together(engine.watch.ready.wait(), room.looked.wait())
            log.info("Ready")

        await together(
            *(engine.run(), keep_lock(), say_ready()),
            *(room.run(), inbox.run(), catch_up(engine, room, inbox), announce(engine, room)),
        )
