"""`!user` commands that change or end an account."""

import re

from limitbot.chat import params
from limitbot.chat.commands import guards
from limitbot.chat.context import Context, Reply, ask, done
from limitbot.chat.declare import Arg, Option, command
from limitbot.homeserver.accounts import Account, Setting
from limitbot.policy.errors import InvalidInput, quoted
from limitbot.text import words
from limitbot.text.markup import name, say, shorten, text

_FIELDS = ("displayname", "avatar", "type", "emails", "phones", "external-ids")
_FORMS = {
    "avatar": (r"mxc://[^/\s]+/[\w-]+", "an mxc:// URL"),
    "emails": (r"[^@\s]+@[^@\s]+", "an email address"),
    "phones": (r"\+?[1-9][0-9]{5,14}", "a phone number with its country code, as in +447700900123"),
    "external-ids": (r"[^=\s]+=.+", "of the form provider=id"),
}
# Whoever holds one of these can sign in as the user, or reset their password.
_WAYS_IN = ("emails", "phones", "external-ids")


def _change(account: Account, field: str, values: list[str]) -> tuple[Setting, object]:
    form, expected = _FORMS.get(field, (".+", ""))
    for value in values:
        if not re.fullmatch(form, value):
            raise InvalidInput(f"{quoted(value)} is not {expected or 'a value'}.")
    if field in ("avatar", "type") and len(values) > 1:
        raise InvalidInput(f"The {field} is one word.")
    if field == "external-ids":
        pairs = (value.split("=", 1) for value in values)
        return "external_ids", [{"auth_provider": idp, "external_id": id} for idp, id in pairs]
    if field in ("emails", "phones"):
        medium = "email" if field == "emails" else "msisdn"
        # Synapse replaces both kinds at once, so the other kind has to be sent back.
        kept = [each.model_dump() for each in account.threepids if each.medium != medium]
        addresses = [value.lower() if medium == "email" else value.lstrip("+") for value in values]
        return "threepids", kept + [{"medium": medium, "address": each} for each in addresses]
    if field == "type":
        return "user_type", values[0].lower() if values else None
    return "avatar_url" if field == "avatar" else "displayname", " ".join(values)


@command(
    "!user set",
    f"Set one of {', '.join(_FIELDS)}. A list replaces the old one, and `none` clears.",
    *(params.ACCOUNT, Arg("field", params.one_of(*_FIELDS)), Arg("value", params.text, many=True)),
    confirms=True,
)
async def set_field(ctx: Context, account: Account, field: str, values: list[str]) -> Reply:
    guards.active(account)
    if field in _WAYS_IN:
        guards.not_under_mas(ctx, f"changing {field}")
        await guards.not_the_bots(ctx, account, f"change the {field} of")
        values = [part for value in values for part in value.split(",") if part]
    if [value.lower() for value in values] == ["none"]:
        values = []
    setting, value = _change(account, field, values)
    shown = name(" ".join(values), 300) if values else text("nothing")
    if field in _WAYS_IN and not ctx.confirmed:
        return ask(
            say("This would replace all {} of `{}` with {}.", field, account.name, shown),
            text("Whoever controls one of those may be able to sign in to the account."),
        )
    detail = f"Set {field} to {shorten(' '.join(values), 300) or 'nothing'}."
    async with ctx.audited("user.set", account.name, detail):
        await ctx.homeserver.accounts.modify(account.name, {setting: value})
    return done(say("Set the {} of `{}` to {}.", field, account.name, shown))


@command(
    "!user delete-media", "Delete everything a user has uploaded.", params.ACCOUNT, confirms=True
)
async def delete_media(ctx: Context, account: Account) -> Reply:
    user_id, media = account.name, ctx.homeserver.media
    total = (await media.page(user_id, 0, 1)).total
    uploads = words.plural(total, "upload")
    if not total:
        return done(say("`{}` has no uploads.", user_id))
    if not ctx.confirmed:
        return ask(
            say("This would delete **{}** of `{}` for good, avatars included.", uploads, user_id)
        )
    deleted = 0
    async with ctx.audited("user.delete_media", user_id, f"Delete {uploads}."):
        # Bounded, in case they upload as fast as this deletes.
        while deleted < total and (some := await media.delete_some(user_id)):
            deleted += some
            await ctx.progress(say("Deleted {} of {}…", f"{deleted:,}", uploads))
    left = (await media.page(user_id, 0, 1)).total
    rest = f" {left:,} remain; Synapse's log may say why." if left else ""
    return done(say("Deleted {} of `{}`.{}", words.plural(deleted, "upload"), user_id, rest))


@command(
    "!user deactivate",
    "Close an account. `--erase` also hides its profile and messages from newcomers.",
    *(params.ACCOUNT, Option("erase")),
    confirms=True,
)
async def deactivate(ctx: Context, account: Account, erase: bool = False) -> Reply:
    guards.not_under_mas(ctx, "deactivating")
    await guards.not_the_bots(ctx, account, "deactivate")
    if account.deactivated and (account.erased or not erase):
        return done(say("`{}` is deactivated already. Nothing has changed.", account.name))
    erased = " and erase" if erase else ""
    if not ctx.confirmed:
        return ask(
            say("This would **deactivate{}** `{}`.", erased, account.name),
            text(
                "They lose their devices, keys, password, addresses and rooms. "
                "Reactivating the account brings none of those back."
            ),
        )
    async with ctx.audited("user.deactivate", account.name, f"Deactivate{erased} the account."):
        await ctx.homeserver.accounts.deactivate(account.name, erase)
    return done(say("`{}` is deactivated{}.", account.name, " and erased" if erase else ""))


@command("!user reactivate", "Open a deactivated account again.", params.ACCOUNT)
async def reactivate(ctx: Context, account: Account) -> Reply:
    guards.not_under_mas(ctx, "reactivating")
    if not account.deactivated:
        return done(say("`{}` is not deactivated. Nothing has changed.", account.name))
    async with ctx.audited("user.reactivate", account.name, "Reactivate the account."):
        await ctx.homeserver.accounts.modify(account.name, {"deactivated": False})
    return done(
        say(
            "`{}` is active again, with no password. `!user reset-password` gives it one.",
            account.name,
        )
    )
