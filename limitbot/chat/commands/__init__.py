"""Every command, one file for each group."""

from limitbot.chat.commands import (
    accounts,
    control,
    credentials,
    devices,
    exemptions,
    limits,
    lookup,
    moderation,
    preview,
    report,
    trail,
    usage,
)
from limitbot.chat.commands.help import help_for
from limitbot.chat.declare import Command

_GROUPS = (
    *(limits, usage, preview, exemptions, report, trail, control),
    *(lookup, devices, moderation, accounts, credentials),
)

COMMANDS: dict[str, Command] = {
    each.name: each
    for group in _GROUPS
    for each in vars(group).values()
    if isinstance(each, Command)
}
COMMANDS.update({f"{prefix} help": help_for(prefix, COMMANDS) for prefix in ("!limit", "!user")})
