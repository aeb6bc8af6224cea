"""`!user` commands that restrain an account, or let it go again."""

from collections.abc import Awaitable, Callable
from functools import partial

from limitbot.chat import params
from limitbot.chat.commands import guards
from limitbot.chat.context import Context, Reply, ask, done
from limitbot.chat.declare import Arg, Command, command
from limitbot.enforcement.queue import Scope
from limitbot.homeserver.accounts import Account, Accounts, RateLimit
from limitbot.policy.errors import InvalidInput
from limitbot.text.markup import Line, plain, say, text

_LARGEST_RATE = 2**31 - 1


def _switches(
    verb: str,
    state: str,
    effect: str,
    read: Callable[[Account], object],
    write: Callable[[Accounts, str, bool], Awaitable[None]],
) -> tuple[Command, Command]:
    """The two commands that turn a flag on and off."""

    async def switch(ctx: Context, account: Account, on: bool) -> Reply:
        if verb == "lock":
            guards.not_under_mas(ctx, "locking")
        if on:
            await guards.not_the_bots(ctx, account, verb)
            guards.active(account)
        if bool(read(account)) == on:
            already = f"{state} already" if on else f"not {state}"
            return done(say("`{}` is {}. Nothing has changed.", account.name, already))
        word = verb if on else f"un{verb}"
        async with ctx.audited(f"user.{word}", account.name, f"{word.capitalize()} the account."):
            await write(ctx.homeserver.accounts, account.name, on)
        if not on:
            return done(say("`{}` is no longer {}.", account.name, state))
        return done(
            say(
                "`{}` is now **{}**: {}. `!user un{}` undoes it.", account.name, state, effect, verb
            )
        )

    turn_on = command(f"!user {verb}", f"Make an account {state}: {effect}.", params.ACCOUNT)
    turn_off = command(f"!user un{verb}", f"Undo `!user {verb}`.", params.ACCOUNT)
    return turn_on(partial(switch, on=True)), turn_off(partial(switch, on=False))


shadowban, unshadowban = _switches(
    *("shadowban", "shadow-banned"),
    "their messages and invites seem to go out, but reach nobody",
    lambda account: account.shadow_banned,
    Accounts.set_shadow_banned,
)
lock, unlock = _switches(
    *("lock", "locked"),
    "they can't use the account, but keep their devices and keys",
    lambda account: account.locked,
    lambda accounts, user_id, locked: accounts.modify(user_id, {"locked": locked}),
)
suspend, unsuspend = _switches(
    *("suspend", "suspended"),
    "they can read and leave, but not send, join or invite",
    lambda account: account.suspended,
    Accounts.set_suspended,
)


@command(
    "!user admin",
    "Show, grant or take away server admin rights.",
    *(params.ACCOUNT, Arg("on|off", params.one_of("on", "off"), optional=True)),
    confirms=True,
)
async def admin(ctx: Context, account: Account, setting: str | None) -> Reply:
    user_id, accounts = account.name, ctx.homeserver.accounts
    current, wanted = await accounts.is_admin(user_id), setting == "on"
    if setting is None or current == wanted:
        return done(say("`{}` is {}a server admin.", user_id, "" if current else "not "))
    if not wanted:
        await guards.not_the_bots(ctx, account, "demote")
    elif not ctx.confirmed:
        return ask(
            say("This would make `{}` a **server admin**, with power over every account.", user_id)
        )
    async with ctx.audited("user.admin", user_id, f"Turn server admin {setting}."):
        await accounts.set_admin(user_id, wanted)
    ctx.engine.queue.add(user_id, Scope.ALL)  # Admins are exempt, so their limits change too.
    return done(say("`{}` is {} a server admin.", user_id, "now" if wanted else "no longer"))


def _rate(limit: RateLimit | None) -> Line:
    if not limit or limit.messages_per_second is None:
        return text("the server's usual rate limit")
    if limit.messages_per_second == 0:
        return say("**no rate limit at all**")
    return say(
        "**{} messages a second**, in bursts of {}", limit.messages_per_second, limit.burst_count
    )


@command(
    "!user ratelimit",
    "Show or override a user's message rate. `off` is unlimited; `reset` is the server's default.",
    params.ACCOUNT,
    Arg("per_second|off|reset", params.text, optional=True),
    Arg("burst", params.number, optional=True),
)
async def ratelimit(ctx: Context, account: Account, rate: str | None, burst: int | None) -> Reply:
    user_id, accounts = account.name, ctx.homeserver.accounts
    if rate is None:
        return done(say("`{}` has {}.", user_id, _rate(await accounts.rate_limit(user_id))))
    if rate.lower() in ("off", "reset") and burst is None:
        limit = RateLimit(messages_per_second=0, burst_count=0) if rate.lower() == "off" else None
    else:
        per_second = await params.number(ctx, rate)
        if per_second == 0:
            raise InvalidInput(
                "To Synapse a rate of 0 means unlimited, not silent. If you mean that, write "
                "off. To stop someone sending, use !user suspend."
            )
        if not burst or max(per_second, burst) > _LARGEST_RATE:
            raise InvalidInput(f"Give a rate and a burst, each from 1 to {_LARGEST_RATE:,}.")
        limit = RateLimit(messages_per_second=per_second, burst_count=burst)
    async with ctx.audited("user.ratelimit", user_id, f"Give them {plain(_rate(limit))}."):
        await accounts.set_rate_limit(user_id, limit)
    return done(say("`{}` now has {}.", user_id, _rate(limit)))
