"""The three files that `limitbot init` writes."""

import io
import os
import re
import secrets
from importlib.resources import files
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.scalarstring import DoubleQuotedScalarString

from limitbot.config import sender_username
from limitbot.policy.errors import InvalidInput

_BOT = "limitbot"
_REGISTRATION_NOTE = (
    "# For Synapse to read. The as_token can act as any local user: keep it secret.\n"
)
_SYNAPSE_NOTE = """\
# Merge these into homeserver.yaml, adding to any lists that it has. Don't pass this file as a
# second -c: its top-level keys would replace yours. If you have server_notices, keep your own.
# `modules` is the gate, which needs limitbot in Synapse's environment. The bot works without it.
"""


def sample_config() -> str:
    packaged = files("limitbot") / "config.sample.yaml"
    checkout = Path(__file__).parent.parent / "config.sample.yaml"
    return (packaged if packaged.is_file() else checkout).read_text(encoding="utf-8")


def dump_yaml(data: Any) -> str:
    yaml, out = YAML(), io.StringIO()
    yaml.width = 1000
    yaml.dump(data, out)
    return out.getvalue()


def write_installation(
    directory: Path, domain: str, homeserver: str, admins: list[str], port: int, device_events: bool
) -> list[Path]:
    directory = directory.resolve()
    url, tokens = (
        f"http://localhost:{port}",
        {k: secrets.token_hex(32) for k in ("as_token", "hs_token")},
    )
    yaml = YAML()
    yaml.preserve_quotes = True
    config = yaml.load(sample_config())
    config["homeserver"].update(address=homeserver, domain=domain)
    config["appservice"].update(address=url, port=port, device_events=device_events, **tokens)
    config["admins"][:] = [DoubleQuotedScalarString(admin) for admin in admins]
    registration = {
        "id": _BOT,
        "url": url,
        **tokens,
        "sender_localpart": sender_username(_BOT),
        "rate_limited": False,
        "namespaces": {
            # Synapse goes by the first that matches, so the bot's own has to come first.
            "users": [
                {"regex": f"^@{_BOT}:{re.escape(domain)}$", "exclusive": True},
                {"regex": f"^@.*:{re.escape(domain)}$", "exclusive": False},
            ]
        },
        "org.matrix.msc3202": device_events,
    }
    synapse: dict[str, Any] = {
        "app_service_config_files": [str(directory / "registration.yaml")],
        "server_notices": {
            "system_mxid_localpart": "notices",
            "system_mxid_display_name": "Server Notices",
            "room_name": "Server Notices",
        },
        "modules": [
            {"module": "limitbot.gate.LimitGate", "config": {"bot_user_id": f"@{_BOT}:{domain}"}}
        ],
    }
    if device_events:
        synapse["experimental_features"] = {"msc3202_transaction_extensions": True}
    return _write_all(
        {
            directory / "config.yaml": dump_yaml(config),
            directory / "registration.yaml": _REGISTRATION_NOTE + dump_yaml(registration),
            directory / "synapse.yaml": _SYNAPSE_NOTE + dump_yaml(synapse),
        }
    )


def _write_all(contents: dict[Path, str]) -> list[Path]:
    written: list[Path] = []
    try:
        for path, content in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
            written.append(path)
            with open(descriptor, "w", encoding="utf-8") as file:
                file.write(content)
    except OSError as error:
        for path in written:
            path.unlink()
        raise InvalidInput(f"{error.filename}: {error.strerror}. Nothing was written.") from None
    return written
