"""`limitbot run`."""

import logging
from pathlib import Path

import click

from limitbot.app import run_bot
from limitbot.cli.common import config_option, run_until_signal
from limitbot.config import Config


@click.command()
@config_option
def run(config_path: Path) -> None:
    """Run the bot. It waits for Synapse if that is not up."""
    config = Config(config_path)
    # Libraries stay at WARNING: below that, mautrix logs the bodies of requests.
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("limitbot").setLevel(logging.INFO)
    run_until_signal(run_bot(config))
    logging.getLogger("limitbot").info("Stopped")
