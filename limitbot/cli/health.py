"""`limitbot health`."""

import asyncio
import json
from pathlib import Path
from typing import Any

import aiohttp
import click

from limitbot.cli.common import config_option
from limitbot.config import Config


async def ask_bot(config: Config) -> dict[str, Any] | None:
    """The running bot's `/health`, or None if it is not running and ready."""
    host = config.appservice.hostname
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    url = f"http://{f'[{host}]' if ':' in host else host}:{config.appservice.port}/health"
    try:
        async with aiohttp.request("GET", url, timeout=aiohttp.ClientTimeout(5)) as response:
            answer = dict(await response.json())
    except (aiohttp.ClientError, asyncio.TimeoutError, ValueError, TypeError):
        return None
    return answer if answer.get("ready") else None


@click.command()
@config_option
def health(config_path: Path) -> None:
    """Exit 0 if the bot is running and ready. For a container's health check."""
    if not (answer := asyncio.run(ask_bot(Config(config_path)))):
        raise click.ClickException("The bot is not running, or not ready. Try limitbot doctor.")
    click.echo(json.dumps(answer))
