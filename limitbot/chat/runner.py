"""Decides whether a command may run, runs it, and words its failures."""

import logging
from collections.abc import Sequence

from limitbot.chat.commands import COMMANDS
from limitbot.chat.confirmations import Confirmations, Pending
from limitbot.chat.context import Context, Reply, done
from limitbot.chat.declare import find
from limitbot.chat.events import Ask
from limitbot.enforcement.timing import now
from limitbot.homeserver import Refused, Unavailable
from limitbot.homeserver.accounts import Account
from limitbot.policy.errors import InvalidInput
from limitbot.policy.users import is_glob, is_user_id
from limitbot.store import StoreError
from limitbot.store.limits import SERVER
from limitbot.text.markup import Bullets, Line, say, shorten, text

log = logging.getLogger("limitbot")

LATE_AFTER = 10 * 60 * 1000
_OPPOSITES = ("!limit pause", "!limit resume")
_HOW_TO_CONFIRM = say(
    "Nothing has changed yet. To go ahead, react with ✅ or send `!limit confirm` within 10 "
    "minutes. `!limit cancel` drops it."
)


async def run(ctx: Context, asked: Ask) -> Reply | None:
    """Raises only StoreError, after which the same event can safely be run again."""
    confirmations = Confirmations(ctx.store)
    owner = await confirmations.owner(asked.reacts_to) if asked.reacts_to else None
    if asked.reacts_to and not owner:
        return None
    if ctx.actor.name not in ctx.settings.admins:
        await ctx.store.audit.add(ctx.actor, "command.denied", "", "Not an admin.")
        return done(text("You are not one of this bot's admins, so that was not run."))
    if owner and owner != ctx.actor.name:
        return done(say("Only `{}`, who sent that command, can confirm or cancel it.", owner))
    recorded = await ctx.store.audit.caused_by(ctx.actor.event_id)
    if effects := [entry for entry in recorded if not entry.action.startswith("command")]:
        return done(
            text("I was interrupted after I began that, so I have not run it again. On record:"),
            Bullets([say("`{}` {}", entry.target or SERVER, entry.detail) for entry in effects]),
        )
    try:
        if ctx.engine.observer.server_time(now()) - ctx.sent_at > LATE_AFTER:
            raise InvalidInput("That reached me over 10 minutes late, so it was not run.")
        if asked.refusal:
            raise InvalidInput(asked.refusal)
        return await _execute(ctx, asked.words, bool(recorded))
    except InvalidInput as error:
        if not await ctx.store.audit.caused_by(ctx.actor.event_id):
            # Only a name that exists: what else was typed may be a password.
            name = " ".join(asked.words[:2]).lower()
            detail = f"Not run: {name if name in COMMANDS else 'a command'}."
            await ctx.store.audit.add(ctx.actor, "command.rejected", "", detail)
        return done(text(error))
    except Refused as error:
        return done(_refusal(ctx, error))
    except Unavailable as error:
        return done(say("That did not finish: {}. Check the result before you try again.", error))
    except StoreError:
        raise
    except Exception:
        log.exception("A command failed")
        return done(text("That failed because of a fault in the bot. Its log has the details."))


async def _execute(ctx: Context, words: Sequence[str], on_record: bool) -> Reply:
    admin, event_id, sent_at = ctx.actor.name, ctx.actor.event_id, ctx.sent_at
    command, confirmations = find(COMMANDS, words), Confirmations(ctx.store)
    if command.confirms and not ctx.confirmed:
        # Or a confirmation meant for this command would reach an earlier one.
        await confirmations.put(admin, None)
    await ctx.limits.refresh()
    values, options = await command.bind(ctx, words[2:])
    target = _target(values)
    if (target or command.name in _OPPOSITES) and await ctx.store.inbox.overtaken(sent_at, target):
        raise InvalidInput(
            "That reached me after a later command about the same thing, so it was not run. "
            "Send it again if you still want it."
        )
    if not on_record:
        detail = ("Confirmed: " if ctx.confirmed else "Sent: ") + _shown(words)
        await ctx.store.audit.add(ctx.actor, "command", target, detail)
    reply = await command.execute(ctx, *values, **options)
    if reply.go_ahead:
        ctx.confirmed = True
        return await _execute(ctx, reply.go_ahead, on_record)
    if not reply.asks:
        return reply
    await confirmations.put(admin, Pending(list(words), now(), event_id, sent_at))
    return Reply([*reply.blocks, _HOW_TO_CONFIRM], asks=True)


def _shown(words: Sequence[str]) -> str:
    return shorten(" ".join(words), 500)


def _target(values: Sequence[object]) -> str:
    first = values[0] if values else None
    if isinstance(first, Account):
        return first.name
    return first if isinstance(first, str) and (is_glob(first) or is_user_id(first)) else ""


def _refusal(ctx: Context, error: Refused) -> Line:
    if error.errcode != "M_UNRECOGNIZED":
        return say("Synapse refused that: {}.", error)
    if ctx.homeserver.accounts.uses_mas:
        return text(
            "Synapse has turned that off, because this server uses Matrix Authentication "
            "Service. Do it in MAS."
        )
    return text("This Synapse has that endpoint turned off, or a proxy hides it from the bot.")
