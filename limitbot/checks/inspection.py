"""What Synapse can tell of the installation."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from importlib.util import find_spec

from limitbot import __version__
from limitbot.checks.finding import Finding, Verdict
from limitbot.enforcement.gatelink import fault_of
from limitbot.enforcement.settings import Settings
from limitbot.enforcement.watch import MAS_NOTE, admin_fix
from limitbot.homeserver import Homeserver, HomeserverError, Refused

E2EE_FIX = 'Install limitbot with the extra "e2ee" (pip install ".[e2ee]") and restart the bot.'
_RESTART = "and restart Synapse."

_Result = tuple[Verdict, str] | tuple[Verdict, str, str]


def has_e2ee() -> bool:
    return all(map(find_spec, ("olm", "asyncpg", "Crypto", "base58", "unpaddedbase64")))


@dataclass
class Inspection:
    settings: Settings
    homeserver: Homeserver
    created_room: str | None
    """The management room that the bot made, if the config names none."""
    device_events_seen: bool | None
    """None if the bot is not running and ready, since only the bot can tell."""

    async def run(self) -> list[Finding]:
        """In order, leaving out the checks that a broken one makes pointless."""
        findings: list[Finding] = []

        async def passes(name: str, check: Callable[[], Awaitable[_Result]]) -> bool:
            try:
                findings.append(Finding(name, *await check()))
            except HomeserverError as error:
                fix = "Look in Synapse's log, then check again."
                findings.append(Finding(name, "broken", f"The check failed: {error}.", fix))
            return findings[-1].verdict != "broken"

        if (
            await passes("Synapse", self._reach)
            and await passes("Registration", self._registration)
            and await passes("Server name", self._server_name)
        ):
            await passes("Delivery", self._delivery)
            await passes("Namespace", self._namespace)
            await passes("Device events", self._device_events)
            await passes("Authentication", self._mas)
            if await passes("Admin rights", self._admin):
                await passes("Server notices", self._notices)
                await passes("Gate", self._gate)
            await passes("Management room", self._room)
        return findings

    async def _reach(self) -> _Result:
        address = self.homeserver.http.address
        try:
            await self.homeserver.server.reach()
        except HomeserverError as error:
            fix = "Start Synapse, or set homeserver.address to its client API."
            return "broken", f"No homeserver answers at {address}: {error}.", fix
        return "ok", f"It answers at {address}."

    async def _sender(self) -> str:
        return (await self.homeserver.server.whoami(self.homeserver.http.appservice)).user_id

    async def _registration(self) -> _Result:
        try:
            sender = await self._sender()
        except Refused:
            return (
                "broken",
                "Synapse knows no appservice with this as_token.",
                "List registration.yaml under app_service_config_files, make its as_token "
                f"equal appservice.as_token, {_RESTART}",
            )
        found, expected = (each.partition(":")[0][1:] for each in (sender, self.settings.sender_id))
        if found != expected:
            return (
                "broken",
                f"The registration's sender_localpart is {found}, not {expected}.",
                "Make appservice.bot_username agree with registration.yaml.",
            )
        return "ok", "Synapse has loaded it."

    async def _server_name(self) -> _Result:
        actual = (await self._sender()).partition(":")[2]
        if actual != self.settings.domain:
            detail = f"Synapse is {actual}, but the config says {self.settings.domain}."
            return "broken", detail, f"Set homeserver.domain to {actual}, and correct the user IDs."
        return "ok", f"It is {actual}."

    async def _delivery(self) -> _Result:
        try:
            await self.homeserver.server.ping(self.settings.appservice_id)
        except Refused as error:
            if error.upstream_status in (401, 403):
                fix = f"Make hs_token in registration.yaml equal appservice.hs_token, {_RESTART}"
                return "broken", "The bot rejects Synapse's hs_token.", fix
            if error.errcode == "M_FORBIDDEN":
                fix = f"Set id in registration.yaml to {self.settings.appservice_id}, {_RESTART}"
                return "broken", "The registration has another ID.", fix
            return (
                "broken",
                f"Synapse can't reach the bot ({error.errcode}).",
                "Start the bot with limitbot run. If it runs, url in registration.yaml must lead "
                "from Synapse to appservice.hostname and appservice.port.",
            )
        return "ok", "Synapse reaches the bot."

    async def _namespace(self) -> _Result:
        if await self.homeserver.server.namespace_covers_everyone():
            return "ok", "It covers every local user."
        return (
            "broken",
            "It does not cover every local user, so the bot can't see or undo their joins.",
            f"Put the non-exclusive users regex for @.* back in registration.yaml, {_RESTART}",
        )

    async def _device_events(self) -> _Result:
        if not self.settings.device_events:
            return "ok", "They are turned off in the config. The gate and the sweep stand in."
        if self.device_events_seen:
            return "ok", "They arrive."
        if self.device_events_seen is None:
            return "warning", "Only the bot can tell, once it is ready.", "Check again when it is."
        return (
            "warning",
            "None has arrived, so a new login is noticed only by the gate or the next sweep.",
            "Set org.matrix.msc3202: true in registration.yaml and experimental_features."
            f"msc3202_transaction_extensions: true in homeserver.yaml, {_RESTART}",
        )

    async def _mas(self) -> _Result:
        if await self.homeserver.server.uses_mas():
            return "warning", MAS_NOTE, "Limit and end sessions in MAS."
        return "ok", "Synapse does its own, so devices can be logged out."

    async def _admin(self) -> _Result:
        http = self.homeserver.http
        if await self.homeserver.server.opens_admin_api(http.admin):
            return "ok", "The admin API is open to the bot."
        fix = admin_fix(self.settings.bot_id, http.admin != http.bot)
        return "broken", "The admin API is closed to the bot.", fix

    async def _notices(self) -> _Result:
        if await self.homeserver.server.notices_are_on():
            return "ok", "They are on."
        return (
            "broken",
            "They are off, so nobody is warned and nothing that users already have is removed.",
            f"Add server_notices from synapse.yaml to homeserver.yaml, {_RESTART}",
        )

    async def _gate(self) -> _Result:
        status = await self.homeserver.gate.status()
        install = f"Install limitbot {__version__} in Synapse's environment"
        if not status:
            return (
                "warning",
                "It is not live, so joins and logins are corrected afterwards, not refused.",
                f"{install}, add modules from synapse.yaml to homeserver.yaml, {_RESTART}",
            )
        if fault := fault_of(status, self.settings.bot_id):
            return "broken", f"It lets everything through: {fault}.", f"Mend that, {_RESTART}"
        if status.version != __version__:
            detail = f"It is live, but is version {status.version}, and the bot {__version__}."
            return "warning", detail, f"{install}, {_RESTART}"
        return "ok", f"It is live, version {status.version}."

    async def _room(self) -> _Result:
        named, bot = self.settings.management_room, self.homeserver.bot
        room_id = await self.homeserver.rooms.resolve(named) if named else self.created_room
        if not room_id and named:
            return "broken", f"There is no room {named}.", "Correct management_room."
        if not room_id:
            return "warning", "There is none yet.", "Start the bot: it creates one."
        try:
            joined = room_id in await bot.rooms()
        except Refused:
            joined = False  # The bot's account is made when it first runs.
        if not joined:
            return "broken", f"The bot is not in {named or room_id}.", f"Invite {bot.id} to it."
        encrypted = await bot.state(room_id, "m.room.encryption") is not None
        if encrypted and not has_e2ee():
            return "broken", "It is encrypted, and the bot can't decrypt.", E2EE_FIX
        rule = (await bot.state(room_id, "m.room.join_rules") or {}).get("join_rule", "invite")
        history = await bot.state(room_id, "m.room.history_visibility") or {}
        state = "encrypted" if encrypted else "not encrypted"
        if rule not in ("invite", "knock") or "world_readable" in history.values():
            return (
                "warning",
                f"It is joined and {state}, but not private: others can read about your users.",
                "Make the room invite-only, with history for members only.",
            )
        return "ok", f"It is joined, private and {state}."
