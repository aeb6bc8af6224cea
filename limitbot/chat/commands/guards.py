"""What the `!user` commands refuse to do."""

from limitbot.chat.context import Context
from limitbot.homeserver.accounts import Account
from limitbot.policy.errors import InvalidInput


async def not_the_bots(ctx: Context, account: Account, verb: str) -> None:
    if ctx.limits.book.never_limited(account.name):
        raise InvalidInput(f"I won't {verb} {account.name}: the bot needs that account.")
    if account.name == (await ctx.homeserver.server.whoami(ctx.homeserver.http.admin)).user_id:
        raise InvalidInput(f"I won't {verb} {account.name}: my admin token is that account's.")


def active(account: Account) -> None:
    if account.deactivated:
        raise InvalidInput(f"{account.name} is deactivated. !user reactivate brings it back.")


def not_under_mas(ctx: Context, what: str) -> None:
    if ctx.homeserver.accounts.uses_mas:
        raise InvalidInput(
            f"This server uses Matrix Authentication Service, so {what} in Synapse is turned off "
            "or would not last. Do it in MAS."
        )
