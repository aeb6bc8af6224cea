"""`!limit exempt` and `!limit unexempt`."""

from limitbot.chat import params
from limitbot.chat.commands import phrases
from limitbot.chat.context import Context, Reply, done
from limitbot.chat.declare import Arg, command
from limitbot.policy.errors import InvalidInput, did_you_mean
from limitbot.policy.users import is_glob, matcher
from limitbot.text.markup import Line, say

_PATTERN = Arg("user|glob", params.pattern)


def _who(pattern: str) -> Line:
    return say("Everyone who matches `{}`" if is_glob(pattern) else "`{}`", pattern)


@command("!limit exempt", "Put users outside the server-wide limits and the cap.", _PATTERN)
async def exempt(ctx: Context, pattern: str) -> Reply:
    if not is_glob(pattern):
        await ctx.limits.account(pattern)
    async with ctx.limits.change(ctx.actor) as editor:
        added = await editor.exempt(pattern)
    if not added:
        return done(say("{} is exempt already. Nothing has changed.", _who(pattern)))
    return done(
        say(
            "{} is now exempt from the server-wide limits and the device cap, and any warning "
            "under those ends. A limit set on a user by name still applies.",
            _who(pattern),
        ),
        *phrases.unpublished(ctx),
    )


@command("!limit unexempt", "Take an exemption back.", _PATTERN)
async def unexempt(ctx: Context, pattern: str) -> Reply:
    async with ctx.limits.change(ctx.actor) as editor:
        removed = await editor.unexempt(pattern)
    patterns = ctx.limits.book.exempt
    covering = sorted(each for each in patterns if matcher(frozenset({each}))(pattern))
    if not removed:
        if pattern in ctx.settings.base.exempt:
            raise InvalidInput(f"{pattern} is in exempt.users in the config. Remove it there.")
        hint = f" {covering[0]} covers it." if covering else did_you_mean(pattern, patterns)
        raise InvalidInput(f"{pattern} is not on the exempt list.{hint}")
    if covering:
        follows = say("They stay exempt through `{}`.", covering[0])
    else:
        follows = say("Anyone now over a limit gets a warning and the full grace.")
    gone = say("{} is off the exempt list.", _who(pattern))
    return done(gone, follows, *phrases.caveats(ctx))
