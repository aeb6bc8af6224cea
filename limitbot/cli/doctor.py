"""`limitbot doctor`."""

import asyncio
import os
from pathlib import Path

import click

from limitbot.app import homeserver_for
from limitbot.chat.room import CREATED_ROOM
from limitbot.checks import Finding, Inspection
from limitbot.cli.common import config_option
from limitbot.cli.health import ask_bot
from limitbot.config import Config
from limitbot.policy.errors import InvalidInput
from limitbot.store import StoreError, open_store
from limitbot.store.database import schema_version
from limitbot.text.markup import printable

_COLOURS = {"ok": "green", "warning": "yellow", "broken": "red"}


def _config(config: Config) -> Finding:
    if config.path.stat().st_mode & 0o004 and config.as_token.encode() in config.path.read_bytes():
        detail = "It is valid, but anyone on this machine can read the as_token in it."
        return Finding("Config", "warning", detail, f"Run chmod 600 {config.path}")
    return Finding("Config", "ok", "It is valid.")


async def _database(location: Path | str) -> tuple[Finding, str | None]:
    """Also returns the management room that the bot created."""
    try:
        if isinstance(location, Path):
            for path in (location.parent, *([location] if location.exists() else [])):
                if not os.access(path, os.W_OK):
                    raise StoreError(f"can't write to {path}")
        if not (version := await schema_version(location)):
            return Finding("Database", "ok", "The bot will create it when it first runs."), None
        async with open_store(location, read_only=True) as store:
            if isinstance(location, Path) and await store.db.value("PRAGMA quick_check") != "ok":
                raise StoreError("the file is damaged")
            room = await store.state.get(CREATED_ROOM)
    except StoreError as error:
        fix = "Check `database` in the config and its permissions, or restore a backup."
        return Finding(
            "Database", "broken", f"The bot can't use it: {str(error).rstrip('.')}.", fix
        ), None
    return Finding("Database", "ok", f"It opens, with schema {version}."), room


async def examine(config_path: Path) -> list[Finding]:
    try:
        config = Config(config_path)
    except InvalidInput as error:
        return [Finding("Config", "broken", str(error), "Correct that, then check again.")]
    database, room = await _database(config.database)
    async with homeserver_for(config) as homeserver:
        running = await ask_bot(config)
        seen = bool(running.get("device_events")) if running else None
        findings = await Inspection(config.settings, homeserver, room, seen).run()
    return [_config(config), database, *findings]


@click.command()
@config_option
def doctor(config_path: Path) -> None:
    """Check the installation and name the fix for each problem. Changes nothing."""
    findings = asyncio.run(examine(config_path))
    for each in findings:
        verdict = click.style(f"{each.verdict:8}", fg=_COLOURS[each.verdict], bold=True)
        click.echo(f"{verdict}{each.check}: {printable(each.detail)}")
        if each.fix:
            click.echo(f"{'':8}Fix: {each.fix}")
    if any(each.verdict == "broken" for each in findings):
        raise SystemExit(1)
