"""Sentences that several commands share."""

from collections.abc import Sequence

from limitbot.chat.context import Context
from limitbot.chat.params import PAGE_SIZE
from limitbot.enforcement import wording
from limitbot.enforcement.courier import NOTICES_OFF
from limitbot.enforcement.watch import MAS_NOTE
from limitbot.policy.errors import InvalidInput
from limitbot.policy.kinds import DEVICES, ROOMS
from limitbot.policy.rulebook import Limit, Limits
from limitbot.store.limits import SERVER
from limitbot.text import words
from limitbot.text.markup import Block, Bullets, Line, say, text

SOURCES = {"user": "their own limit", "server": "the server-wide limit", "cap": "the device cap"}


def whom(target: str) -> Line:
    return text("the whole server") if target == SERVER else say("`{}`", target)


def in_force(limit: Limit) -> Line:
    return say("{} of {}", SOURCES[limit.source], words.amount(limit.value, limit.type))


def why_no_effect(wanted: Limit, effective: Limits) -> Line | None:
    winner = effective.get(wanted.type) or effective[ROOMS]
    if winner.value >= wanted.value:
        return None
    hint = text("")
    if wanted.source == "user" and winner.source != "user":
        hint = say(" To let them have more, also `!limit exempt` them.")
    return say("**It has no effect** while {} is smaller.{}", in_force(winner), hint)


def after_grace(ctx: Context, limit_type: str) -> str:
    """When a warning that is sent now runs out."""
    grace = ctx.settings.devices_grace if limit_type == DEVICES else ctx.settings.rooms_grace
    return wording.after(grace)


def caveats(ctx: Context, limit_type: str | None = None, target: str = SERVER) -> list[Line]:
    """Whatever keeps a limit from working as the reply has just described."""
    found = []
    if ctx.settings.dry_run:
        found.append(say("**This is a dry run:** nobody is warned, removed or refused."))
    elif ctx.limits.paused:
        found.append(say("**Enforcement is paused:** nothing happens until `!limit resume`."))
    elif NOTICES_OFF in ctx.engine.problems.open:
        found.append(say("**Server notices are off:** nothing that users already have is removed."))
    if limit_type == DEVICES and ctx.homeserver.accounts.uses_mas:
        found.append(text(MAS_NOTE))
    return found + unpublished(ctx, target)


def unpublished(ctx: Context, target: str = SERVER) -> list[Line]:
    if ctx.limits.in_gate(target):
        return []
    return [say("**The gate does not have this yet,** as Synapse did not take it. I keep trying.")]


def page_footer(page: int, total: int) -> list[Block]:
    pages = max(1, -(-total // PAGE_SIZE))
    if page > pages:
        raise InvalidInput(f"There is no page {page:,}. The last is {pages:,}.")
    if pages == 1:
        return []
    more = say(" Add `--page {}` for the next.", page + 1) if page < pages else text("")
    return [say("Page {} of {}.{}", page, pages, more)]


def page_slice(page: int) -> slice:
    return slice((page - 1) * PAGE_SIZE, page * PAGE_SIZE)


def paged(lines: Sequence[Line], page: int) -> list[Block]:
    return [Bullets(lines[page_slice(page)]), *page_footer(page, len(lines))]
