"""A proxy on loopback, for the faults that a real Synapse can't be made to show."""

import asyncio

import aiohttp
from aiohttp import web
from yarl import URL

from limitbot.sandbox.process import free_port


async def throttled(_forward):
    return web.json_response({"errcode": "M_LIMIT_EXCEEDED", "retry_after_ms": 300}, status=429)


async def server_error(_forward):
    return web.json_response({"errcode": "M_UNKNOWN", "error": "Internal error"}, status=500)


async def html_page(_forward):
    return web.Response(status=502, text="<html>Bad Gateway</html>", content_type="text/html")


async def html_ok(_forward):
    return web.Response(text="<html>Maintenance</html>", content_type="text/html")


async def html_not_found(_forward):
    return web.Response(status=404, text="<html>Not Found</html>", content_type="text/html")


async def partial(_forward):
    return web.json_response({"total": 0})


async def reply_lost(forward):
    await forward()


async def hang(_forward):
    await asyncio.sleep(40)


class Proxy:
    """`choose(request)` returns a fault or None. A fault that returns None drops the connection."""

    def __init__(self, target):
        self.target = target
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.choose = lambda request: None
        self.calls = []

    def fail(self, part, fault, times=10**9):
        """Apply a fault to requests whose path holds `part`. Returns the list of those hit."""
        hit = []

        def choose(request):
            if part in request.path and len(hit) < times:
                hit.append(request.path)
                return fault
            return None

        self.choose = choose
        return hit

    def mend(self):
        self.choose = lambda request: None

    async def __aenter__(self):
        self.session = aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0))
        app = web.Application(client_max_size=2**28)
        app.router.add_route("*", "/{any:.*}", self._handle)
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.1)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", self.port).start()
        return self

    async def __aexit__(self, *_):
        await self._runner.cleanup()
        await self.session.close()

    async def _handle(self, request):
        self.calls.append((request.method, request.path))
        headers = {
            k: request.headers[k] for k in ("Authorization", "Content-Type") if k in request.headers
        }

        async def forward(path=request.raw_path, data=None):
            url = URL(self.target + path, encoded=True)
            body = data or await request.read()
            async with self.session.request(
                request.method, url, data=body, headers=headers
            ) as real:
                return web.Response(
                    status=real.status, body=await real.read(), content_type=real.content_type
                )

        try:
            await request.read()
            fault = self.choose(request)
            response = await (fault(forward) if fault else forward())
        except (aiohttp.ClientError, ConnectionError):
            response = None
        if response is None and request.transport:
            request.transport.abort()
        return web.Response(status=502) if response is None else response
