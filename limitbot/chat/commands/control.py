"""Pausing, the status, and the two answers to a question."""

from limitbot import __version__
from limitbot.chat.commands import phrases
from limitbot.chat.confirmations import Confirmations
from limitbot.chat.context import Context, Reply, done
from limitbot.chat.declare import command
from limitbot.chat.room import CREATED_ROOM
from limitbot.checks import Inspection
from limitbot.enforcement.timing import now
from limitbot.text import words
from limitbot.text.markup import Bullets, say, shorten, text

_MARKS = {"ok": "✅", "warning": "⚠️", "broken": "❌"}


@command("!limit pause", "Stop all notices, removals and refusals, the gate's too.")
async def pause(ctx: Context) -> Reply:
    async with ctx.limits.change(ctx.actor) as editor:
        changed = await editor.set_paused(True)
    return done(
        say(
            "Enforcement is {}. Nobody is warned, removed or refused until `!limit resume`. "
            "I will post here what would have happened.",
            say("**paused**") if changed else text("paused already"),
        ),
        *phrases.unpublished(ctx),
    )


@command("!limit resume", "Enforce again after a pause.")
async def resume(ctx: Context) -> Reply:
    async with ctx.limits.change(ctx.actor) as editor:
        changed = await editor.set_paused(False)
    if not changed:
        return done(text("Enforcement was not paused."), *phrases.caveats(ctx))
    return done(
        say(
            "Enforcement has **resumed**. Whoever went over a limit in the pause gets a warning "
            "and the full grace. Deadlines that passed in the pause take effect now."
        ),
        *phrases.caveats(ctx),
    )


@command("!limit status", "Show what the bot is doing, and check the installation.")
async def status(ctx: Context) -> Reply:
    engine, sweeper = ctx.engine, ctx.engine.sweeper
    mode = (
        "in a dry run" if ctx.settings.dry_run else "paused" if ctx.limits.paused else "enforcing"
    )
    delivered, undelivered, nearest = await ctx.store.warnings.summary()
    warnings = f"Open warnings: {delivered:,}"
    if nearest:
        warnings += f", the next deadline {words.deadline(nearest, now())}"
    if undelivered:
        warnings += f"; {undelivered:,} not delivered yet"
    sweep = "The first sweep has not finished"
    if sweeper.finished_at:
        ago = words.duration(now() - sweeper.finished_at)
        sweep = f"Last sweep: {ago} ago, in {sweeper.seconds:.1f} s"
    over = engine.episodes.over
    facts = [
        f"Users over a limit: {len(over['rooms'] | over['devices']):,}",
        warnings,
        f"{sweep}; {words.plural(len(engine.queue), 'user')} in the queue",
    ]
    created = await ctx.store.state.get(CREATED_ROOM)
    findings = await Inspection(
        ctx.settings, ctx.homeserver, created, engine.watch.device_events_seen
    ).run()
    return done(
        say("limitbot {} is **{}**.", __version__, mode),
        Bullets([text(fact) for fact in facts]),
        *(say("**Problem:** {}", problem) for problem in engine.problems.open.values()),
        text("Checks:"),
        Bullets(
            [
                say(
                    "{} {}: {}",
                    _MARKS[each.verdict],
                    each.check,
                    f"{each.detail} {each.fix}".strip(),
                )
                for each in findings
            ]
        ),
    )


async def _claim(ctx: Context) -> list[str]:
    return await Confirmations(ctx.store).claim(ctx.actor.name, ctx.actor.event_id, ctx.sent_at)


@command("!limit confirm", "Go ahead with your command that is waiting. A ✅ does the same.")
async def confirm(ctx: Context) -> Reply:
    waiting = await _claim(ctx)
    return Reply([], go_ahead=waiting)


@command("!limit cancel", "Drop your command that is waiting. A ❌ does the same.")
async def cancel(ctx: Context) -> Reply:
    waiting = await _claim(ctx)
    return done(say("Cancelled `{}`. Nothing has changed.", shorten(" ".join(waiting), 200)))
