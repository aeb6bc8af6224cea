"""`!user` commands for devices."""

from uuid import uuid4

from limitbot.chat import params
from limitbot.chat.commands import guards, phrases
from limitbot.chat.commands.preview import Leaders, scan
from limitbot.chat.context import Context, Reply, ask, done
from limitbot.chat.declare import Arg, Option, command
from limitbot.enforcement import wording
from limitbot.enforcement.devices import BATCH
from limitbot.enforcement.queue import Scope
from limitbot.enforcement.timing import in_parallel, now
from limitbot.homeserver.accounts import Account
from limitbot.policy.devices import Device, excess_devices, removal_order, stale_devices
from limitbot.policy.episodes import Episode
from limitbot.policy.errors import InvalidInput, did_you_mean, quoted
from limitbot.policy.kinds import DEVICES
from limitbot.store.limits import SERVER
from limitbot.text import words
from limitbot.text.markup import Bullets, name, plain, say, text

_DEVICE = Arg("device", params.text)
_SHORTEST_IDLE = 1000


def _pick(account: Account, devices: list[Device], wanted: list[str]) -> list[Device]:
    by_id = {device.id: device for device in devices}
    for device_id in wanted:
        if device_id not in by_id:
            hint = did_you_mean(device_id.upper(), by_id)
            raise InvalidInput(f"{account.name} has no device {quoted(device_id)}.{hint}")
    return [by_id[device_id] for device_id in dict.fromkeys(wanted)]


@command(
    "!user devices",
    "List a user's devices in the order a limit would remove them, or show one.",
    *(params.ACCOUNT, params.optional(_DEVICE), params.PAGE),
)
async def devices(ctx: Context, account: Account, device_id: str | None, page: int = 1) -> Reply:
    theirs = await ctx.engine.devices.read(account.name)
    if device_id:
        line = wording.device_line(_pick(account, theirs, [device_id])[0])
        details = await ctx.homeserver.devices.details(account.name, device_id)
        if details and details.last_seen_ip:
            line += say(" from `{}`", details.last_seen_ip)
        return done(line)
    if not theirs:
        return done(say("`{}` has no devices.", account.name))
    limit = ctx.limits.book.effective(account.subject).get(DEVICES)
    over = len(excess_devices(theirs, limit.value)) if limit else 0
    lines = [wording.device_line(each) for each in removal_order(theirs)]
    lines[:over] = [say("{}, **over the limit**", line) for line in lines[:over]]
    for each in theirs:
        if each.dehydrated or each.protected:
            why = "dehydrated" if each.dehydrated else "holds the bot's token"
            lines.append(say("{}, **{}, never removed**", wording.device_line(each), why))
    heading = say(
        "`{}` has {}. A limit would remove them from the top:",
        *(account.name, words.plural(len(theirs), "device")),
    )
    return done(heading, *phrases.paged(lines, page))


@command(
    "!user logout",
    "Log devices out at once.",
    *(params.ACCOUNT, Arg("device", params.text, many=True)),
    confirms=True,
)
async def logout(ctx: Context, account: Account, device_ids: list[str]) -> Reply:
    guards.not_under_mas(ctx, "logging a device out")
    await guards.not_the_bots(ctx, account, "log out")
    chosen = _pick(account, await ctx.homeserver.devices.of(account.name), device_ids)
    listed = Bullets([wording.device_line(each) for each in chosen])
    count = words.plural(len(chosen), "device")
    if not ctx.confirmed:
        warning = text("They get no warning, and keys that are only on those devices are lost.")
        return ask(say("This would log `{}` out of {}:", account.name, count), listed, warning)
    for start in range(0, len(chosen), BATCH):
        batch = chosen[start : start + BATCH]
        labels = ", ".join(plain(wording.device_label(each.id, each.name)) for each in batch)
        await ctx.engine.devices.pacer.wait()
        async with ctx.audited("user.logout", account.name, f"Log out {labels}."):
            await ctx.homeserver.devices.delete(account.name, [each.id for each in batch])
        if start:
            await ctx.progress(say("Logged out {} of {}…", start + len(batch), count))
    return done(say("Logged `{}` out of {}:", account.name, count), listed)


@command(
    "!user rename-device",
    "Give a device a new name.",
    *(params.ACCOUNT, _DEVICE, Arg("name", params.text, many=True)),
)
async def rename_device(ctx: Context, account: Account, device_id: str, called: list[str]) -> Reply:
    _pick(account, await ctx.homeserver.devices.of(account.name), [device_id])
    new = " ".join(called)
    detail = f"Rename device {device_id} to {quoted(new)}."
    async with ctx.audited("user.rename_device", account.name, detail):
        await ctx.homeserver.devices.rename(account.name, device_id, new)
    return done(say("Device `{}` of `{}` is now called {}.", device_id, account.name, name(new)))


async def _stale(ctx: Context, target: str, idle_since: int, keep: int) -> dict[str, list[Device]]:
    book, users = ctx.limits.book, [target]
    if target == SERVER:
        census = scan(ctx, book, DEVICES, keep + 1)
        users = [each.user_id async for each, _ in census if not book.exemption(each)]

    async def read(user_id: str) -> list[Device]:
        return stale_devices(await ctx.engine.devices.read(user_id), idle_since, keep)

    found = await ctx.showing(text("Reading devices…"), in_parallel(users, read, 3))
    return {user_id: stale for user_id, stale in zip(users, found, strict=True) if stale}


async def _cancel_prunes(ctx: Context, target: str) -> Reply:
    ended = 0
    async with ctx.store.transaction():
        for user_id, kind in await ctx.store.warnings.open():
            wanted = kind == "prune" and target in (SERVER, user_id)
            if wanted and (prune := await ctx.store.warnings.get(user_id, kind)):
                await ctx.store.warnings.delete(prune)
                await ctx.store.audit.add(
                    ctx.actor, "user.prune_cancel", user_id, "Prune cancelled."
                )
                ended += 1
    return done(say("Cancelled the prune for {}.", words.plural(ended, "user")))


@command(
    "!user prune",
    "Warn of devices idle for `--idle`, and log them out after the grace. `--keep` defaults to 1.",
    params.TARGET,
    *(Option("idle", "90d", params.duration), Option("keep", "n", params.number), Option("cancel")),
    confirms=True,
)
async def prune(
    ctx: Context, target: str, idle: int | None = None, keep: int = 1, cancel: bool = False
) -> Reply:
    if cancel:
        return await _cancel_prunes(ctx, target)
    guards.not_under_mas(ctx, "logging a device out")
    if idle is None or idle < _SHORTEST_IDLE:
        raise InvalidInput("Say how long a device must have been idle, as in --idle 90d.")
    await ctx.limits.check_target(target)
    idle_since = now() - idle
    stale = await _stale(ctx, target, idle_since, keep)
    if not stale:
        return done(
            say("No device is idle for {} and can go. Nothing has changed.", words.duration(idle))
        )
    leaders = Leaders()
    for user_id, theirs in stale.items():
        leaders.add(user_id, len(theirs))
    listed = leaders.bullets(DEVICES, count_rest=True)
    if target != SERVER:
        listed = Bullets([wording.device_line(each) for each in stale[target]])
    outline = say(
        "{} now, and on {} log out the {} below that are idle for {}, unless they are used again:",
        words.plural(len(stale), "user") if target == SERVER else phrases.whom(target),
        phrases.after_grace(ctx, DEVICES),
        *(words.plural(sum(map(len, stale.values())), "device"), words.duration(idle)),
    )
    if not ctx.confirmed:
        return ask(say("This would warn {}", outline), listed, *phrases.caveats(ctx))
    terms = frozenset({"server prune"} if target == SERVER else ())
    async with ctx.store.transaction():
        for user_id, theirs in stale.items():
            ids, notes = tuple(each.id for each in theirs), {"idle_since": idle_since, "keep": keep}
            await ctx.store.warnings.put(
                Episode(user_id, "prune", uuid4().hex, ids, terms, None, notes)
            )
            detail = f"Prune {words.plural(len(ids), 'device')} idle for {words.duration(idle)}."
            await ctx.store.audit.add(ctx.actor, "user.prune", user_id, detail)
    for user_id in stale:
        ctx.engine.queue.add(user_id, Scope.DEVICES, urgent=target != SERVER)
    return done(say("I will warn {}", outline), listed, *phrases.caveats(ctx))
