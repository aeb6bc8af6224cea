"""Help, made from the declarations."""

from collections.abc import Mapping

from limitbot.chat import params
from limitbot.chat.context import Context, Reply, done
from limitbot.chat.declare import Arg, Command, command, find
from limitbot.policy.kinds import DEVICES, ROOMS
from limitbot.text.markup import Bullets, Line, say

_NOTES = {
    "!limit": say(
        "A user is `@name`, a mention or a link, and `*` is the whole server. A type is `rooms`, "
        "`spaces` or `devices`, or in full `{}`, `{}.<room type>` or `{}`. "
        "`!user help` lists the commands for accounts.",
        *(ROOMS, ROOMS, DEVICES),
    ),
    "!user": say(
        "A user is `@name`, a mention or a link. `--yes` skips the wait for confirmation."
    ),
}


def _line(each: Command) -> Line:
    return say("`{}`: {}", each.usage, say(each.summary))


def help_for(prefix: str, commands: Mapping[str, Command]) -> Command:
    @command(f"{prefix} help", "List these commands.", Arg("command", params.text, optional=True))
    async def show(_ctx: Context, verb: str | None) -> Reply:
        if verb:
            return done(_line(find(commands, [prefix, verb])))
        own = [_line(each) for each in commands.values() if each.name.startswith(prefix)]
        return done(Bullets(own), _NOTES[prefix])

    return show
