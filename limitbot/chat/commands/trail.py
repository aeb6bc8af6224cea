"""`!limit log`."""

from limitbot.chat import params
from limitbot.chat.context import Context, Reply, done
from limitbot.chat.declare import Option, command
from limitbot.store.audit import Entry
from limitbot.text import words
from limitbot.text.markup import Block, Bullets, Line, say, shorten, text, with_names


def _line(entry: Entry) -> Line:
    who = text(f"the {entry.route}")
    if entry.route not in ("bot", "gate"):
        who = say("`{}` ({})", entry.actor, entry.route)
    whom = say(" → `{}`", entry.target) if entry.target else text("")
    when = words.moment(entry.at, seconds=True)
    return say("{}, {}{}: {}", when, who, whom, with_names(shorten(entry.detail, 160)))


@command(
    "!limit log",
    "Page through the audit trail, newest first.",
    *(params.optional(params.TARGET), Option("before", "id", params.number)),
)
async def log(ctx: Context, target: str | None, before: int | None = None) -> Reply:
    entries = await ctx.store.audit.newest(target, before, params.PAGE_SIZE + 1)
    shown = entries[: params.PAGE_SIZE]
    if not shown:
        return done(text("The audit trail has nothing there."))
    blocks: list[Block] = [Bullets([_line(entry) for entry in shown])]
    if len(entries) > len(shown):
        again = f"!limit log {target}" if target else "!limit log"
        blocks.append(say("Older entries: `{} --before {}`", again, shown[-1].id))
    return done(*blocks)
