"""MSC3021's HTTP API."""

import json
from typing import Any

from aiohttp import web

from limitbot.enforcement.engine import Engine
from limitbot.policy.errors import InvalidInput, quoted
from limitbot.policy.kinds import check_value, parse_type
from limitbot.policy.users import local_user_id
from limitbot.store.audit import Actor
from limitbot.store.limits import SERVER
from limitbot.web.callers import Callers
from limitbot.web.errors import MatrixError, read_body

MAX_BODY_BYTES = 4096
_PREFIX = r"/_matrix/client/{version:r0|v3|unstable/org\.matrix\.msc3021}/admin/limits"


class LimitsApi:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._limits = engine.limits
        self._callers = Callers(engine.homeserver)

    def register_routes(self, app: web.Application) -> None:
        for route in (_PREFIX, _PREFIX + "/{user:.*}"):
            app.router.add_route("OPTIONS", route, self._options)
            app.router.add_get(route, self._get, allow_head=False)
            app.router.add_put(route, self._put)
            app.router.add_delete(route, self._delete)

    async def _options(self, _request: web.Request) -> web.Response:
        return web.Response(status=204)

    def _target(self, request: web.Request) -> str:
        user = request.match_info.get("user")
        if user and ":" not in user:
            raise InvalidInput(f"{quoted(user)} is not a full user ID.")
        return local_user_id(user, self._engine.settings.domain) if user else SERVER

    async def _get(self, request: web.Request) -> web.Response:
        await self._callers.identify(request)
        target, book = self._target(request), await self._limits.refresh()
        if target == SERVER:
            limits = book.server_wide()
        elif book.never_limited(target):
            limits = {}
        else:
            limits = book.effective((await self._limits.account(target)).subject)
        wanted = parse_type(request.query["type"]) if "type" in request.query else None
        listed = [
            {"type": limit.type, "value": limit.value, "source": limit.source}
            for limit in limits.values()
            if wanted in (limit.type, None)
        ]
        return web.json_response({"limits": listed})

    async def _put(self, request: web.Request) -> web.Response:
        actor, target = await self._admin(request), self._target(request)
        body = _parse(await read_body(request, MAX_BODY_BYTES))
        if "type" not in body:
            raise MatrixError(400, "M_MISSING_PARAM", "The body needs a type.")
        limit_type = _type(body["type"])
        if body.get("value") is None:
            return await self._unset(actor, target, limit_type)
        value = check_value(body["value"])
        await self._limits.check_target(target)
        async with self._limits.change(actor, target) as editor:
            await editor.set(target, limit_type, value)
        return self._done(target)

    async def _delete(self, request: web.Request) -> web.Response:
        actor, target = await self._admin(request), self._target(request)
        raw = await read_body(request, MAX_BODY_BYTES)
        body = _parse(raw) if raw.strip() else {}
        named = {_type(source["type"]) for source in (request.query, body) if "type" in source}
        if len(named) > 1:
            raise InvalidInput("The query and the body name different types.")
        if unknown := request.query.keys() - {"type", "access_token"}:
            # A mistyped ?type= would otherwise remove every limit.
            raise InvalidInput(f"{quoted(min(unknown))} is not a parameter. The only one is type.")
        if not named and target == SERVER:
            raise MatrixError(400, "M_MISSING_PARAM", "Name the type of limit to remove.")
        return await self._unset(actor, target, next(iter(named), None))

    async def _unset(self, actor: Actor, target: str, limit_type: str | None) -> web.Response:
        if target != SERVER and target not in self._limits.book.users:
            await self._limits.account(target)
        async with self._limits.change(actor, target) as editor:
            await editor.unset(target, limit_type)
        return self._done(target)

    async def _admin(self, request: web.Request) -> Actor:
        caller = await self._callers.identify(request)
        if caller.user_id not in self._engine.settings.admins and (
            not await self._engine.homeserver.server.opens_admin_api(caller.credentials)
        ):
            raise MatrixError(403, "M_FORBIDDEN", "Only an admin can change limits.")
        return Actor(caller.user_id, "http")

    def _done(self, target: str) -> web.Response:
        if not self._limits.in_gate(target):
            error = "The change is stored, but has not reached the gate yet. The bot keeps trying."
            raise MatrixError(503, "M_UNKNOWN", error)
        return web.json_response({})


def _parse(raw: bytes) -> dict[str, Any]:
    try:
        body = json.loads(raw)
    except (ValueError, RecursionError):
        raise MatrixError(400, "M_NOT_JSON", "The body is not JSON.") from None
    if not isinstance(body, dict):
        raise MatrixError(400, "M_BAD_JSON", "The body is not a JSON object.")
    if unknown := body.keys() - {"type", "value"}:
        # A mistyped "value" would otherwise remove the limit.
        error = f"{quoted(min(unknown))} is not a field. The fields are type and value."
        raise MatrixError(400, "M_BAD_JSON", error)
    return body


def _type(value: object) -> str:
    if not isinstance(value, str):
        raise InvalidInput("The type must be a string.")
    return parse_type(value)
