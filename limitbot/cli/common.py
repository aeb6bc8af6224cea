"""What several commands share."""

import asyncio
import signal
from collections.abc import Coroutine
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import Any

import click

from limitbot.config import Config
from limitbot.store import Store, StoreError, open_store
from limitbot.store.database import schema_version

config_option = click.option(
    *("-c", "--config", "config_path"),
    type=click.Path(path_type=Path),
    default="config.yaml",
    show_default=True,
    help="The config file.",
)


def run_until_signal(job: Coroutine[Any, Any, None]) -> bool:
    """Whether the job finished. SIGTERM, SIGINT and SIGHUP cancel it, so that it cleans up."""

    async def main() -> bool:
        task, signalled = asyncio.ensure_future(job), asyncio.Event()

        def cancel_once() -> None:
            if not signalled.is_set():
                signalled.set()
                task.cancel()

        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, cancel_once)
        try:
            await task
        except asyncio.CancelledError:
            return False
        return True

    return asyncio.run(main())


async def existing_store(config: Config) -> AbstractAsyncContextManager[Store]:
    if not await schema_version(config.database):
        raise StoreError("there is no database yet. The bot creates it when it first runs.")
    return open_store(config.database, read_only=True)
