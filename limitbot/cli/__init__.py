"""The `limitbot` command."""

from typing import Any

import click

from limitbot import __version__
from limitbot.cli import audit, demo, doctor, health, init, limits, run
from limitbot.homeserver import HomeserverError
from limitbot.policy.errors import InvalidInput
from limitbot.store import StoreError


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (InvalidInput, StoreError, HomeserverError) as error:
            raise click.ClickException(str(error)) from None


@click.group(
    cls=_Commands,
    commands=[
        init.init,
        run.run,
        doctor.doctor,
        health.health,
        demo.demo,
        audit.audit,
        limits.limits,
    ],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__)
def main() -> None:
    """Per-user room and device limits for Synapse, run from a chat room."""
