"""The Synapse launcher."""

import base64
import json
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from limitbot.sandbox.process import Service, free_port

_HIGH = {"per_second": 10_000, "burst_count": 10_000}
_NO_RATE_LIMITS = {
    **dict.fromkeys(
        ("rc_message", "rc_registration", "rc_joins_per_room", "rc_room_creation"), _HIGH
    ),
    "rc_media_create": _HIGH,
    "rc_login": dict.fromkeys(("address", "account", "failed_attempts"), _HIGH),
    "rc_joins": dict.fromkeys(("local", "remote"), _HIGH),
    "rc_invites": dict.fromkeys(("per_room", "per_user", "per_issuer"), _HIGH),
}


def listener(port: int, *resources: str, tls: bool = False) -> dict[str, Any]:
    return {
        "port": port,
        "bind_addresses": ["127.0.0.1"],
        "type": "http",
        "tls": tls,
        "resources": [{"names": list(resources)}],
    }


class Synapse(Service):
    """Change `config` and restart to reconfigure it."""

    def __init__(
        self, directory: Path, domain: str, extra: Mapping[str, Any] | None = None
    ) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        self.config_path = directory / "homeserver.yaml"
        arguments = ["-m", "synapse.app.homeserver", "-c", str(self.config_path)]
        super().__init__(arguments, free_port(), directory / "synapse.log")
        self.domain = domain
        self.database = directory / "homeserver.db"
        self.shared_secret = secrets.token_hex(16)
        key = base64.b64encode(secrets.token_bytes(32)).decode().rstrip("=")
        (directory / "signing.key").write_text(f"ed25519 a_1 {key}\n")
        logging = {
            "version": 1,
            "formatters": {"plain": {"format": "%(asctime)s %(name)s %(levelname)s %(message)s"}},
            "handlers": {"console": {"class": "logging.StreamHandler", "formatter": "plain"}},
            "root": {"level": "WARNING", "handlers": ["console"]},
            "disable_existing_loggers": False,
        }
        (directory / "log.yaml").write_text(json.dumps(logging))
        self.config: dict[str, Any] = {
            "server_name": domain,
            "public_baseurl": self.url,
            "listeners": [listener(self.port, "client")],
            "database": {"name": "sqlite3", "args": {"database": str(self.database)}},
            "media_store_path": str(directory / "media"),
            "signing_key_path": str(directory / "signing.key"),
            "log_config": str(directory / "log.yaml"),
            "registration_shared_secret": self.shared_secret,
            "macaroon_secret_key": secrets.token_hex(16),
            "report_stats": False,
            # It talks to no other server.
            "trusted_key_servers": [],
            "federation_domain_whitelist": [],
            "bcrypt_rounds": 4,
            **_NO_RATE_LIMITS,
            **(extra or {}),
        }

    def spawn(self) -> None:
        self.config_path.write_text(json.dumps(self.config, indent=1))
        super().spawn()

    def restart(self) -> None:
        self.stop()
        self.start()
