"""The kinds of argument that commands take."""

import re
from dataclasses import replace

from limitbot.chat.context import Context
from limitbot.chat.declare import Arg, Option, Parser
from limitbot.chat.links import linked_user
from limitbot.homeserver.accounts import Account
from limitbot.policy.errors import InvalidInput, did_you_mean, quoted
from limitbot.policy.kinds import MAX_VALUE, check_value, parse_type
from limitbot.policy.users import is_glob, local_pattern, local_user_id, localpart
from limitbot.store.limits import SERVER
from limitbot.text.words import parse_duration

PAGE_SIZE = 25
_NUMBER = re.compile(r"[0-9]+|[1-9][0-9]{0,2}(?:(?:,[0-9]{3})+|(?:_[0-9]{3})+)")


def _unwrapped(word: str) -> str:
    bare = word.removeprefix("<").removesuffix(">").removesuffix(":")
    return linked_user(bare) or bare


async def user_id(ctx: Context, word: str) -> str:
    """A local user ID, whether or not there is such an account."""
    named = _unwrapped(word)
    if not named.startswith("@"):
        # It could be a display name, and anyone can take any display name.
        hint = f" Did you mean @{named.lower()}?" if re.fullmatch(r"[\w.=-]{1,60}", named) else ""
        raise InvalidInput(f"{quoted(named)} is not a user. Write @name or mention them.{hint}")
    return local_user_id(named, ctx.settings.domain)


async def account(ctx: Context, word: str) -> Account:
    wanted, accounts = await user_id(ctx, word), ctx.homeserver.accounts
    # Phones capitalise.
    if found := await accounts.get(wanted) or await accounts.get(_lowered(wanted)):
        return found
    name, near = localpart(wanted).lower(), set[str]()
    for part in {name[:4], name[-4:]}:
        page = await accounts.page({"name": part, "limit": 200})
        near.update(f"@{localpart(each.name)}" for each in page.users)
    raise InvalidInput(f"There is no account {wanted}.{did_you_mean(f'@{name}', near)}")


def _lowered(user: str) -> str:
    name, _, server = user.partition(":")
    return f"{name.lower()}:{server}"


async def known_user(ctx: Context, word: str) -> str:
    """Someone with an account, or whom the rules name although Synapse has no account for them."""
    wanted, book = await user_id(ctx, word), ctx.limits.book
    if book.never_limited(wanted) or wanted in book.users or wanted in book.exempt:
        return wanted
    return (await account(ctx, word)).name


async def target(ctx: Context, word: str) -> str:
    return SERVER if word.lower() in ("*", "all") else await known_user(ctx, word)


async def pattern(ctx: Context, word: str) -> str:
    named = "*" if word.lower() == "all" else _unwrapped(word)
    return (
        local_pattern(named, ctx.settings.domain) if is_glob(named) else await known_user(ctx, word)
    )


async def limit_type(_ctx: Context, word: str) -> str:
    return parse_type(word, short_names=True)


async def number(_ctx: Context, word: str) -> int:
    if not _NUMBER.fullmatch(word) or len(word) > 30:
        raise InvalidInput(f"{quoted(word)} is not a whole number from 0 to {MAX_VALUE}.")
    return check_value(int(re.sub("[,_]", "", word)))


async def page_number(ctx: Context, word: str) -> int:
    if not 1 <= (page := await number(ctx, word)) <= 1_000_000:
        raise InvalidInput("Pages are numbered from 1 to 1,000,000.")
    return page


async def duration(_ctx: Context, word: str) -> int:
    return parse_duration(word)


async def text(_ctx: Context, word: str) -> str:
    return word


def one_of(*choices: str) -> Parser:
    async def parse(_ctx: Context, word: str) -> str:
        if word.lower() not in choices:
            hint = did_you_mean(word.lower(), choices)
            raise InvalidInput(f"{quoted(word)} is none of {', '.join(choices)}.{hint}")
        return word.lower()

    return parse


def optional(arg: Arg) -> Arg:
    return replace(arg, optional=True)


ACCOUNT = Arg("user", account)
TARGET = Arg("user|*", target)
TYPE = Arg("type", limit_type)
VALUE = Arg("value", number)
PAGE = Option("page", "n", page_number)
