"""`!limit set` and `!limit unset`."""

from limitbot.chat import params
from limitbot.chat.commands import phrases
from limitbot.chat.commands.preview import fate, server_impact
from limitbot.chat.commands.usage import measure
from limitbot.chat.context import Context, Reply, ask, done
from limitbot.chat.declare import command
from limitbot.enforcement.observer import limits_of
from limitbot.homeserver import HomeserverError
from limitbot.policy.errors import InvalidInput
from limitbot.policy.kinds import DEVICES, noun_for
from limitbot.policy.rulebook import Limit, Limits
from limitbot.store.limits import SERVER
from limitbot.text import words
from limitbot.text.markup import Line, joined, say, text


async def _effective(ctx: Context, target: str) -> Limits:
    book = ctx.limits.book
    return book.server_wide() if target == SERVER else await limits_of(ctx.homeserver, book, target)


def _at_the_limit(ctx: Context, limit_type: str) -> str:
    gate = ctx.engine.gate.live
    if limit_type != DEVICES:
        return f"At the limit, new joins and invites are {'refused' if gate else 'undone'}."
    if gate and not ctx.limits.book.replace_devices:
        return "At the limit, new logins are refused."
    return "A login over the limit brings a warning, then the least recently used is logged out."


async def _what_follows(ctx: Context, target: str, limit: Limit, nobody_over: bool) -> Line:
    if why := phrases.why_no_effect(limit, await _effective(ctx, target)):
        return why
    later = _at_the_limit(ctx, limit.type)
    if target == SERVER and nobody_over:
        return say("Nobody is over it. {}", later)
    if target == SERVER:
        when = phrases.after_grace(ctx, limit.type)
        return say("Anyone over it gets a warning now, and loses the excess on {}. {}", when, later)
    used = (await measure(ctx, target, [limit.type]))[limit.type]
    if used <= limit.value:
        return say(
            "They have {}, so it takes nothing away. They get a notice of it. {}", used, later
        )
    outcome = fate(ctx, limit.type, used - limit.value, "will")
    return say("They have {}, so they get a warning now. {}", used, outcome)


@command(
    "!limit set",
    "Set a limit on one user or the whole server.",
    *(params.TARGET, params.TYPE, params.VALUE),
    confirms=True,
)
async def set_limit(ctx: Context, target: str, limit_type: str, value: int) -> Reply:
    await ctx.limits.check_target(target)
    amount, whom = words.amount(value, limit_type), phrases.whom(target)
    if (await ctx.store.limits.of(target)).get(limit_type) == value:
        same = say("The limit for {} is {} already. Nothing has changed.", whom, amount)
        return done(same, *phrases.unpublished(ctx, target))
    previewed = target == SERVER and not ctx.confirmed
    if previewed:
        server_before = ctx.limits.book.server
        over, blocks = await server_impact(ctx, limit_type, value)
        # During a slow count, a later command may have gone first.
        if over or ctx.limits.book.server != server_before:
            return ask(*blocks, *phrases.caveats(ctx, limit_type))
    async with ctx.limits.change(ctx.actor, target) as editor:
        before = await editor.set(target, limit_type, value)
    limit = Limit(limit_type, value, "server" if target == SERVER else "user")
    try:
        follows = await _what_follows(ctx, target, limit, previewed)
    except HomeserverError as error:
        follows = say("I could not look up what they have now: {}.", error)
    was = "" if before is None else f" It was {before:,}."
    changed = say("The limit for {} is now **{}**.{}", whom, amount, was)
    return done(changed, follows, *phrases.caveats(ctx, limit_type, target))


@command(
    "!limit unset",
    "Remove one limit, or all of a user's.",
    *(params.TARGET, params.optional(params.TYPE)),
    confirms=True,
)
async def unset_limit(ctx: Context, target: str, limit_type: str | None) -> Reply:
    whom = phrases.whom(target)
    if (
        target == SERVER
        and not limit_type
        and not ctx.confirmed
        and len(ctx.limits.book.server) > 1
    ):
        every = (
            text(words.amount(each.value, each.type)) for each in ctx.limits.book.server.values()
        )
        return ask(say("This would remove every server-wide limit: {}.", joined(every)))
    async with ctx.limits.change(ctx.actor, target) as editor:
        removed = await editor.unset(target, limit_type)
    if not removed:
        on = f" on {noun_for(limit_type)}s" if limit_type else ""
        raise InvalidInput(
            f"No limit{on} is set for {'the server' if target == SERVER else target}."
        )
    amounts = joined((text(words.amount(value, kind)) for kind, value in removed.items()))
    lines = [say("Removed the limit for {}: {}. Any warning under it ends.", whom, amounts)]
    try:
        effective = await _effective(ctx, target)
    except HomeserverError:
        effective = {}
    if remaining := [phrases.in_force(effective[kind]) for kind in removed if kind in effective]:
        lines.append(say("Still in force: {}.", joined(remaining)))
    return done(*lines, *phrases.unpublished(ctx, target))
