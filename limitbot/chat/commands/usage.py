"""`!limit get` and `!limit list`."""

from collections.abc import Iterable

from limitbot.chat import params
from limitbot.chat.commands import phrases
from limitbot.chat.context import Context, Reply, done
from limitbot.chat.declare import command
from limitbot.enforcement.timing import now
from limitbot.homeserver.accounts import Account
from limitbot.policy import rooms
from limitbot.policy.devices import counted
from limitbot.policy.kinds import DEVICES, ROOMS
from limitbot.policy.rulebook import Limit
from limitbot.store.limits import SERVER
from limitbot.text import words
from limitbot.text.markup import Block, Bullets, Line, joined, say, text


async def measure(ctx: Context, user_id: str, types: Iterable[str]) -> dict[str, int]:
    used, theirs = {}, None
    for limit_type in types:
        if limit_type == DEVICES:
            used[limit_type] = len(counted(await ctx.homeserver.devices.of(user_id)))
            continue
        if theirs is None:
            room_ids = await ctx.homeserver.rooms.joined(user_id)
            theirs = await ctx.engine.observer.rooms(user_id, room_ids, ctx.limits.book)
        used[limit_type] = rooms.count(theirs, limit_type)
    return used


def _use(limit_type: str, used: int, limit: Limit | None) -> Line:
    if not limit:
        return say("{}, no limit", words.amount(used, limit_type))
    state = text("")
    if used >= limit.value:
        state = (
            say(", **{} over**", f"{used - limit.value:,}")
            if used > limit.value
            else text(", at the limit")
        )
    most = words.amount(limit.value, limit_type)
    return say("{} of {}{} ({})", f"{used:,}", most, state, phrases.SOURCES[limit.source])


async def standing(ctx: Context, account: Account) -> list[Block]:
    """A user's use against each limit, and whatever else bears on it."""
    book, user_id = ctx.limits.book, account.name
    effective = book.effective(account.subject)
    used = await measure(ctx, user_id, dict.fromkeys([ROOMS, *effective, DEVICES]))
    blocks: list[Block] = [
        Bullets([_use(kind, n, effective.get(kind)) for kind, n in used.items()])
    ]
    if reason := book.exemption(account.subject):
        blocks.append(say("They are {}, so only a limit set on them by name applies.", reason))
    for own in book.users.get(user_id, {}).values():
        if why := phrases.why_no_effect(own, effective):
            blocks.append(
                say("They have a limit of {}. {}", words.amount(own.value, own.type), why)
            )
    for episode in await ctx.store.warnings.of(user_id):
        about = "idle devices" if episode.kind == "prune" else episode.kind
        if episode.deadline is None:
            blocks.append(say("A warning about their {} has not been delivered yet.", about))
        else:
            until = words.deadline(episode.deadline, now())
            blocks.append(say("Warned about their {}. The deadline is {}.", about, until))
    if refusal := await ctx.store.audit.last_refusal(user_id):
        blocks.append(say("Last at the gate, {}: {}", words.moment(refusal.at), refusal.detail))
    return blocks


def _server_wide(ctx: Context) -> list[Line]:
    book = ctx.limits.book
    effective = book.server_wide()
    lines = [
        say("{} ({})", words.amount(limit.value, limit.type), phrases.SOURCES[limit.source])
        for limit in effective.values()
    ]
    for limit in book.server.values():
        if why := phrases.why_no_effect(limit, effective):
            lines.append(say("{}. {}", words.amount(limit.value, limit.type), why))
    return lines


@command("!limit get", "Show the limits in force, their source, and a user's use.", params.TARGET)
async def get(ctx: Context, target: str) -> Reply:
    if target != SERVER:
        account = await ctx.limits.account(target)
        return done(say("`{}` has:", target), *await standing(ctx, account), *phrases.caveats(ctx))
    if not (lines := _server_wide(ctx)):
        return done(text("There is no server-wide limit."))
    heading = text("Everyone who is not exempt can have at most:")
    return done(heading, Bullets(lines), *phrases.caveats(ctx))


@command("!limit list", "List every limit and exemption.", params.PAGE)
async def list_all(ctx: Context, page: int = 1) -> Reply:
    book = ctx.limits.book
    lines = [say("Server-wide: {}", line) for line in _server_wide(ctx)]
    for user_id, own in sorted(book.users.items()):
        amounts = (text(words.amount(limit.value, kind)) for kind, limit in sorted(own.items()))
        lines.append(say("`{}`: {}", user_id, joined(amounts)))
    for pattern in sorted(book.exempt):
        origin = " (in the config)" if pattern in ctx.settings.base.exempt else ""
        lines.append(say("Exempt: `{}`{}", pattern, origin))
    admins = " and server admins" if book.exempt_admins else ""
    lines.append(say("Exempt: appservice users{}", admins))
    return done(text("Limits and exemptions:"), *phrases.paged(lines, page))
