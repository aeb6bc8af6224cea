"""`!limit report`: the figures to choose a limit by."""

from collections import Counter

from limitbot.chat import chart, params
from limitbot.chat.commands.preview import Leaders, scan
from limitbot.chat.context import Chart, Context, Reply
from limitbot.chat.declare import command
from limitbot.policy.kinds import DEVICES, MAX_DEVICE_CAP, ROOMS, noun_for
from limitbot.text import words
from limitbot.text.markup import Block, Bullets, Line, say, text

_CANDIDATES = (5, 10, 15, 20, 30, 50, 100, 250, 500, 1000)
_PER_MILLE = {"median": 500, "90th percentile": 900, "99th": 990, "99.9th": 999, "most": 1000}


def percentile(histogram: Counter[int], per_mille: int) -> int:
    """By nearest rank: the least count that so many users are within."""
    left = -(-histogram.total() * per_mille // 1000)
    return next(used for used in sorted(histogram) if (left := left - histogram[used]) <= 0)


def _above(histogram: Counter[int], limit: int) -> int:
    return sum(users for used, users in histogram.items() if used > limit)


async def _section(ctx: Context, limit_type: str) -> tuple[list[Block], chart.Panel | None]:
    book, noun = ctx.limits.book, noun_for(limit_type)
    histogram, leaders, exempt = Counter[int](), Leaders(), 0
    async for subject, used in scan(ctx, book, limit_type, 0):
        if book.exemption(subject):
            exempt += 1
            continue
        histogram[used] += 1
        if used:
            leaders.add(subject.user_id, used)
    total = histogram.total()
    heading = say(
        "**{}s** of {}, leaving out {} exempt.",
        *(noun[0].upper() + noun[1:], words.plural(total, "user"), f"{exempt:,}"),
    )
    if not total:
        return [heading], None
    current = limit.value if (limit := book.server_wide().get(limit_type)) else None
    useful = [n for n in _CANDIDATES if limit_type != DEVICES or n <= MAX_DEVICE_CAP]
    effects: list[Line] = []
    for value in sorted({*useful, *([] if current is None else [current])}):
        over = _above(histogram, value)
        share = f" ({over / total:.3%}, 1 in {round(total / over):,})" if over else ""
        mark = say(" **(current)**") if value == current else text("")
        if over or value in (current, 5, 10, 30):
            effects.append(say("{}{}: {}{}", f"{value:,}", mark, words.plural(over, "user"), share))
    spread = ", ".join(f"{name} {percentile(histogram, n):,}" for name, n in _PER_MILLE.items())
    blocks: list[Block] = [
        heading,
        text(f"{spread.capitalize()}."),
        text("Users who would be over a limit of:"),
        Bullets(effects),
    ]
    if leaders.users:
        blocks += [text("Top users:"), leaders.bullets(limit_type, count_rest=False)]
    steps, left = [], total
    for used in sorted({0, *histogram}):
        left -= histogram[used]
        steps.append((used, left))
    return blocks, chart.Panel(noun, steps, current)


@command(
    "!limit report",
    "Show how use is spread and whom each limit would affect, with a chart.",
    params.optional(params.TYPE),
)
async def report(ctx: Context, limit_type: str | None) -> Reply:
    sections = [
        await _section(ctx, kind) for kind in ([limit_type] if limit_type else [ROOMS, DEVICES])
    ]
    blocks = [block for section, _ in sections for block in section]
    if not (panels := [panel for _, panel in sections if panel]):
        return Reply(blocks)
    if not (png := await ctx.showing(text("Drawing the chart…"), chart.draw(panels))):
        return Reply([*blocks, text("The chart could not be drawn. The bot's log says why.")])
    description = "How many users each limit would affect"
    return Reply(
        blocks, chart=Chart(png, chart.WIDTH, chart.PANEL_HEIGHT * len(panels), description)
    )
