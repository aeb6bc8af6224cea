"""Device limits on a real Synapse."""

from limitbot.sandbox.client import User
from tests.conftest import BRIDGE_TOKEN
from tests.world import LONG, REMOVED, WARNING, refusal


def ids(devices):
    return {each.device_id for each in devices}


async def test_the_least_recently_used_are_logged_out_after_a_warning(either):
    alice = await either.user()
    newest, *older = [alice, await alice.login("Tablet"), await alice.login("Laptop")]
    for device in (*older, newest):
        await device.use()
    await either.start()
    await either.say(f"!limit set {alice.id} m.limits.fanout.open_sessions 2")
    warning = await either.notice(alice, WARNING)
    assert "“Tablet”" in warning and "“Laptop”" not in warning and "key backup" in warning
    assert "“Tablet”" in await either.notice(alice, REMOVED)
    assert await either.devices(alice.id) == ids([newest, older[1]])
    assert (await refusal(older[0].use())).errcode == "M_UNKNOWN_TOKEN"
    assert [each["item"] for each in either.audit("device.removed")] == [older[0].device_id]


async def test_a_device_never_used_goes_first(world):
    alice = await (await world.user()).use()
    await alice.login("Never used")
    await world.start()
    await world.say(f"!limit set {alice.id} devices 1")
    await world.notice(alice, REMOVED)
    assert await world.devices(alice.id) == {alice.device_id}


async def test_a_login_is_noticed_and_the_device_that_just_appeared_stays(world):
    alice = await (await world.user()).use()
    await world.start()
    await world.say("!limit set * devices 1")
    await world.settle()
    fresh = await alice.login("Just now")
    await world.notice(alice, REMOVED)
    assert await world.devices(alice.id) == {fresh.device_id}


async def test_the_choice_is_made_afresh_at_the_deadline(world):
    alice = await (await world.user()).use()
    idle = await alice.login("Idle")
    await world.start(**LONG)
    await world.say(f"!limit set {alice.id} devices 1")
    assert "“Idle”" in await world.notice(alice, WARNING)
    await world.audited("warning")
    await idle.use()
    await world.expire_warnings()
    await world.notice(alice, REMOVED)
    assert await world.devices(alice.id) == {idle.device_id}


async def test_more_logins_move_no_deadline_and_logging_out_ends_the_episode(world):
    alice = await world.user()
    devices = await world.logins(alice, 2)
    await world.start(**LONG)
    await world.say(f"!limit set {alice.id} devices 1")
    await world.audited("warning")
    deadline = world.deadline(alice)
    devices.append(await alice.login())
    await world.settle()
    assert (world.deadline(alice), await world.count_notices(alice, WARNING)) == (deadline, 1)
    for device in devices[1:]:
        await device.call("POST", "logout")
    await world.audited("warning.ended")
    assert world.deadline(alice) is None


async def test_the_cap_is_30_and_spares_admins_appservice_users_and_the_exempt(world, proxy):
    alice, boss, spared = (
        await world.user(),
        await world.user(admin=True),
        await world.user("spared"),
    )
    bridge = User(world.session, world.site.synapse.url, token=BRIDGE_TOKEN)
    body = {"type": "m.login.application_service", "username": f"ghost_{alice.id[1:11]}"}
    ghost = (await bridge.call("POST", "register", body))["user_id"]
    for user_id, count in ((alice.id, 55), (boss.id, 31), (spared.id, 31), (ghost, 31)):
        for n in range(count - 1):
            path = f"/_synapse/admin/v2/users/{user_id}/devices"
            await world.admin.call("POST", path, {"device_id": f"D{n}"})
    await world.start(exempt={"users": ["@spared*"]})
    assert "25 devices" in await world.notice(alice, REMOVED)
    counts = [len(await world.devices(each)) for each in (alice.id, boss.id, spared.id, ghost)]
    assert counts == [30, 31, 31, 31]
    assert sum(path.endswith(f"{alice.id}/delete_devices") for _, path in proxy.calls) == 3


async def test_a_limit_by_name_applies_to_an_admin_but_spares_the_bots_token(world):
    boss = await world.user(admin=True)
    token_device, _other = await world.logins(boss, 2)
    await world.start(homeserver={"admin_token": token_device.token})
    await world.say(f"!limit set {boss.id} devices 0")
    await world.notice(boss, REMOVED)
    assert await world.devices(boss.id) == {token_device.device_id}


async def test_a_dehydrated_device_is_neither_counted_nor_removed(either):
    alice = await (await either.user()).use()
    keys = {"user_id": alice.id, "device_id": "DRY", "algorithms": [], "keys": {}, "signatures": {}}
    body = {"device_id": "DRY", "device_data": {"algorithm": "x"}, "device_keys": keys}
    body["initial_device_display_name"] = "Dehydrated"
    await alice.call(
        "PUT", "/_matrix/client/unstable/org.matrix.msc3814.v1/dehydrated_device", body
    )
    await either.start()
    await either.say(f"!limit set {alice.id} devices 2")
    second = await (await alice.login()).use()
    await either.say(f"!limit set {alice.id} devices 1")
    await either.notice(alice, REMOVED)
    assert await either.devices(alice.id) == {"DRY", second.device_id}
