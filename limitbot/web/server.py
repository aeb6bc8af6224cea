"""The routes, and how errors leave them."""

import logging
import math
from collections.abc import Callable

from aiohttp import web
from aiohttp.typedefs import Handler

from limitbot import __version__
from limitbot.enforcement.engine import Engine
from limitbot.enforcement.limits import UnknownUser
from limitbot.homeserver import HomeserverError
from limitbot.policy.errors import InvalidInput
from limitbot.store import StoreError
from limitbot.web.errors import MatrixError
from limitbot.web.limits_api import LimitsApi
from limitbot.web.metrics import Metrics
from limitbot.web.transactions import Mailbox, Transactions

log = logging.getLogger("limitbot")

_CORS = {
    "Access-Control-Allow-Origin": "*",
    "Access-Control-Allow-Methods": "GET, PUT, DELETE, OPTIONS",
    "Access-Control-Allow-Headers": "X-Requested-With, Content-Type, Authorization",
}


async def _answer(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except MatrixError as error:
        response = error.response()
        if ms := error.body.get("retry_after_ms"):
            response.headers["Retry-After"] = str(math.ceil(ms / 1000))
        return response
    except UnknownUser as error:
        return MatrixError(404, "M_NOT_FOUND", str(error)).response()
    except InvalidInput as error:
        return MatrixError(400, "M_INVALID_PARAM", str(error)).response()
    except (web.HTTPNotFound, web.HTTPMethodNotAllowed) as error:
        return MatrixError(error.status, "M_UNRECOGNIZED", "Unrecognized request.").response()
    except HomeserverError as error:
        log.warning("A request failed at Synapse: %s", error)
        return MatrixError(502, "M_UNKNOWN", "The homeserver did not answer properly.").response()
    except StoreError as error:
        log.error("A request failed at the database: %s", error)
        return MatrixError(503, "M_UNKNOWN", "The bot can't use its database.").response()


@web.middleware
async def _matrix_conventions(request: web.Request, handler: Handler) -> web.StreamResponse:
    response = await _answer(request, handler)
    if request.path.startswith("/_matrix/client/"):
        response.headers.update(_CORS)
    return response


def make_app(
    engine: Engine, mailbox: Mailbox, hs_token: str, is_ready: Callable[[], bool]
) -> web.Application:
    async def health(_request: web.Request) -> web.Response:
        body = {
            "ready": is_ready(),
            "version": __version__,
            "problems": sorted(engine.problems.open),
            "device_events": engine.watch.device_events_seen,
        }
        return web.json_response(body, status=200 if body["ready"] else 503)

    app = web.Application(middlewares=[_matrix_conventions])
    transactions = Transactions(hs_token, engine, mailbox)
    transactions.register_routes(app)
    LimitsApi(engine).register_routes(app)
    app.router.add_get("/health", health)
    app.router.add_get("/metrics", Metrics(engine, transactions).handle)
    return app
