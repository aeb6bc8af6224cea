"""`limitbot run`."""

import logging
from pathlib import Path

import click
from cachetools import TTLCache

from limitbot.app import run_bot
from limitbot.cli.common import config_option, run_until_signal
from limitbot.config import Config


class _NoRepeats(logging.Filter):
    """In an outage several loops fail every few seconds. Each says so once a minute."""

    def __init__(self) -> None:
        super().__init__()
        self._recent: TTLCache[str, bool] = TTLCache(1000, 60)

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return True
        if record.getMessage() in self._recent:
            return False
        self._recent[record.getMessage()] = True
        return True


@click.command()
@config_option
def run(config_path: Path) -> None:
    """Run the bot. It waits for Synapse if that is not up."""
    config = Config(config_path)
    # Libraries stay at WARNING: below that, mautrix logs the bodies of requests.
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s %(message)s")
    log = logging.getLogger("limitbot")
    log.setLevel(logging.INFO)
    log.addFilter(_NoRepeats())
    run_until_signal(run_bot(config))
    log.info("Stopped")
