"""The three `!user` commands that answer with a password or a token."""

import secrets

from limitbot.chat import params
from limitbot.chat.commands import guards
from limitbot.chat.context import Context, Reply, ask
from limitbot.chat.declare import Arg, Option, command
from limitbot.enforcement.timing import now
from limitbot.homeserver.accounts import Account
from limitbot.policy.errors import InvalidInput
from limitbot.policy.users import local_user_id, localpart
from limitbot.text import words
from limitbot.text.markup import Line, say, text

_HOUR = 3_600_000
_LONGEST_LOGIN = 7 * 24 * _HOUR


async def _allowed(ctx: Context, what: str) -> None:
    if not ctx.settings.credential_commands:
        raise InvalidInput(
            "Commands that issue a password or token are off. "
            "Set credential_commands: true in the config to turn them on."
        )
    guards.not_under_mas(ctx, what)
    if problem := await ctx.secrecy_problem():
        raise InvalidInput(
            "I send credentials only to an encrypted room whose members are all admins, "
            f"and {problem}."
        )


def _password() -> str:
    # The ending satisfies a password policy that wants every class of character.
    return f"{secrets.token_urlsafe(24)}-Aa1"


def _secret(line: Line) -> Reply:
    return Reply([line, text("Delete this message once you have used it.")], secret=True)


@command(
    "!user create",
    "Create an account with a generated password.",
    *(Arg("name", params.text), Option("displayname", "text", params.text)),
    confirms=True,
)
async def create(ctx: Context, wanted: str, displayname: str | None = None) -> Reply:
    await _allowed(ctx, "creating an account")
    user_id = local_user_id(f"@{wanted.removeprefix('@')}", ctx.settings.domain)
    if problem := await ctx.homeserver.accounts.name_problem(localpart(user_id)):
        raise InvalidInput(f"{user_id} can't be created: {problem}")
    if not ctx.confirmed:
        return ask(say("This would create `{}` and post its password here.", user_id))
    password = _password()
    async with ctx.audited("user.create", user_id, "Create the account."):
        if not await ctx.homeserver.accounts.create(user_id, password, displayname):
            raise InvalidInput(f"{user_id} was registered a moment ago, so I left it alone.")
    return _secret(say("Created `{}`. Its password is `{}`", user_id, password))


@command(
    "!user reset-password",
    "Give an account a generated password. Its devices stay logged in unless `--logout`.",
    *(params.ACCOUNT, Option("logout")),
    confirms=True,
)
async def reset_password(ctx: Context, account: Account, logout: bool = False) -> Reply:
    await _allowed(ctx, "resetting a password")
    await guards.not_the_bots(ctx, account, "reset the password of")
    guards.active(account)
    if not ctx.confirmed:
        devices = say("Their devices would **stay logged in**; `--logout` logs them out.")
        if logout:
            devices = say("**All their devices would be logged out**, and keys only on those lost.")
        return ask(
            say("This would give `{}` a new password and post it here.", account.name), devices
        )
    password = _password()
    outcome = "All their devices are logged out." if logout else "Their devices stay logged in."
    async with ctx.audited("user.reset_password", account.name, f"Reset the password. {outcome}"):
        await ctx.homeserver.accounts.reset_password(account.name, password, logout)
    return _secret(say("{} The new password of `{}` is `{}`", outcome, account.name, password))


@command(
    "!user login",
    "Get a token that acts as a user. It expires in an hour, or after `--expires`.",
    *(params.ACCOUNT, Option("expires", "1h", params.duration)),
    confirms=True,
)
async def login(ctx: Context, account: Account, expires: int = _HOUR) -> Reply:
    await _allowed(ctx, "logging in as a user")
    await guards.not_the_bots(ctx, account, "log in as")
    guards.active(account)
    if not 0 < expires <= _LONGEST_LOGIN:
        raise InvalidInput("A token lasts from 1s to 7d.")
    lasting = words.duration(expires)
    if not ctx.confirmed:
        return ask(
            say(
                "This would post a token that acts as `{}` for {}. They are not told.",
                account.name,
                lasting,
            )
        )
    until = now() + expires
    async with ctx.audited("user.login", account.name, f"Issue a token for {lasting}."):
        token = await ctx.homeserver.accounts.login_token(account.name, until)
    return _secret(
        say("Until {}, this token acts as `{}`: `{}`", words.moment(until), account.name, token)
    )
