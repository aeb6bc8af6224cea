"""`!limit preview`: what a limit would do, by the same plan that enforces it."""

from collections.abc import AsyncIterator
from dataclasses import dataclass, field, replace
from heapq import heappush, heappushpop

from limitbot.chat import params
from limitbot.chat.commands import phrases
from limitbot.chat.context import Context, Reply, done
from limitbot.chat.declare import command
from limitbot.enforcement import wording
from limitbot.enforcement.timing import now
from limitbot.policy.devices import excess_devices
from limitbot.policy.kinds import DEVICES, noun_for
from limitbot.policy.rulebook import Limit, Rulebook, Subject
from limitbot.store.limits import SERVER
from limitbot.text import words
from limitbot.text.markup import Block, Bullets, say, text

_TOP = 10


@dataclass
class Leaders:
    """The users with the highest counts, out of any number."""

    heap: list[tuple[int, str]] = field(default_factory=list)
    users: int = 0

    def add(self, user_id: str, used: int) -> None:
        self.users += 1
        (heappush if len(self.heap) < _TOP else heappushpop)(self.heap, (used, user_id))

    def bullets(self, limit_type: str, *, count_rest: bool) -> Bullets:
        top = sorted(self.heap, key=lambda each: (-each[0], each[1]))
        lines = [say("`{}`: {}", user, words.amount(used, limit_type)) for used, user in top]
        return Bullets(lines, self.users - len(top) if count_rest else 0)


def scan(
    ctx: Context, book: Rulebook, limit_type: str, at_least: int, *, only_limited: bool = False
) -> AsyncIterator[tuple[Subject, int]]:
    async def progress(accounts: int) -> None:
        noun = noun_for(limit_type)
        await ctx.progress(say("Counting {}s: {} so far…", noun, words.plural(accounts, "account")))

    return ctx.engine.census.scan(book, limit_type, at_least, progress, only_limited=only_limited)


def supposing(book: Rulebook, target: str, limit_type: str, value: int) -> tuple[Rulebook, Limit]:
    limit = Limit(limit_type, value, "server" if target == SERVER else "user", now())
    if target == SERVER:
        return replace(book, server={**book.server, limit_type: limit}), limit
    own = {**book.users.get(target, {}), limit_type: limit}
    return replace(book, users={**book.users, target: own}), limit


def fate(ctx: Context, limit_type: str, count: int, verb: str = "would") -> str:
    start = f"On {phrases.after_grace(ctx, limit_type)} they {verb} be"
    if limit_type == DEVICES:
        return f"{start} logged out of {words.plural(count, 'device')}, least recently used first."
    return f"{start} taken out of {words.plural(count, 'room')}, last joined first."


async def server_impact(ctx: Context, limit_type: str, value: int) -> tuple[int, list[Block]]:
    """How many users a server-wide limit would put over it, and a description of that."""
    book, limit = supposing(ctx.limits.book, SERVER, limit_type, value)
    subject = say("A server-wide limit of **{}**", words.amount(value, limit_type))
    if why := phrases.why_no_effect(limit, book.server_wide()):
        return 0, [say("{} would change nothing. {}", subject, why)]
    over, excess = Leaders(), 0
    async for user, used in scan(ctx, book, limit_type, value + 1, only_limited=True):
        if book.effective(user).get(limit_type) == limit:
            over.add(user.user_id, used)
            excess += used - value
    if not over.users:
        return 0, [say("{} would put nobody over it.", subject)]
    return over.users, [
        say("{} would put **{}** over it:", subject, words.plural(over.users, "user")),
        over.bullets(limit_type, count_rest=True),
        say("They would get a warning now. {}", fate(ctx, limit_type, excess)),
    ]


async def _user_impact(ctx: Context, user_id: str, limit_type: str, value: int) -> list[Block]:
    book, limit = supposing(ctx.limits.book, user_id, limit_type, value)
    effective = book.effective((await ctx.limits.account(user_id)).subject)
    subject = say("With a limit of **{}**, `{}`", words.amount(value, limit_type), user_id)
    if limit_type == DEVICES:
        devices = await ctx.engine.devices.read(user_id)
        going = [wording.device_line(d) for d in excess_devices(devices, effective[DEVICES].value)]
        total = len(going)
    else:
        plan = ctx.engine.rooms.plan(user_id, await ctx.engine.observer.view(user_id, book), book)
        listed = await ctx.engine.rooms.listing(user_id, plan.undo + plan.excess)
        going = [wording.room_line(room, "they are its last admin") for room in listed]
        total = len(plan.undo + plan.excess)
    blocks: list[Block] = [say("{} would lose nothing.", subject)]
    if total:
        blocks = [
            say("{} would get a warning now. {}", subject, fate(ctx, limit_type, total)),
            Bullets(going, total - len(going)),
        ]
    return [*blocks, *filter(None, [phrases.why_no_effect(limit, effective)])]


@command(
    "!limit preview",
    "Show what a limit would do, and change nothing.",
    *(params.TARGET, params.TYPE, params.VALUE),
)
async def preview(ctx: Context, target: str, limit_type: str, value: int) -> Reply:
    if target == SERVER:
        _, blocks = await server_impact(ctx, limit_type, value)
    else:
        impact = _user_impact(ctx, target, limit_type, value)
        blocks = await ctx.showing(text("Looking at what they have…"), impact)
    return done(*blocks, *phrases.caveats(ctx, limit_type), text("This was only a preview."))
