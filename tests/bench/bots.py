"""The bot, sweeping without a break while a file exists; or a stock mautrix appservice."""

import asyncio
import sys
from pathlib import Path

from aiohttp import web
from mautrix.appservice import AppService

from limitbot.cli import main
from limitbot.enforcement.sweep import Sweeper


async def stock(port):
    service = AppService("http://127.0.0.1", "localhost", "as", "hs", "bot", "stock")

    async def health(_request):
        return web.json_response({})

    service.app.router.add_get("/health", health)
    await service.start("127.0.0.1", port)
    await asyncio.Future()


def restless(config):
    sweep = Sweeper._sweep

    async def again(self):
        await sweep(self)
        if Path(config).with_name("restless").exists():
            self.request()

    Sweeper._sweep = again
    main(["run", "-c", config])


if __name__ == "__main__":
    if sys.argv[1] == "stock":
        asyncio.run(stock(int(sys.argv[2])))
    else:
        restless(sys.argv[2])
