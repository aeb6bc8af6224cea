"""A Synapse with limitbot installed beside it, as `limitbot init` and the docs have it."""

import json
import secrets
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import aiohttp

from limitbot.installation import write_installation
from limitbot.sandbox.client import ApiError, Json, User, register
from limitbot.sandbox.process import Service, free_port
from limitbot.sandbox.synapse import Synapse
from limitbot.yamlfile import read_yaml


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> Json:
    result = dict(base)
    for key, value in changes.items():
        nested = isinstance(value, dict) and isinstance(base.get(key), dict)
        result[key] = merged(base[key], value) if nested else value
    return result


class Site:
    def __init__(
        self,
        directory: Path,
        *,
        gate: bool = True,
        device_events: bool = True,
        domain: str = "localhost",
        synapse_config: Mapping[str, Any] | None = None,
    ) -> None:
        self.directory = directory
        self.synapse = Synapse(directory / "synapse", domain)
        self.domain = domain
        self.bot_id, self.admin_id = f"@limitbot:{domain}", f"@admin:{domain}"
        self.password = secrets.token_urlsafe(9)
        self.config_path = directory / "config.yaml"
        arguments = ["-m", "limitbot", "run", "-c", str(self.config_path)]
        self.bot = Service(arguments, free_port(), directory / "bot.log")
        write_installation(
            directory, domain, self.synapse.url, [self.admin_id], self.bot.port, device_events
        )
        self.base_config = read_yaml(self.config_path).data
        self.registration = read_yaml(directory / "registration.yaml").data
        self.register_with(url=self.bot.url)
        additions = read_yaml(directory / "synapse.yaml").data
        if not gate:
            del additions["modules"]
        self.synapse.config = merged(self.synapse.config | additions, synapse_config or {})
        self._admin: User | None = None

    def register_with(self, **changes: Any) -> None:
        """Change the registration. Synapse reads it when it starts."""
        self.registration |= changes
        (self.directory / "registration.yaml").write_text(json.dumps(self.registration))

    def configure(self, **changes: Any) -> None:
        self.config_path.write_text(json.dumps(merged(self.base_config, changes), indent=1))

    async def admin(self, session: aiohttp.ClientSession) -> User:
        """On first use, creates the admin and makes the bot's account a server admin too."""
        if not self._admin:
            self._admin = await register(session, self.synapse, "admin", self.password, admin=True)
            appservice = User(session, self.synapse.url, token=self.registration["as_token"])
            body = {
                "type": "m.login.application_service",
                "username": "limitbot",
                "inhibit_login": True,
            }
            with suppress(ApiError):
                await appservice.call("POST", "register", body)
            await self._admin.call(
                "PUT", f"/_synapse/admin/v1/users/{self.bot_id}/admin", {"admin": True}
            )
        known = self._admin
        return User(session, known.url, known.id, known.token, known.device_id, known.password)

    def stop(self) -> None:
        self.bot.stop()
        self.synapse.stop(kill=True)
