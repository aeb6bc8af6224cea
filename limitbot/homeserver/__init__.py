"""Every call to Synapse. Its JSON becomes typed values here and goes no further."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import aiohttp

from limitbot import __version__
from limitbot.homeserver.accounts import Accounts
from limitbot.homeserver.bot import BotAccount
from limitbot.homeserver.devices import Devices
from limitbot.homeserver.errors import HomeserverError, Refused, Throttled, Unavailable
from limitbot.homeserver.gate import Gate
from limitbot.homeserver.media import Media
from limitbot.homeserver.rooms import Rooms
from limitbot.homeserver.server import Server
from limitbot.homeserver.transport import Transport

__all__ = ["Homeserver", "HomeserverError", "Refused", "Throttled", "Unavailable", "connect"]


class Homeserver:
    def __init__(self, http: Transport) -> None:
        self.http = http
        self.domain = http.bot_id.partition(":")[2]
        self.accounts = Accounts(http)
        self.bot = BotAccount(http)
        self.devices = Devices(http)
        self.gate = Gate(http)
        self.media = Media(http)
        self.rooms = Rooms(http)
        self.server = Server(http, self.domain)


@asynccontextmanager
async def connect(
    address: str, as_token: str, bot_id: str, admin_token: str | None, timeout: float = 30
) -> AsyncIterator[Homeserver]:
    async with aiohttp.ClientSession(
        headers={"User-Agent": f"limitbot/{__version__}"}, cookie_jar=aiohttp.DummyCookieJar()
    ) as session:
        yield Homeserver(Transport(session, address, as_token, bot_id, admin_token, timeout))
