"""`limitbot demo`."""

import sys
from importlib.util import find_spec

import click

from limitbot.cli.common import run_until_signal


@click.command()
@click.option("--tour", is_flag=True, help="Play the scripted tour, even at a terminal.")
def demo(tour: bool) -> None:
    """Try the bot on a throwaway Synapse on loopback."""
    if not (find_spec("synapse") and find_spec("prompt_toolkit")):
        raise click.ClickException('The demo needs the extra "demo": pip install ".[demo]"')
    from limitbot.sandbox import SandboxError
    from limitbot.sandbox.demo import run_demo

    interactive = sys.stdin.isatty() and sys.stdout.isatty() and not tour
    try:
        finished = run_until_signal(run_demo(interactive))
    except SandboxError as error:
        raise click.ClickException(str(error)) from None
    if not finished and not interactive:
        raise click.Abort
