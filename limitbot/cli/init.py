"""`limitbot init`."""

from collections.abc import Callable
from pathlib import Path

import click

from limitbot.config import check_domain, check_url, check_user_id
from limitbot.installation import write_installation
from limitbot.policy.errors import InvalidInput

_NEXT_STEPS = """\
Wrote {config}, {registration} and {synapse}.

Next:
  1. Let Synapse's user read {registration}.
  2. For the gate, which is optional, install limitbot in Synapse's environment:
       pip install --no-deps <limitbot's folder or wheel>
     To go without it, leave out `modules` in the next step.
  3. Merge {synapse} into homeserver.yaml, and restart Synapse.
  4. Start the bot:
       limitbot run -c {config}
  5. Make its account a server admin, with a token of yours:
       curl -X PUT -H "Authorization: Bearer $ADMIN_TOKEN" -d '{{"admin": true}}' \\
         '{homeserver}/_synapse/admin/v1/users/@limitbot:{domain}/admin'
     Or put a server admin's token in homeserver.admin_token.
  6. Check it all:
       limitbot doctor -c {config}
  7. Accept the bot's invite, and send !limit help.

From step 5 on, anyone with more than 30 devices is warned, and 72 hours later logged out of the
excess. To look first, set dry_run: true in the config."""


def _checked(option: str, check: Callable[[str], str], value: str) -> str:
    try:
        return check(value.strip())
    except InvalidInput as error:
        raise InvalidInput(f"{option}: {error}") from None


@click.command()
@click.option("--server-name", required=True, metavar="NAME", help="Synapse's server_name.")
@click.option("--homeserver", required=True, metavar="URL", help="Where the bot reaches Synapse.")
@click.option(
    *("--admin", "admins"),
    required=True,
    multiple=True,
    metavar="@ME:NAME",
    help="Whose commands count. Can be repeated.",
)
@click.option(
    "--port",
    type=click.IntRange(1, 65535),
    default=29330,
    show_default=True,
    help="The bot's port.",
)
@click.option(
    *("--dir", "directory"),
    type=click.Path(file_okay=False, path_type=Path),
    default=".",
    show_default=True,
    help="Where to write the files.",
)
@click.option(
    "--device-events/--no-device-events",
    default=True,
    help="Without them Synapse does less for each message. For large servers that run the gate.",
)
def init(
    server_name: str,
    homeserver: str,
    admins: tuple[str, ...],
    port: int,
    directory: Path,
    device_events: bool,
) -> None:
    """Write config.yaml, registration.yaml and synapse.yaml, with fresh secrets."""
    domain = _checked("--server-name", check_domain, server_name)
    address = _checked("--homeserver", check_url, homeserver)
    admin_ids = [_checked("--admin", check_user_id, admin) for admin in admins]
    written = write_installation(directory, domain, address, admin_ids, port, device_events)
    paths = {path.stem: directory / path.name for path in written}
    click.echo(_NEXT_STEPS.format(**paths, homeserver=address, domain=domain))
