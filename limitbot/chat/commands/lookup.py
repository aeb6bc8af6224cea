"""`!user` commands that only look."""

import json
from typing import Any
from urllib.parse import urlsplit

from limitbot.chat import params
from limitbot.chat.commands import phrases
from limitbot.chat.commands.usage import standing
from limitbot.chat.context import Context, Reply, done
from limitbot.chat.declare import Arg, Option, command
from limitbot.enforcement import wording
from limitbot.enforcement.timing import in_parallel
from limitbot.homeserver.accounts import Account, Pusher, Summary
from limitbot.policy.rooms import slots
from limitbot.policy.users import local_user_id, localpart
from limitbot.text import words
from limitbot.text.markup import Bullets, Line, joined, name, say, shorten, text

_ORDERS = {
    "name": "name",
    "displayname": "displayname",
    "created": "creation_ts",
    "seen": "last_seen_ts",
    "admin": "admin",
    "type": "user_type",
    "guest": "is_guest",
    "deactivated": "deactivated",
    "shadowbanned": "shadow_banned",
    "locked": "locked",
    "avatar": "avatar_url",
}
_MEDIA_ORDERS = {"newest": "created_ts", "largest": "media_length", "used": "last_access_ts"}
_SECRET_TYPES = ("m.secret_storage.", "m.cross_signing.", "m.megolm_backup.")


def _flags(account: Summary) -> list[str]:
    flags = {
        "server admin": account.admin,
        "guest": account.is_guest,
        "locked": account.locked,
        "shadow-banned": account.shadow_banned,
        "deactivated": account.deactivated,
        f"type {account.user_type}": account.user_type,
    }
    if isinstance(account, Account):
        flags |= {"suspended": account.suspended, "erased": account.erased}
        flags[f"of the appservice {account.appservice_id}"] = account.appservice_id
    return [flag for flag, value in flags.items() if value]


def _titled(account: Summary) -> Line:
    called = say(" {}", name(account.displayname)) if account.displayname else text("")
    return say("`{}`{}", account.name, called)


@command(
    "!user info", "Show an account, its flags, and its use against its limits.", params.ACCOUNT
)
async def info(ctx: Context, account: Account) -> Reply:
    seen = words.moment(account.last_seen_ts) if account.last_seen_ts else "never"
    facts = [
        say("Flags: {}", ", ".join(_flags(account)) or "none"),
        say("Created {}; last seen {}", words.moment(account.creation_ts * 1000), seen),
        *([say("Avatar: {}", name(account.avatar_url, 120))] if account.avatar_url else []),
        *(say("{}: {}", each.medium, name(each.address, 120)) for each in account.threepids),
        *(
            say("External ID at {}: {}", name(each.auth_provider), name(each.external_id, 120))
            for each in account.external_ids
        ),
    ]
    return done(_titled(account), Bullets(facts), text("They have:"), *await standing(ctx, account))


@command(
    "!user list",
    "List accounts, or search their names. `--deactivated` includes those.",
    Arg("search", params.text, optional=True, many=True),
    *map(Option, ("admins", "no-admins", "no-guests", "no-locked", "no-bots", "deactivated")),
    *(Option("order", "field", params.one_of(*_ORDERS)), Option("reverse"), params.PAGE),
)
async def list_users(
    ctx: Context, search: list[str], order: str = "name", page: int = 1, **flags: bool
) -> Reply:
    query: dict[str, str | int] = {"order_by": _ORDERS[order], "limit": params.PAGE_SIZE}
    query["from"] = phrases.page_slice(page).start
    filters = {
        "admins": ("admins", "true"),
        "no_admins": ("admins", "false"),
        "no_guests": ("guests", "false"),
        "no_locked": ("locked", "false"),
        "no_bots": ("not_user_type", "bot"),
        "deactivated": ("deactivated", "true"),
        "reverse": ("dir", "b"),
    }
    query.update(filters[flag] for flag in flags)
    term = " ".join(search)
    if wanted := localpart(term) if term.startswith("@") else term:
        query["name"] = wanted
    found = await ctx.homeserver.accounts.page(query)
    lines = [joined([_titled(each), *map(text, _flags(each))]) for each in found.users]
    heading = say("{}{}", words.plural(found.total, "account"), ":" if lines else ".")
    return done(heading, Bullets(lines), *phrases.page_footer(page, found.total))


@command("!user whois", "Show where a user has connected from.", params.ACCOUNT, params.PAGE)
async def whois(ctx: Context, account: Account, page: int = 1) -> Reply:
    connections = await ctx.homeserver.accounts.connections(account.name)
    lines = [
        say(
            "{}, `{}`, {}", words.moment(each.last_seen), each.ip, name(each.user_agent or "?", 100)
        )
        for each in sorted(connections, key=lambda each: -each.last_seen)
    ]
    return _listing(account, "connection", lines, page)


def _listing(account: Account, noun: str, lines: list[Line], page: int) -> Reply:
    heading = say(
        "`{}` has {}{}", account.name, words.plural(len(lines), noun), ":" if lines else "."
    )
    return done(heading, *phrases.paged(lines, page))


@command(
    "!user rooms",
    "List a user's rooms in the order a limit would remove them.",
    params.ACCOUNT,
    params.PAGE,
)
async def rooms(ctx: Context, account: Account, page: int = 1) -> Reply:
    return await ctx.showing(text("Reading their rooms…"), _rooms(ctx, account.name, page))


async def _rooms(ctx: Context, user_id: str, page: int) -> Reply:
    observer, book = ctx.engine.observer, ctx.limits.book
    described = await observer.rooms(user_id, await ctx.homeserver.rooms.joined(user_id), book)
    theirs = await observer.with_join_times(user_id, described)
    plan = ctx.engine.rooms.plan(user_id, await observer.view(user_id, book), book)
    notes = {each.slot.id: "over the limit" for each in plan.undo + plan.excess}
    by_id = {slot.id: slot for slot in reversed(slots(theirs))}
    order = [by_id[room_id] for room_id in {**notes, **by_id} if room_id in by_id]
    rows = [(slot.rooms[0], slot.joined_at) for slot in order]
    counted = {room.id for slot in order for room in slot.rooms}
    for room in sorted((each for each in theirs if each.id not in counted), key=lambda r: r.id):
        rows.append((room, room.joined_at))
        notes[room.id] = "never counted or removed"
    shown = rows[phrases.page_slice(page)]
    names = await in_parallel((room.id for room, _ in shown), ctx.homeserver.rooms.name)
    lines = []
    for (room, joined_at), room_name in zip(shown, names, strict=True):
        parts = [wording.room_label(room.id, room_name)]
        parts += [say("`{}`", room.id)] if room_name else []
        parts += [say("type {}", name(room.type))] if room.type else []
        parts += [say("joined {}", words.moment(joined_at))] if joined_at else []
        parts += [say("**{}**", notes[room.id])] if room.id in notes else []
        lines.append(joined(parts))
    heading = say(
        "`{}` is in {} that count{}. A limit would remove them from the top:",
        *(user_id, words.plural(len(order), "room"), "s" if len(order) == 1 else ""),
    )
    if not rows:
        return done(say("`{}` is in no rooms.", user_id))
    return done(heading, Bullets(lines), *phrases.page_footer(page, len(rows)))


def _pusher(pusher: Pusher) -> Line:
    # Only the host: the push key and the rest of the URL let anyone push to the device.
    try:
        host = urlsplit(str((pusher.data or {}).get("url", ""))).hostname
    except ValueError:
        host = None
    app, device = pusher.app_display_name or pusher.app_id, pusher.device_display_name or "?"
    through = say(" through {}", name(host)) if host else text("")
    return say("{} on {}, by {}{}", name(app), name(device), name(pusher.kind), through)


@command("!user pushers", "List where a user's notifications go.", params.ACCOUNT, params.PAGE)
async def pushers(ctx: Context, account: Account, page: int = 1) -> Reply:
    found = await ctx.homeserver.accounts.pushers(account.name)
    return _listing(account, "pusher", [_pusher(each) for each in found], page)


@command(
    "!user media",
    "List a user's uploads.",
    *(
        params.ACCOUNT,
        Option("order", "newest|largest|used", params.one_of(*_MEDIA_ORDERS)),
        params.PAGE,
    ),
)
async def media(ctx: Context, account: Account, order: str = "newest", page: int = 1) -> Reply:
    start = phrases.page_slice(page).start
    found = await ctx.homeserver.media.page(
        account.name, start, params.PAGE_SIZE, _MEDIA_ORDERS[order]
    )
    lines = [
        say(
            "{} (`{}`), {}, {}, {}{}",
            *(name(each.upload_name or "unnamed"), each.media_id, name(each.media_type or "?")),
            *(words.size(each.media_length or 0), words.moment(each.created_ts)),
            ", quarantined" if each.quarantined_by else "",
        )
        for each in found.media
    ]
    heading = say(
        "`{}` has {}{}", account.name, words.plural(found.total, "upload"), ":" if lines else "."
    )
    return done(heading, Bullets(lines), *phrases.page_footer(page, found.total))


def _datum(kind: str, content: Any) -> Line:
    # Any type can be a secret: secret storage marks one by its "encrypted" field.
    if kind.startswith(_SECRET_TYPES) or (isinstance(content, dict) and "encrypted" in content):
        return say("{}: secret storage, not shown", name(kind, 100))
    return say("{}: `{}`", name(kind, 100), shorten(json.dumps(content, ensure_ascii=False), 200))


@command(
    "!user accountdata",
    "Show a user's account data, without secret storage.",
    params.ACCOUNT,
    params.PAGE,
)
async def accountdata(ctx: Context, account: Account, page: int = 1) -> Reply:
    data = await ctx.homeserver.accounts.account_data(account.name)
    lines = [_datum(kind, content) for kind, content in sorted(data.general.items())]
    for room_id, entries in sorted(data.rooms.items()):
        lines += [say("In `{}`, {}", room_id, _datum(*each)) for each in sorted(entries.items())]
    return _listing(account, "account data item", lines, page)


@command("!user available", "Say whether a name can be registered.", Arg("name", params.text))
async def available(ctx: Context, wanted: str) -> Reply:
    user_id = local_user_id(f"@{wanted.removeprefix('@')}", ctx.settings.domain)
    if problem := await ctx.homeserver.accounts.name_problem(localpart(user_id)):
        return done(say("`{}` is not available: {}", user_id, problem))
    return done(say("`{}` is available.", user_id))
